"""The page for a gap-filled product: its headline numbers and its list of sections."""

from collections.abc import Callable

import numpy as np

from smgrid.core.paths import file_name
from smgrid.core.words import MOISTURE_UNITS, counted, median, number, percent
from smgrid.cube.schema import recorded, source_of, step_days
from smgrid.ingestion.versions import runs_warning
from smgrid.reporting.context import ReportContext
from smgrid.reporting.gapfill_sections import coverage, parameters, pixel, provenance, snapshot
from smgrid.reporting.layer_sections import layer_maps, layers_against_stations
from smgrid.reporting.page import SIMULATED, Headline, Page, Section, is_simulated
from smgrid.reporting.station_sections import left_out, peaks, scores

# A section is None if it has nothing to say about this product.
_SECTIONS: tuple[Callable[[ReportContext], Section | None], ...] = (
    snapshot,
    layer_maps,
    pixel,
    layers_against_stations,
    scores,
    peaks,
    left_out,
    coverage,
    parameters,
    provenance,
)

_METHODS = {
    "pqf": "a water balance that keeps every retrieval",
    "pqd": "a water balance that is reset in dry-downs",
    "pld": "a water balance that is reset in dry-downs",
    "pqo": "a free-running water balance",
    "plo": "a free-running water balance",
    "linear": "straight lines between retrievals",
    "dct": "penalised least squares",
    "smoother": "a Kalman smoother",
    "profile": "a soil model joined with the retrievals",
}


def gapfill_page(context: ReportContext) -> Page:
    product, method = context.product, context.settings["method"]
    first, last = product["time"].values[[0, -1]].astype("datetime64[D]")
    size = " \N{MULTIPLICATION SIGN} ".join(f"{n:,}" for n in context.geometry.shape)
    extent = f"{size} pixels" if len(context.geometry.dims) > 1 else f"{size} places"
    facts = (
        file_name(source_of(product)) if "source" in product.encoding else "",
        _METHODS.get(method),
        context.pixel_name if context.single else extent,
        f"{first} to {last}",
        f"{counted(product.sizes['time'], 'slot')} of {24 * step_days(product):g} h",
    )
    return Page(
        title="Soil moisture profile"
        if method == "profile"
        else f"Gap-filled soil moisture: {method}",
        subtitle=" · ".join(filter(None, facts)),
        warnings=_warnings(context),
        headlines=_headlines(context),
        sections=[section for build in _SECTIONS if (section := build(context))],
    )


def _warnings(context: ReportContext) -> list[str]:
    warnings = []
    if is_simulated(context.product) or is_simulated(context.cube):
        warnings.append(SIMULATED)
    if mixed := runs_warning(recorded(context.product, "ingest") or {}):
        warnings.append(mixed)
    if alone := int(context.model_alone.sum()):
        warnings.append(
            f"The values of {counted(alone, 'pixel')} come from the soil model alone, for lack of "
            "usable retrievals. Their level is that of an average soil."
        )
    elif not context.fitted.any():
        warnings.append(
            "No pixel could be fitted, so no gap is filled. The section on coverage says why."
        )
    if context.stations and context.stations.own is None:
        warnings.append("This product was not validated: the station scores are of other ones.")
    return warnings


def _headlines(context: ReportContext) -> list[Headline]:
    counts, stations = context.counts, context.stations
    possible = counts.seen * context.product.sizes["time"]
    retrievals, values = (counts.by_slot[name].sum() for name in ("retrieval", "value"))
    where = "at this site" if context.single else f"in pixels {counts.seen_in_words}"
    lines = [
        Headline(percent(retrievals, possible), "of slots had a retrieval", where),
        Headline(
            percent(values, possible),
            "now have a value",
            f"{percent(counts.by_slot['long_gap'].sum(), values)} of them in long gaps",
        ),
    ]
    if not context.single:
        among = f"of {counts.seen:,} {counts.seen_in_words}"
        count, noun = counted((context.fitted | context.model_alone).sum(), "pixel").split()
        lines.append(Headline(count, f"{noun} filled", among))
    if stations and stations.own:
        pearson, ubrmse = stations.own_scores("pearson"), stations.own_scores("ubrmse")
        scored = int(np.isfinite(pearson).sum())
        over = f"{'median of' if scored > 1 else 'at'} {counted(scored, 'station')}"
        over += ", at the surface" if "layer" in stations.validation.dims else ""
        return [
            *lines,
            Headline(number(median(pearson), ".2f"), "R against stations", over),
            Headline(number(median(ubrmse), ".3f"), "ubRMSE", f"{MOISTURE_UNITS}, {over}"),
        ]
    if "rmse" in context.maps and context.fitted.any():
        rmse = number(median(context.fitted_map("rmse")), ".3f")
        label = "RMSE of the fit" if context.single else "median RMSE of the fit"
        lines.append(Headline(rmse, label, f"{MOISTURE_UNITS}, against the fit's own retrievals"))
    return lines
