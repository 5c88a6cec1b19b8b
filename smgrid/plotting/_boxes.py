"""A score at each station, as one box for each method."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import boxplot_stats
from matplotlib.ticker import MaxNLocator

from smgrid.plotting._style import INK, METHODS, SOFT, label, picture
from smgrid.reporting._page import Picture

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
