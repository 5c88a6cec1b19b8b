"""The page for a gap-filled product: its headline numbers and its list of sections."""

from collections.abc import Callable
from pathlib import PurePosixPath

import numpy as np
import xarray as xr

from smgrid.core.words import MOISTURE_UNITS, counted, median, number, percent
from smgrid.cube.schema import source_of, step_days
from smgrid.reporting.context import ReportContext
from smgrid.reporting.gapfill_sections import coverage, parameters, pixel, provenance, snapshot
from smgrid.reporting.page import Headline, Page, Section
from smgrid.reporting.station_sections import left_out, peaks, scores


def headlines(subject: ReportContext) -> list[Headline]:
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


# Each gives None if it has nothing to say about this product.
SECTIONS: tuple[Callable[[ReportContext], Section | None], ...] = (
    snapshot,
    pixel,
    scores,
    peaks,
    left_out,
    coverage,
    parameters,
    provenance,
)

SIMULATED = "These data are simulated, not observed. No number here is a real result."
_METHODS = {
    "pqf": "a water balance that keeps every retrieval",
    "pqd": "a water balance that is reset in dry-downs",
    "pld": "a water balance that is reset in dry-downs",
    "pqo": "a free-running water balance",
    "plo": "a free-running water balance",
    "linear": "straight lines between retrievals",
    "dct": "penalised least squares",
    "smoother": "a Kalman smoother",
}


def page_of(subject: ReportContext) -> Page:
    product, method = subject.product, subject.settings["method"]
    first, last = product["time"].values[[0, -1]].astype("datetime64[D]")
    size = " \N{MULTIPLICATION SIGN} ".join(f"{n:,}" for n in subject.places.lat.shape)
    extent = f"{size} pixels" if len(subject.places.dims) > 1 else f"{size} places"
    facts = (
        PurePosixPath(source_of(product)).name if "source" in product.encoding else "",
        _METHODS.get(method),
        subject.places.name(subject.pixel) if subject.single else extent,
        f"{first} to {last}",
        f"{counted(product.sizes['time'], 'slot')} of {24 * step_days(product):g} h",
    )
    return Page(
        title=f"Gap-filled soil moisture: {method}",
        subtitle=" · ".join(filter(None, facts)),
        warnings=_warnings(subject),
        headlines=headlines(subject),
        sections=[section for build in SECTIONS if (section := build(subject))],
    )


def _warnings(subject: ReportContext) -> list[str]:
    warnings = []
    if is_simulated(subject.product) or is_simulated(subject.cube):
        warnings.append(SIMULATED)
    if not subject.fitted.any():
        warnings.append("No pixel could be fitted, so no gap is filled. Coverage says why.")
    if subject.stations and subject.stations.own is None:
        warnings.append("This product was not validated: the station scores are of other ones.")
    return warnings


def is_simulated(dataset: xr.Dataset | None) -> bool:
    """By CF's ``comment``, which a product inherits from its cube."""
    comment = "" if dataset is None else str(dataset.attrs.get("comment", ""))
    return comment.lower().startswith("simulated")
