"""A pixel's loss function, over the dry-down limbs that it was fitted to."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from smgrid.core._words import MOISTURE_UNITS
from smgrid.cube._schema import step_days
from smgrid.plotting._style import FILL, RETRIEVAL, SOFT, legend_above
from smgrid_kernels._dry_downs import collect_limbs, mark_dry_downs

Points = tuple[np.ndarray, np.ndarray]


def limbs_of(series: xr.Dataset, settings: dict) -> Points:
    """Each limb's first retrieval and its drop a day, found as the fit finds them."""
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
    legend_above(axes, handles)
