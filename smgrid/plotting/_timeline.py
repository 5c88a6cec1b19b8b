"""The share of pixels with a retrieval, a filled value or neither, through time."""

import numpy as np
from matplotlib.axes import Axes

from smgrid.plotting._style import BLANK, FILL, RETRIEVAL, date_axis, legend_above
from smgrid.reporting._survey import Survey

_CYCLE = np.timedelta64(8, "D")  # SMAP's orbit, whose pattern would hide the seasons
_FEWEST_STEPS, _MOST_STEPS = 12, 600


def draw_timeline(axes: Axes, time: np.ndarray, survey: Survey) -> None:
    slots = max(int(_CYCLE / (time[1] - time[0])), 1)
    slots = (
        slots * -(-time.size // (slots * _MOST_STEPS)) if time.size > slots * _FEWEST_STEPS else 1
    )
    starts = np.arange(0, time.size, slots)
    possible = np.diff(starts, append=time.size) * survey.seen
    retrieval, value, long_gap = (
        100 * np.add.reduceat(survey.by_slot[name], starts) / possible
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
    legend_above(axes, handles)
