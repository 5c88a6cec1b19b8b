"""Figures through time: one pixel's series, its loss function, and a product's coverage."""

from statistics import NormalDist
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from smgrid.core.variables import LAYERS, layer_in_words
from smgrid.core.words import MOISTURE_UNITS
from smgrid.cube.schema import step_days
from smgrid.methods.gapfill.product import FLAGS
from smgrid.plotting.style import (
    BLANK,
    FILL,
    LONG_GAP,
    RAIN,
    RETRIEVAL,
    SOFT,
    STATION,
    add_legend,
    date_axis,
    label,
)
from smgrid_kernels.dry_downs import collect_limbs, mark_dry_downs

Z_90 = NormalDist().inv_cdf(0.95)
_RAIN_ROOM = 0.26  # of the height
_MOST_VECTORS = 1500  # slots; a longer series is embedded as a bitmap
_CYCLE = np.timedelta64(8, "D")  # SMAP's repeat cycle, whose pattern would hide the seasons
_FEWEST_STEPS, _MOST_STEPS = 12, 600
LAYER_COLOURS = dict(zip(LAYERS, (FILL, "#2a9d8f", "#5b3a29"), strict=True))
Points = tuple[np.ndarray, np.ndarray]


def draw_series(axes: Axes, series: xr.Dataset, legend_below: bool = False) -> None:
    """Soil moisture at one pixel, with rain hanging from the top.

    ``series`` has ``soil_moisture``. It may have a product's ``flag`` and uncertainty, and
    ``retrieval``, ``precipitation`` and ``in_situ``, which is a station's soil moisture.
    A profile's deeper layers are drawn too.
    """
    time = series["time"].values
    dense = time.size > _MOST_VECTORS
    smoothed = "soil_moisture_smoothed" in series
    line = series["soil_moisture_smoothed" if smoothed else "soil_moisture"].values
    weight = 0.7 if dense else 1.0 if time.size > 400 else 1.5
    handles: list = []

    def plot(values: np.ndarray, name: str, **look: Any) -> None:
        if np.isfinite(values).any():
            handles.extend(axes.plot(time, values, label=name, rasterized=dense, **look))

    dots = {
        "ls": "",
        "marker": "o",
        "ms": 1.8 if dense else 1.2 + 1.8 * weight,
        "mew": 0,
        "zorder": 5,
    }
    flag = series["flag"].values if "flag" in series else np.zeros(time.size, np.uint8)
    if "retrieval" in series:
        plot(series["retrieval"].values, "retrievals", color=RETRIEVAL, **dots)
    if len(layers := [name for name in LAYERS if name in series]) > 1:
        for rank, name in enumerate(layers):
            own = {"color": LAYER_COLOURS[name], "lw": weight * (1 + 0.4 * rank), "zorder": 4}
            values = series[name].values
            plot(
                values,
                layer_in_words(name),
                **(dots | own | {"ls": "-", "markevery": _alone(values)}),
            )
    elif (flag & FLAGS["filled"]).any():
        plot(line, "smoothed" if smoothed else "gap-filled", color=FILL, lw=weight, zorder=4)
    elif "flag" not in series:
        known = np.pad(np.isfinite(line), 1)
        sparse = 8 * np.count_nonzero(known[1:] > known[:-1]) > max(known.sum(), 8)  # short runs
        joined = {"ls": "-", "lw": weight, "markevery": _alone(line) if time.size > 100 else None}
        plot(line, "soil moisture", color=FILL, **(dots if sparse else dots | joined))
    if "soil_moisture_uncertainty" in series and series["soil_moisture_uncertainty"].count():
        half = Z_90 * series["soil_moisture_uncertainty"].values
        look: dict = {"color": FILL, "alpha": 0.17, "lw": 0, "zorder": 2, "rasterized": dense}
        handles.append(axes.fill_between(time, line - half, line + half, label="90% band", **look))
    if "in_situ" in series:
        name = f"station {label(series['in_situ'].attrs['name'])}"
        plot(series["in_situ"].values, name, color=STATION, lw=0.85 * weight, zorder=3)

    low, high = axes.get_ylim() if handles else (0.0, 0.5)
    low = max(low, 0)
    if "precipitation" in series and series["precipitation"].count():
        high += (high - low) * _RAIN_ROOM / (1 - _RAIN_ROOM)
        handles.append(_draw_rain(axes, time, series["precipitation"].values, dense))
    if "precipitation" in series and (unknown := series["precipitation"].isnull().values).any():
        # Without this mark, unknown rain would look like dry weather.
        look = {"color": SOFT, "lw": 0.4, "rasterized": dense, "label": "rain unknown"}
        handles.append(axes.fill_between(time, high - 0.02 * (high - low), high, unknown, **look))
    if (long_gap := (flag & FLAGS["long_gap"]) > 0).any():
        look = {"color": LONG_GAP, "lw": 0, "zorder": 0, "rasterized": dense}
        handles.append(axes.fill_between(time, low, high, long_gap, label="long gap", **look))
    axes.set(xlim=(time[0], time[-1]), ylim=(low, high), ylabel=f"soil moisture ({MOISTURE_UNITS})")
    date_axis(axes)
    if handles:
        add_legend(axes, handles, below=legend_below)


