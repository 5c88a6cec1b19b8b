"""Figures of scores: box plots, and the figures of a comparison, SM2RAIN and downscaling."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cbook import boxplot_stats
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from smgrid.core.words import MOISTURE_UNITS
from smgrid.grids.geometry import Geometry
from smgrid.plotting.maps import Scale, draw_map
from smgrid.plotting.style import (
    FILL,
    INK,
    METHODS,
    RETRIEVAL,
    SOFT,
    add_legend,
    date_axis,
    inches_wide,
    label,
)

FEWEST_FOR_BOX, MOST_DOTS = 5, 150
_COLOURS, _COUNT = "tab10", 10
_CORRELATIONS = np.array([-0.9, -0.6, -0.3, 0, 0.3, 0.6, 0.8, 0.9, 0.95, 0.99])
_GRID = "#d5dae0"


def draw_boxes(
    axes: Axes, scores: dict[str, np.ndarray], units: str, colours: Sequence[str] = METHODS
) -> None:
    """A row for each name: a dot for each score, over a box if there are enough of them."""
    axes.use_sticky_edges = False
    for row, values in enumerate(scores.values()):
        _draw_box(axes, row, values[np.isfinite(values)], colours[row % len(colours)])
    names = [label(name, 22).replace("_smoothed", "\n_smoothed") for name in scores]
    axes.set_yticks(range(len(scores)), names, parse_math=False)
    axes.set(ylim=(len(scores) - 0.5, -0.5), xlabel=units)
    axes.xaxis.set_major_locator(
        MaxNLocator(max(int(1.3 * inches_wide(axes)), 4), steps=[1, 2, 5, 10])
    )
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(axes.spines["top"].get_visible())  # keep a whole frame
    axes.set_axisbelow(True)
    axes.grid(axis="x", color="#e8ebee")


def _draw_box(axes: Axes, row: int, values: np.ndarray, colour: str) -> None:
    if not values.size:
        centred: dict = {"ha": "center", "va": "center", "color": SOFT}
        axes.text(0.5, row, "no score", transform=axes.get_yaxis_transform(), **centred)
        return
    dots, boxed = values, values.size >= FEWEST_FOR_BOX
    if boxed:
        box = boxplot_stats(values)[0]
        q1, q3 = box["q1"], box["q3"]
        axes.barh(row, q3 - q1, 0.6, q1, facecolor=colour + "30", edgecolor=colour, lw=1)
        axes.hlines([row, row], [box["whislo"], q3], [q1, box["whishi"]], colour, lw=1)
        axes.vlines(box["med"], row - 0.3, row + 0.3, INK, lw=1.8, zorder=4)
        dots = values if values.size <= MOST_DOTS else box["fliers"]
    spread = np.random.default_rng(0).uniform(-0.2, 0.2, dots.size) * boxed
    axes.scatter(dots, row + spread, 9 if boxed else 40, colour, alpha=0.75, lw=0, zorder=3)


def colour_of(position: int) -> str:
    return to_hex(colormaps[_COLOURS](position % _COUNT))


def draw_area_means(axes: Axes, result: xr.Dataset) -> None:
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
    add_legend(axes, lines)


def draw_best(axes: Axes, result: xr.Dataset, geometry: Geometry) -> None:
    """A map of which product has the least error."""
    best = result["best"].transpose(*geometry.dims).values
    values = np.where(best < 0, np.nan, best % _COUNT)
    draw_map(axes, geometry, values, Scale("", _COLOURS, (-0.5, _COUNT - 0.5)))
    keys = [
        Line2D([], [], marker="s", ls="", color=colour_of(i), label=f"{label(name)} ({count:,})")
        for i, name in enumerate(result["product"].values)
        if (count := (best == i).sum())
    ]
    add_legend(axes, keys, 3)


def draw_taylor(axes: Axes, scores: xr.Dataset) -> None:
    r = scores["area_pearson"].values
    with np.errstate(all="ignore"):
        spread = scores["area_sbf"].values / r  # the slope is R times the ratio of spreads
    outer, least = 1.15 * np.fmax.reduce(np.r_[spread, 1.3]), -1 if (r < 0).any() else 0
    arc = np.linspace(0, np.arccos(least), 200)
    for radius, style in ((outer, "-"), (1, "--")):
        axes.plot(radius * np.cos(arc), radius * np.sin(arc), style, color=SOFT, lw=0.7)
    for each in _CORRELATIONS[least <= _CORRELATIONS]:
        x, y = outer * each, outer * np.sqrt(1 - each**2)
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
    axes.set(aspect=1, xlim=(1.12 * least * outer, 1.12 * outer), ylim=(0, 1.12 * outer), yticks=[])
    axes.set_xlabel("standard deviation over the reference's")
    axes.xaxis.set_major_formatter(lambda x, _: f"{abs(x):g}")
    axes.spines["left"].set_visible(False)
    add_legend(axes, dots, 3)


def draw_effects(axes: Axes, term: xr.Dataset) -> None:
    """How one factor changes the relative uncertainty of each product."""
    lines = []
    for i, product in enumerate(term["product"].values):
        own = term.isel(product=i)
        lines += axes.plot(
            own["term_level"], own["term_effect"], color=colour_of(i), label=label(product)
        )
    axes.set(xlabel=label(term["term"].item()), ylabel="change in relative uncertainty (%)")
    axes.grid(axis="y")
    add_legend(axes, lines, 4)


def draw_rain_by_moisture(axes: Axes, result: xr.Dataset) -> None:
    lines = []
    for rank, colour in (("best", FILL), ("worst", RETRIEVAL)):
        own = result.sel(rank=rank)
        mean, error = own["rain_given_moisture"], own["rain_given_moisture_error"]
        axes.fill_between(own["percentile"], mean - error, mean + error, color=colour + "30", lw=0)
        lines += axes.plot(own["percentile"], mean, color=colour, label=rank)
    axes.set(xlabel="percentile of soil moisture", ylabel="rain over its mean", xlim=(0, 100))
    axes.grid(axis="y")
    add_legend(axes, lines)


def draw_proxy_against_direct(axes: Axes, result: xr.Dataset, name: str) -> None:
    axes.scatter(result[f"direct_{name}"], result[f"proxy_{name}"], 14, FILL, alpha=0.7, lw=0)
    if name == "pbias":
        axes.axhline(0, color=SOFT, lw=0.8)
        axes.axvline(0, color=SOFT, lw=0.8)
    axes.set(xlabel="direct", ylabel="proxy")
    axes.grid()


def draw_bias_signs(axes: Axes, result: xr.Dataset) -> None:
    """Where the proxy and the direct PBIAS have the same sign, and where they differ."""
    proxy, direct = result["proxy_pbias"].values, result["direct_pbias"].values
    kinds = {
        "agree": (np.isfinite(proxy + direct) & ((proxy > 0) == (direct > 0)), "#2a9d8f", "o"),
        "false negative": ((proxy <= 0) & (direct > 0), RETRIEVAL, "v"),
        "false positive": ((proxy > 0) & (direct <= 0), FILL, "^"),
    }
    dots = [
        axes.scatter(
            result.lon[own], result.lat[own], 22, colour, marker=mark, label=f"{name} ({own.sum()})"
        )
        for name, (own, colour, mark) in kinds.items()
    ]
    axes.set(xlabel="longitude (°E)", ylabel="latitude (°N)")
    add_legend(axes, dots)


def draw_importances(axes: Axes, shares: pd.Series) -> None:
    axes.barh([label(name.replace("_", " ")) for name in shares.index], shares, color=FILL)
    axes.tick_params(axis="y", length=0)
    axes.margins(y=0.01)
    axes.grid(axis="x")
