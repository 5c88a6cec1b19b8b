"""Figures of scores: a box for each method, and a colour for each product."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cbook import boxplot_stats
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from smgrid.core.words import MOISTURE_UNITS
from smgrid.plotting.maps import Scale, draw_map
from smgrid.plotting.style import (
    INK,
    METHODS,
    SOFT,
    Picture,
    date_axis,
    label,
    legend_above,
    picture,
)
from smgrid.writers.places import Places

FEWEST_FOR_BOX, _MOST_DOTS = 5, 150


def box_picture(
    title: str,
    caption: str,
    scores: dict[str, np.ndarray],
    units: str,
    colours: Sequence[str] = METHODS,
) -> Picture:
    def draw(axes: Axes) -> None:
        axes.use_sticky_edges = False
        for row, values in enumerate(scores.values()):
            _draw_box(axes, row, values[np.isfinite(values)], colours[row % len(colours)])
        names = [label(name, 22).replace("_smoothed", "\n_smoothed") for name in scores]
        axes.set_yticks(range(len(scores)), names)
        axes.set(ylim=(len(scores) - 0.5, -0.5), xlabel=units)
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axes.tick_params(axis="y", length=0, labelcolor=INK)
        axes.spines["left"].set_visible(False)
        axes.grid(axis="x")

    if any(np.isfinite(values).sum() > _MOST_DOTS for values in scores.values()):
        caption += f" A box of over {_MOST_DOTS} shows dots for its outliers only."
    return picture(title, caption, draw, "third", 0.7 + 0.42 * len(scores))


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
        dots = values if values.size <= _MOST_DOTS else box["fliers"]
    spread = np.random.default_rng(0).uniform(-0.2, 0.2, dots.size) * boxed
    axes.scatter(dots, row + spread, 9 if boxed else 40, colour, alpha=0.75, lw=0, zorder=3)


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