def _alone(values: np.ndarray) -> np.ndarray:
    """Where a value has a gap on each side, so that a line would not show it."""
    known = np.pad(np.isfinite(values), 1)
    return known[1:-1] & ~known[:-2] & ~known[2:]


def draw_layer(
    axes: Axes, layer: str, series: tuple[xr.DataArray, xr.DataArray], station: str
) -> None:
    """One layer of a product, and the mean of a station's probes, which are the ``series``."""
    lines = []
    looks = (("product", LAYER_COLOURS[layer]), (f"station {label(station)}", STATION))
    for values, (name, colour) in zip(series, looks, strict=True):
        look: dict = {"color": colour, "lw": 1, "rasterized": values.size > _MOST_VECTORS}
        look |= {"marker": ".", "ms": 2, "markevery": _alone(values.values)}
        lines += axes.plot(values["time"].values, values.values, label=name, **look)
    axes.set(ylabel=MOISTURE_UNITS)
    axes.margins(x=0)
    date_axis(axes)
    add_legend(axes, lines)


def _draw_rain(axes: Axes, time: np.ndarray, rain: np.ndarray, dense: bool) -> Patch:
    """Bars that hang from the top, on a second y axis. Returns their key for the legend."""
    hanging, most, wet = axes.twinx(), max(float(np.nanmax(rain)), 1), rain > 0
    thickness = np.clip(650 / time.size, 0.7, 4)
    hanging.vlines(time[wet], 0, rain[wet], RAIN, lw=thickness, rasterized=dense)
    hours = np.unique(np.diff(time) / np.timedelta64(1, "h"))
    ticks = [
        tick for tick in MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(0, most) if tick <= most
    ]
    hanging.set(ylim=(most / _RAIN_ROOM, 0), yticks=ticks)
    hanging.set_ylabel(
        f"rain (mm in {hours[0]:g} h)" if hours.size == 1 else "rain (mm)", loc="top"
    )
    hanging.spines[["top", "right"]].set_visible(True)
    hanging.grid(False)
    axes.figure.sca(axes)  # twinx made the second axis the current one
    return Patch(color=RAIN, label="rain")


def limbs_of(series: xr.Dataset, settings: dict) -> Points:
    """The first retrieval and the daily drop of each dry-down limb, as the fit finds them."""
    moisture, rain = (
        np.array(series[name].values[None], np.float32) for name in ("retrieval", "precipitation")
    )
    step, marks = step_days(series), np.zeros(moisture.shape, np.uint8)
    max_gap = int(min(settings["max_gap_days"] / step + 1e-9, 2**31))
    mark_dry_downs(moisture, rain, max_gap, settings["max_rain"], settings["min_run"], marks)
    start, loss = np.empty((2, moisture.size))
    count, _, _ = collect_limbs(moisture[0], marks[0], step, start, loss)
    return start[:count], loss[:count]


