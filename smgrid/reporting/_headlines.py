"""The few numbers at the top of the page."""

import numpy as np

from smgrid.core._words import MOISTURE_UNITS, counted, median, number, percent
from smgrid.reporting._page import Headline
from smgrid.reporting._subject import Subject


def headlines(subject: Subject) -> list[Headline]:
    survey, stations = subject.survey, subject.stations
    possible = survey.seen * subject.product.sizes["time"]
    retrievals, values = (survey.by_slot[name].sum() for name in ("retrieval", "value"))
    where = "at this site" if subject.single else "in pixels with any retrieval"
    lines = [
        Headline(percent(retrievals, possible), "of slots had a retrieval", where),
        Headline(
            percent(values, possible),
            "now have a value",
            f"{percent(survey.by_slot['long_gap'].sum(), values)} of them in long gaps",
        ),
    ]
    if not subject.single:
        among = f"of {survey.seen:,} with any retrieval"
        count, noun = counted(subject.fitted.sum(), "pixel").split()
        lines.append(Headline(count, f"{noun} filled", among))
    if stations and stations.own:
        pearson, ubrmse = stations.own_scores("pearson"), stations.own_scores("ubrmse")
        scored = int(np.isfinite(pearson).sum())
        over = f"{'median of' if scored > 1 else 'at'} {counted(scored, 'station')}"
        return [
            *lines,
            Headline(number(median(pearson), ".2f"), "R against stations", over),
            Headline(number(median(ubrmse), ".3f"), "ubRMSE", f"{MOISTURE_UNITS}, {over}"),
        ]
    if "rmse" in subject.maps and subject.fitted.any():
        rmse = number(median(subject.fitted_map("rmse")), ".3f")
        label = "RMSE of the fit" if subject.single else "median RMSE of the fit"
        lines.append(Headline(rmse, label, f"{MOISTURE_UNITS}, against the fit's own retrievals"))
    return lines
