"""The page for a product. To add a section, write it in ``sections`` and list it here."""

from collections.abc import Callable
from pathlib import PurePosixPath

import xarray as xr

from smgrid.core._words import counted
from smgrid.cube._schema import source_of, step_days
from smgrid.reporting._coverage import coverage
from smgrid.reporting._headlines import headlines
from smgrid.reporting._left_out import left_out
from smgrid.reporting._page import Page, Section
from smgrid.reporting._parameters import parameters
from smgrid.reporting._peaks import peaks
from smgrid.reporting._pixel import pixel
from smgrid.reporting._provenance import provenance
from smgrid.reporting._scores import scores
from smgrid.reporting._snapshot import snapshot
from smgrid.reporting._subject import Subject

# Each gives None if it has nothing to say about this product.
SECTIONS: tuple[Callable[[Subject], Section | None], ...] = (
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


def page_of(subject: Subject) -> Page:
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


def _warnings(subject: Subject) -> list[str]:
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
