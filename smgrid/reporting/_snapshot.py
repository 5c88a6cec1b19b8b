"""One slot's map, before and after filling."""

import numpy as np
import xarray as xr

from smgrid.core._words import MOISTURE_UNITS, moment, percent
from smgrid.plotting._map import Scale, limits_of, map_picture
from smgrid.reporting._page import Note, Part, Section, Width
from smgrid.reporting._subject import Subject, kept_retrievals

_HALF_SEEN = 0.45


def telling_slot(subject: Subject) -> int:
    """A slot that the swaths half cover, with few long gaps, and in the close-up if it can be."""
    survey = subject.survey
    seen, value, long_gap = (
        survey.by_slot[name] / max(survey.seen, 1) for name in ("retrieval", "value", "long_gap")
    )
    # Soon after rain a map has more to show. The one series at hand tells when that is.
    rise = np.nan_to_num(np.diff(subject.series["soil_moisture"].values))
    after_rain = np.append(0, rise / max(rise.max(), 1e-6))
    merit = value - long_gap - abs(seen - _HALF_SEEN) + 0.3 * after_rain
    merit[subject.close_up] += 0.5
    return int(np.argmax(merit))


def maps_at(subject: Subject, slot: int) -> dict[str, np.ndarray]:
    """``retrieval``, ``soil_moisture`` and any uncertainty. Every block is read, one at a time."""
    then = subject.product.isel(time=slot)
    names = [name for name in ("soil_moisture", "soil_moisture_uncertainty") if name in then]
    maps = then[[*names, "flag"]].compute()
    before: xr.DataArray = kept_retrievals(maps)
    if subject.survey.replaced and subject.cube is not None:
        before = subject.cube["soil_moisture"].isel(time=slot)
    arrays = {"retrieval": before} | {name: maps[name] for name in names}
    return {name: each.transpose(*subject.places.dims).values for name, each in arrays.items()}


def snapshot(subject: Subject) -> Section | None:
    if not subject.worth_mapping:
        return None
    slot, survey = telling_slot(subject), subject.survey
    maps = maps_at(subject, slot)
    moisture = Scale(MOISTURE_UNITS, "YlGnBu", limits_of(maps["soil_moisture"]))
    seen, valued = (percent(survey.by_slot[n][slot], survey.seen) for n in ("retrieval", "value"))
    panels = {
        "retrieval": (
            "Retrievals",
            f"What the satellite gave: {seen} of the pixels that it ever sees. Grey is no value.",
            moisture,
        ),
        "soil_moisture": (
            "Gap-filled",
            f"The product, on the same colours: {valued} of them. The ring is the pixel below.",
            moisture,
        ),
        "soil_moisture_uncertainty": (
            "Uncertainty",
            "How far a retrieval would lie from the smoothed value, as one standard deviation.",
            Scale(MOISTURE_UNITS, "magma_r"),
        ),
    }
    width: Width = "third" if len(maps) == 3 else "half"
    parts: list[Part] = []
    for name, values in maps.items():
        title, caption, scale = panels[name]
        ring = subject.pixel if name == "soil_moisture" else None
        parts.append(map_picture(title, caption, subject.places, values, scale, width, ring))
    if survey.replaced and subject.cube is None:
        parts.append(Note("Without the cube, only the retrievals that the product kept are drawn."))
    when = moment(subject.product["time"].values[slot])
    lead = f"Soil moisture in one slot, {when}."
    return Section("Before and after", lead, parts)
