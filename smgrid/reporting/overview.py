"""What smgrid does, in one picture: a slot's map before and after, and one pixel's series."""

from pathlib import Path

from matplotlib.figure import Figure

from smgrid.core.words import MOISTURE_UNITS, moment
from smgrid.plotting.maps import Scale, draw_map, limits_of
from smgrid.plotting.series import draw_series
from smgrid.plotting.style import RETRIEVAL, styled
from smgrid.reporting.context import ReportContext
from smgrid.reporting.gapfill_sections import maps_at, telling_slot


def draw_overview(subject: ReportContext, footnote: str, path: Path) -> None:
    slot = telling_slot(subject)
    maps = maps_at(subject, slot)
    scale = Scale(MOISTURE_UNITS, "YlGnBu", limits_of(maps["soil_moisture"]))
    when = moment(subject.product["time"].values[slot])
    heading: dict = {"loc": "left", "fontsize": 12, "fontweight": "bold"}
    with styled():
        figure = Figure(figsize=(9, 6.6), dpi=112, layout="constrained")
        rows = figure.add_gridspec(2, 1, height_ratios=(1.12, 1))
        above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
        before, after = above.subplots(1, 2, sharey=True)
        draw_map(before, subject.places, maps["retrieval"], scale)
        drawn = draw_map(after, subject.places, maps["soil_moisture"], scale, subject.pixel)
        before.set_title("What the satellite sees", **heading)
        before.set_xlabel(f"{when}; grey is no retrieval")
        after.set_xlabel("the same time, with the gaps filled")
        after.set_title("What smgrid makes of it", **heading)
        label = f"soil moisture ({MOISTURE_UNITS})"
        bar = above.colorbar(drawn, ax=after, label=label, extend="both", shrink=0.85)
        bar.ax.spines["outline"].set_visible(False)

        series = below.add_subplot()
        draw_series(series, subject.series.isel(time=subject.close_up))
        series.set_title("The ringed pixel, through time", pad=22, **heading)
        figure.supxlabel(footnote, fontsize=10, color=RETRIEVAL, fontweight="bold")
        figure.savefig(path, metadata={"Software": None}, pil_kwargs={"optimize": True})
