"""What smgrid does, in one picture: a slot's map before and after, and one pixel's series."""

from pathlib import Path

from matplotlib.figure import Figure

from smgrid.core.words import MOISTURE_UNITS, moment
from smgrid.plotting.maps import Scale, draw_map, limits_of
from smgrid.plotting.series import draw_series
from smgrid.plotting.style import RETRIEVAL
from smgrid.reporting.context import ReportContext, open_validation
from smgrid.reporting.gapfill_sections import maps_at, slot_to_map
from smgrid.reporting.pictures import styled


def draw_overview(product: Path, validation: Path, footnote: str, path: Path) -> None:
    """Save the picture as a PNG file."""
    with open_validation(validation) as scores:
        context = ReportContext.of(product, validation=scores)
        close_up = context.series.isel(time=context.close_up)
    slot = slot_to_map(context)
    maps = maps_at(context, slot)
    scale = Scale(MOISTURE_UNITS, "YlGnBu", limits_of(maps["soil_moisture"]))
    when = moment(context.product["time"].values[slot])
    heading: dict = {"loc": "left", "fontsize": 12, "fontweight": "bold"}
    with styled():
        figure = Figure(figsize=(9, 6.6), dpi=112, layout="constrained")
        rows = figure.add_gridspec(2, 1, height_ratios=(1.12, 1))
        above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
        before, after = above.subplots(1, 2, sharey=True)
        draw_map(before, context.geometry, maps["retrieval"], scale)
        drawn = draw_map(after, context.geometry, maps["soil_moisture"], scale, context.pixel)
        before.set_title("What the satellite sees", **heading)
        before.set_xlabel(f"{when}; grey is no retrieval")
        after.set_xlabel("the same time, with the gaps filled")
        after.set_title("What smgrid makes of it", **heading)
        label = f"soil moisture ({MOISTURE_UNITS})"
        bar = above.colorbar(drawn, ax=after, label=label, extend="both", shrink=0.85)
        bar.ax.spines["outline"].set_visible(False)

        series = below.add_subplot()
        draw_series(series, close_up)
        series.set_title("The ringed pixel, through time", pad=22, **heading)
        figure.supxlabel(footnote, fontsize=10, color=RETRIEVAL, fontweight="bold")
        figure.savefig(path, metadata={"Software": None}, pil_kwargs={"optimize": True})
