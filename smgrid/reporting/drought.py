"""What ``smgrid drought`` shows of its result: the latest classes, as lines of text and a map."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from smgrid.core import words
from smgrid.core.paths import replacing
from smgrid.core.variables import LAYERS, layer_in_words
from smgrid.cube.schema import recorded
from smgrid.methods.summaries.climatology import CLASSES, Status, status_warning
from smgrid.plotting import maps
from smgrid.plotting.style import SOFT, label
from smgrid.reporting.pictures import styled
from smgrid.reporting.pixel import geometry_of
from smgrid.reporting.summaries import Lines
from smgrid_kernels.climatology import NO_DROUGHT

_RECENT_SLOTS = 16  # one cycle of SMAP's orbit, in slots of 12 hours
_REASONS = {
    Status.COMPLETE: "complete",
    Status.PARTIAL: "with some values that have too few years beside them",
    Status.TOO_FEW_YEARS: "with under three years",
    Status.CONSTANT: "constant",
    Status.NO_DATA: "with no data",
}


def latest_slot(classes: xr.DataArray) -> xr.DataArray:
    """The latest map of classes that is not nearly empty, in memory.

    It has at least half as many classes as the fullest of the 16 slots that end with the last
    class. If there is no class at all, it is the last slot.
    """
    places = [dim for dim in classes.dims if dim != "time"]
    recent = classes.isel(time=slice(-_RECENT_SLOTS, None)).compute()
    if not (recent >= NO_DROUGHT).any():  # the record may end in a frozen winter
        known = np.flatnonzero((classes >= NO_DROUGHT).any(places).values)
        if known.size:
            stop = known[-1] + 1
            recent = classes.isel(time=slice(max(stop - _RECENT_SLOTS, 0), stop)).compute()
    counts = (recent >= NO_DROUGHT).sum(places).values
    return recent.isel(time=np.flatnonzero(2 * counts >= counts.max())[-1])


def latest_classes(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """``latest_slot`` for each variable that was compared, by what a reader calls it."""
    return {
        layer_in_words(name) if name in LAYERS else name: latest_slot(
            result[f"{name}_drought_class"]
        )
        for name in recorded(result, "drought")["variables"]
    }


def drought_summary(result: xr.Dataset, latest: dict[str, xr.DataArray]) -> Lines:
    record, status = recorded(result, "drought"), result["status"].values
    base = f"{record['base_start']} to {record['base_end']} UTC"
    counts = {text: int((status == code).sum()) for code, text in _REASONS.items()}
    lines = [
        ("Base period", f"{base}, within {record['window_days']} days of each day of the year"),
        ("Pixels", ", ".join(f"{count:,} {text}" for text, count in counts.items() if count)),
    ]
    if np.isfinite(years := words.median(result["base_years"].values)):
        lines.append(("Years", f"{years:.1f} have values at a time of year, in the median pixel"))
    for name, classes in latest.items():
        known = int((classes >= NO_DROUGHT).sum())
        shares = ", ".join(
            f"{meaning.replace('_', ' ')} {words.percent(count, known)}"
            for code, meaning in CLASSES.items()
            if code >= NO_DROUGHT and (count := int((classes == code).sum()))
        )
        when = f"{words.moment(_time(classes))}, {words.counted(known, 'pixel')}"
        lines.append((name, f"{when}: {shares}" if known else "no value has a class"))
    return lines


def drought_warnings(result: xr.Dataset, latest: dict[str, xr.DataArray]) -> list[str]:
    last = result["time"].values[-1]
    shown = {_time(classes) for classes in latest.values()} - {last}
    late = (
        f"The last slot, {words.moment(last)}, has few classes or none, so "
        f"{' or '.join(map(words.moment, sorted(shown)))} is shown in its place."
    )
    return [text for text in (status_warning(result), late if shown else None) if text]


def _time(classes: xr.DataArray) -> np.datetime64:
    return classes["time"].values.ravel()[0]


def can_be_mapped(product: xr.Dataset) -> bool:
    geometry = geometry_of(product)
    return len(geometry.dims) in (1, 2) and (geometry.located or geometry.gridded)


def save_map(result: xr.Dataset, latest: dict[str, xr.DataArray], path: Path) -> None:
    """One map for each layer, in the format that the name's ending gives."""
    geometry, record = geometry_of(result), recorded(result, "drought")
    height = 6.4 * maps.height_over_width(geometry) + 0.6
    base = f"Base period {record['base_start'][:10]} to {record['base_end'][:10]}."
    if any("comment" in classes.attrs for classes in latest.values()):
        base += " It is short for the rarest classes."
    with styled(), replacing(path) as draft:
        figure = Figure(figsize=(7.2, height * len(latest) + 1), dpi=130, layout="constrained")
        panels = figure.subplots(len(latest), squeeze=False)[:, 0]
        for axes, (name, classes) in zip(panels, latest.items(), strict=True):
            maps.draw_drought(axes, geometry, classes.transpose(*geometry.dims).values)
            when = words.moment(_time(classes))
            axes.set_title(f"Drought, {label(name, 40)}, {when}", parse_math=False)
        legend = figure.legend(
            handles=maps.drought_keys(), loc="outside lower center", ncols=4, frameon=False
        )
        legend.set_title(base)
        legend.get_title().set_color(SOFT)
        figure.savefig(draft, format=path.suffix[1:].lower())