def loss_function(pixel: xr.Dataset, floor: float) -> Points:
    """The corners of the function, from the floor to phi."""
    p1, p2, phi, alpha = (pixel[name].item() for name in ("p1", "p2", "phi", "alpha"))
    ends = [pixel["loss_p1"].item(), pixel["loss_p2"].item()]
    curve = pixel["loss_curve"].values if "loss_curve" in pixel else ends
    moisture = [*np.linspace(p1, p2, len(curve)), phi]
    loss = [*curve, curve[-1] + alpha * (phi - p2)]
    if p1 > floor:
        moisture, loss = [floor, *moisture], [0, *loss]
    return np.array(moisture), np.array(loss)


def draw_loss(axes: Axes, pixel: xr.Dataset, floor: float, limbs: Points | None) -> None:
    moisture, loss = loss_function(pixel, floor)
    handles: list = axes.plot(moisture, loss, color=FILL, lw=2, label="loss function", zorder=3)
    highest = loss[:-1].max()
    if limbs is not None and limbs[0].size:
        look: dict = {"s": 16, "c": RETRIEVAL, "alpha": 0.55, "lw": 0}
        handles.append(axes.scatter(*limbs, label=f"{limbs[0].size:,} dry-down limbs", **look))
        highest = max(highest, limbs[1].max())
    marks = {"p1": pixel["p1"].item(), "p2": pixel["p2"].item(), "phi": pixel["phi"].item()}
    for name, value in marks.items():
        axes.axvline(value, color=SOFT, lw=0.7, ls=":")
        side = "left" if name == "phi" else "right"
        axes.text(
            value,
            0.99,
            f"\N{NO-BREAK SPACE}{name}\N{NO-BREAK SPACE}",
            transform=axes.get_xaxis_transform(),
            ha=side,
            va="top",
        )
    # The last segment can be steep enough to flatten all else, so it may leave the frame.
    axes.set(xlim=(0, 1.08 * marks["phi"]), ylim=(0, 1.25 * highest or None))
    axes.set(xlabel=f"soil moisture ({MOISTURE_UNITS})", ylabel=f"loss ({MOISTURE_UNITS} a day)")
    add_legend(axes, handles)


def draw_timeline(axes: Axes, time: np.ndarray, counts: dict[str, np.ndarray], pixels: int) -> None:
    """The shares of ``pixels`` that have a ``retrieval``, a ``value`` and a ``long_gap``."""
    slots = max(int(_CYCLE / (time[1] - time[0])), 1)
    slots = (
        slots * -(-time.size // (slots * _MOST_STEPS)) if time.size > slots * _FEWEST_STEPS else 1
    )
    starts = np.arange(0, time.size, slots)
    possible = np.diff(starts, append=time.size) * pixels
    retrieval, value, long_gap = (
        100 * np.add.reduceat(counts[name], starts) / possible
        for name in ("retrieval", "value", "long_gap")
    )
    layers = {
        "retrieval": (retrieval, RETRIEVAL),
        "filled": (value - retrieval - long_gap, FILL),
        "filled, in a long gap": (long_gap, "#9fc3df"),
        "no value": (100 - value, BLANK),
    }
    edges = np.append(time[starts], time[-1] + (time[1] - time[0]))
    shares = [np.append(share, share[-1]) for share, _ in layers.values()]
    colours = [colour for _, colour in layers.values()]
    handles = axes.stackplot(edges, shares, labels=list(layers), colors=colours, step="post", lw=0)
    axes.set(xlim=(edges[0], edges[-1]), ylim=(0, 100), ylabel="slots (%)")
    date_axis(axes)
    add_legend(axes, handles)
