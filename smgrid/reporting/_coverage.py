"""Where and when there are values, how closely the method fits, and why pixels are left out."""

from functools import partial

import numpy as np

from smgrid.core._words import MOISTURE_UNITS, percent, sentence, status_name
from smgrid.plotting._map import Scale, map_picture
from smgrid.plotting._style import picture
from smgrid.plotting._timeline import draw_timeline
from smgrid.reporting._page import Part, Section, Table
from smgrid.reporting._subject import Subject


def coverage(subject: Subject) -> Section:
    parts: list[Part] = []
    if subject.survey.seen:
        parts += _maps(subject) if subject.worth_mapping or subject.survey.seen > 2 else []
        caption = (
            "What the product's values rest on, in pixels with any retrieval. A long record is "
            "averaged over SMAP's 8-day cycle."
        )
        draw = partial(draw_timeline, time=subject.product["time"].values, survey=subject.survey)
        parts.append(picture("Through time", caption, draw, "full", 2.3))
    parts.append(_statuses(subject))
    lead = "A filled value is only as good as the retrievals around it. These show where they are."
    return Section("Coverage", lead, parts)


def _maps(subject: Subject) -> list[Part]:
    counts, slots = subject.survey.by_pixel, subject.product.sizes["time"]
    shares = {
        name: np.where(counts["retrieval"] > 0, 100 * count / slots, np.nan)
        for name, count in counts.items()
    }
    days = subject.settings.get("long_gap_days", 7)
    long_gaps = np.where(subject.fitted, shares["long_gap"], np.nan)
    panels = [
        (
            "Slots with a retrieval",
            "Set by the orbit, and cut by snow, frozen ground and dense plants. Grey is none.",
            shares["retrieval"],
            Scale("% of slots", "viridis"),
        )
    ]
    if subject.worth_mapping:
        caption = f"Values over {days:g} days from a retrieval, which are the least certain."
        scale = Scale("% of slots", "YlOrBr", None if np.nanmax(long_gaps) else (0, 1))
        panels.append(("Slots in a long gap", caption, long_gaps, scale))
    if subject.worth_mapping and "rmse" in subject.maps:
        caption = (
            "Against the retrievals that the method was fitted to, so this is not its skill in "
            "gaps: smgrid crossval measures that."
        )
        scale = Scale(MOISTURE_UNITS, "magma_r")
        panels.append(("RMSE of the fit", caption, subject.fitted_map("rmse"), scale))
    return [
        map_picture(title, text, subject.places, values, scale, "third" if panels[2:] else "half")
        for title, text, values, scale in panels
    ]


def _statuses(subject: Subject) -> Table:
    status = subject.maps["status"]
    rows = [
        (sentence(status_name(status, value)), f"{count:,}", percent(count, status.size))
        for value, count in zip(*np.unique(status.values, return_counts=True), strict=True)
    ]
    caption = "A pixel that is not fitted keeps its retrievals and gets no other values."
    return Table("Pixels by status", caption, ("Status", "Pixels", "Share"), rows)
