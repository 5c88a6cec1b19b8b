"""Figures in which each product has a colour."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D

from smgrid.core._words import MOISTURE_UNITS
from smgrid.plotting._map import Scale, draw_map
from smgrid.plotting._style import INK, SOFT, date_axis, label, legend_above
from smgrid.writers._places import Places

_COLOURS, _COUNT = "tab10", 10
_CORRELATIONS = np.array([-0.9, -0.6, -0.3, 0, 0.3, 0.6, 0.8, 0.9, 0.95, 0.99])
_GRID = "#d5dae0"


def colour_of(position: int) -> str:
    return to_hex(colormaps[_COLOURS](position % _COUNT))


def draw_series(result: xr.Dataset, axes: Axes) -> None:
    lines, times = [], result["time"].values
    for i, product in enumerate(result["product"].values):
        values = result["area_series"].isel(product=i).values
        look: dict = {"color": colour_of(i), "lw": 0.7, "marker": ".", "ms": 2, "alpha": 0.8}
        lines += axes.plot(times, values, label=label(product), **look)
    if "area_reference" in result:
        lines += axes.plot(times, result["area_reference"], color=INK, lw=1.3, label="reference")
    axes.set(ylabel=MOISTURE_UNITS)
    axes.margins(x=0)
    date_axis(axes)
    legend_above(axes, lines)


def draw_best(result: xr.Dataset, places: Places, axes: Axes) -> None:
    best = result["best"].transpose(*places.dims).values
    values = np.where(best < 0, np.nan, best % _COUNT)
    draw_map(axes, places, values, Scale("", _COLOURS, (-0.5, _COUNT - 0.5)))
    keys = [
        Line2D([], [], marker="s", ls="", color=colour_of(i), label=f"{label(name)} ({count:,})")
        for i, name in enumerate(result["product"].values)
        if (count := (best == i).sum())
    ]
    legend_above(axes, keys, 3)


def draw_taylor(scores: xr.Dataset, axes: Axes) -> None:
    r = scores["area_pearson"].values
    with np.errstate(all="ignore"):
        spread = scores["area_sbf"].values / r  # the slope is R times the ratio of spreads
    reach, least = 1.15 * np.fmax.reduce(np.r_[spread, 1.3]), -1 if (r < 0).any() else 0
    arc = np.linspace(0, np.arccos(least), 200)
    for radius, style in ((reach, "-"), (1, "--")):
        axes.plot(radius * np.cos(arc), radius * np.sin(arc), style, color=SOFT, lw=0.7)
    for each in _CORRELATIONS[least <= _CORRELATIONS]:
        x, y = reach * each, reach * np.sqrt(1 - each**2)
        axes.plot([0, x], [0, y], color=_GRID, lw=0.6, zorder=0)
        axes.text(1.07 * x, 1.07 * y, f"{each:g}", ha="center", va="center", size=8, color=SOFT)
    dots = [
        axes.scatter(
            s * c,
            s * np.sqrt(max(1 - c * c, 0)),
            45,
            color=colour_of(i),
            label=label(name),
            zorder=3,
        )
        for i, (name, s, c) in enumerate(zip(scores["product"].values, spread, r, strict=True))
    ]
    axes.scatter(1, 0, 110, INK, marker="*", zorder=3, clip_on=False)
    axes.set(aspect=1, xlim=(1.12 * least * reach, 1.12 * reach), ylim=(0, 1.12 * reach), yticks=[])
    axes.set_xlabel("standard deviation over the reference's")
    axes.xaxis.set_major_formatter(lambda x, _: f"{abs(x):g}")
    axes.spines["left"].set_visible(False)
    legend_above(axes, dots, 3)
