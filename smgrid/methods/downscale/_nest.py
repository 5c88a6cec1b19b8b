"""A coarse and a fine cube, cut to whole coarse cells and put on the same days."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from smgrid.core._errors import SmgridError
from smgrid.core._variables import RETRIEVAL_INPUTS
from smgrid.cube._schema import check_cube, source_of, step_days

RADAR = ("backscatter_vv", "backscatter_vh")
OBSERVED = ("soil_moisture", "brightness_temperature", *RADAR)
RAIN = tuple(f"rain_{days}_days_ago" for days in range(3))
# What comes with a scene is absent in the gaps, so it cannot be an ancillary.
_OF_THE_SCENE = (*OBSERVED, *RETRIEVAL_INPUTS, "retrieval_count", "acquisition_time", "flag")


@dataclass(frozen=True)
class Nest:
    """Both are on (y, x, time), with one time axis. ``fine`` has the ancillaries too."""

    coarse: xr.Dataset
    fine: xr.Dataset
    factor: int
    step_days: float
    ancillaries: tuple[str, ...]

    @classmethod
    def of(cls, coarse: xr.Dataset, fine: xr.Dataset, every_slot: bool) -> "Nest":
        for cube in (coarse, fine):
            check_cube(cube)
            if not {"y", "x"} <= set(cube.indexes) or "soil_moisture" not in cube:
                raise SmgridError(f"{source_of(cube)} must be a grid of soil_moisture on y and x.")
        names = f"{source_of(fine)} and {source_of(coarse)}"
        factor, (coarse, fine) = _nested(coarse, fine, names)
        days = step_days(coarse)
        coarse, fine = (_with_past_rain(cube) for cube in (coarse, fine))
        if days < 1 and not every_slot:
            coarse, days = _mornings(coarse, days), 1.0
        if not np.isin(fine["time"], coarse["time"]).any():
            raise SmgridError(
                f"{names} share no slot. Ingest both for the same dates, --step and --offset."
            )
        # From the first scene, which may be history for the coarse cube's first days.
        step = np.timedelta64(round(days * 86400), "s")
        first, last = coarse["time"].values[[0, -1]]
        before = max((first - fine["time"].values[0]) // step, 0)
        times = np.arange(first - before * step, last + step, step)
        ancillaries = [
            str(name)
            for name, array in fine.data_vars.items()
            if {"y", "x"} <= set(array.dims) <= {"y", "x", "time"}
            and array.dtype.kind in "fiu"
            and not ("time" in array.dims and name in _OF_THE_SCENE)
            and not str(name).endswith(("_coverage", "_count"))
        ]
        coarse, fine = (
            cube.reindex(time=times).transpose("y", "x", ...) for cube in (coarse, fine)
        )
        return cls(coarse, fine, factor, days, tuple(sorted(ancillaries)))


def _nested(coarse: xr.Dataset, fine: xr.Dataset, names: str) -> tuple[int, list[xr.Dataset]]:
    """How many fine cells span a coarse one, and both cubes where the fine fills the coarse."""
    factors, cuts = set(), []
    for axis in "yx":
        large, small = coarse[axis].values.astype(float), fine[axis].values.astype(float)
        if min(large.size, small.size) < 2:
            raise SmgridError(f"{names} must each span two or more cells along {axis}.")
        size, width = ((each[-1] - each[0]) / (each.size - 1) for each in (small, large))
        factor = round(width / size)
        # Where each coarse cell's first fine one is, along the fine axis.
        starts = (large - small[0]) / size - (factor - 1) / 2
        if (
            factor < 2
            or np.abs(starts - starts[0].round() - factor * np.arange(large.size)).max() > 0.05
        ):
            raise SmgridError(
                f"The grids of {names} do not nest: along {axis}, cells of {abs(size):g} must fill "
                f"those of {abs(width):g} exactly, in the same direction. Give the coarse cube "
                "first, and ingest both on EASE grids."
            )
        starts = starts.round().astype(int)
        if not (whole := np.flatnonzero((starts >= 0) & (starts + factor <= small.size))).size:
            raise SmgridError(f"{names} do not overlap by a whole coarse cell.")
        factors.add(factor)
        cuts.append(
            [slice(whole[0], whole[-1] + 1), slice(starts[whole[0]], starts[whole[-1]] + factor)]
        )
    if len(factors) > 1:
        raise SmgridError(f"The grids of {names} do not nest alike along y and x.")
    return factors.pop(), [
        cube.isel(y=y, x=x) for cube, y, x in zip((coarse, fine), *cuts, strict=True)
    ]


def _with_past_rain(cube: xr.Dataset) -> xr.Dataset:
    """Rain as the totals of the three days that end at each stamp."""
    if "precipitation" not in cube or cube.sizes["time"] < 2:
        return cube.drop_vars("precipitation", errors="ignore")
    rain, per_day = cube["precipitation"].variable, max(round(1 / step_days(cube)), 1)
    total = sum((rain.shift(time=lag) for lag in range(1, per_day)), rain)
    past = {name: total.shift(time=days * per_day) for days, name in enumerate(RAIN)}
    return cube.drop_vars("precipitation").assign(past)


def _mornings(cube: xr.Dataset, days: float) -> xr.Dataset:
    """The slot of each day that is nearest SMAP's descending pass, at 6 in local time."""
    if "lon" not in cube.variables:
        raise SmgridError(f"{source_of(cube)} has no lon to tell its mornings by.")
    per_day, dates = round(1 / days), cube["time"].dt
    local = (dates.hour + dates.minute / 60).values[:per_day] + np.median(cube["lon"].values) / 15
    return cube.isel(time=slice(int(np.abs((local + 6) % 24 - 12).argmin()), None, per_day))
