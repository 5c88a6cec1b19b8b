"""Warnings about coverage, time slots and versions, raised at the end of an ingest."""

import math
from collections.abc import Mapping
from typing import Any

from smgrid.core.errors import option
from smgrid.core.units import HOUR
from smgrid.core.variables import in_words
from smgrid.core.words import counted
from smgrid.grids.slots import MIN_COVERAGE, Slots, parse_period, show
from smgrid.ingestion.gather import FAR_SECONDS
from smgrid.ingestion.points import STATION_SECONDS
from smgrid.ingestion.revision import Revision
from smgrid.ingestion.versions import runs_warning
from smgrid.readers.formats.smap import MISPLACED
from smgrid.readers.problems import GranuleError
from smgrid.readers.protocol import Image


def ingest_warnings(record: dict[str, Any], totals: dict[str, Any], slots: Slots) -> list[str]:
    messages = []
    if skipped := record["skipped"]:
        example = GranuleError(*next(iter(skipped.items())))
        messages.append(
            f"Skipped {len(skipped)} file(s) that cannot be read, such as {example.text}"
        )
    station, timed = record.get("kind") == "station", totals.get("timed", totals.get("kept"))
    if timed == 0 and station and "ISMN" not in record["inputs"]:
        messages.append("No soil moisture is at a slot's time, or all of it is flagged as bad.")
    elif timed == 0 and station:
        messages.append(
            "No soil moisture at a slot's time is flagged G. "
            f"{option('quality', 'all')} keeps any flag."
        )
    elif timed == 0:
        messages.append(f"No retrieval in the box passes quality {record['quality']!r}.")
    if timed and totals["far"] > timed / 2:
        lag = math.atan2(totals["sin"], totals["cos"]) / (2 * math.pi) * slots.step
        better = round((slots.offset + lag) / HOUR) * HOUR % slots.step
        # No offset suits times on opposite sides of the slots, such as morning and evening.
        alike = math.hypot(totals["sin"], totals["cos"]) > timed / 2
        far = f"retrievals are over {FAR_SECONDS // HOUR} h from their slot"
        if station:
            far = f"readings are over {STATION_SECONDS // 60} min from their slot, and are left out"
        remedy = option("step", "12h") if slots.step > 12 * HOUR else f"A shorter {option('step')}"
        if alike and better != slots.offset and "table" not in record:  # only ingest has an offset
            remedy = option("offset", f"{better / HOUR:g}h")
        messages.append(f"{totals['far'] / timed:.0%} of {far}. {remedy} would suit them better.")
    if totals.get("rain_partial", 0) > totals.get("rain_known", 0):
        pieces = "granules" if "grid" in record else "records"
        messages.append(
            f"Most rain is unknown (NaN), because {pieces} cover less than {MIN_COVERAGE:.0%} of "
            f"its slots. Add the missing {pieces}, or use a shorter {option('step')}."
        )
    if totals.get("air_temperature_partial", 0) > totals.get("air_temperature_known", 0):
        messages.append(
            "Most air temperature is unknown (NaN), because its times cover less than "
            f"{MIN_COVERAGE:.0%} of its slots. A step's mean needs the hours between slots too."
        )
    given = (used.get("variables", used.get("gives", ())) for used in record["inputs"].values())
    if any("degree_of_saturation" in variables for variables in given):
        messages.append(
            "This product is percent of saturation, not m3 m-3, so the cube has "
            "degree_of_saturation and no soil_moisture."
        )
    if totals.get("split"):
        messages.append(
            "The step is shorter than the rain's own, which is split evenly among slots."
        )
    return messages


def version_warnings(
    record: dict[str, Any], used: list[Image], revisions: Mapping[str, Revision], slots: Slots
) -> list[str]:
    """What was replaced, and what the images that were read bring with them."""
    messages = [
        f"Better granules replaced the {in_words(variable)} of {_listed(each.replaced, slots)}."
        for variable, each in revisions.items()
        if each.replaced
    ]
    if any(image.timing == "total" for image in used) and (mixed := runs_warning(record)):
        messages.append(mixed)
    first, last = parse_period("start", MISPLACED[0])[0], parse_period("end", MISPLACED[1])[1]
    if any(i.start <= last and i.end >= first and i.label.startswith("SMAP") for i in used):
        messages.append(
            f"SMAP's values from {MISPLACED[0]} to {MISPLACED[1]} were first released in the wrong "
            "places on the ground. Unless these files are the reprocessed ones, use those weeks "
            "with care. An append takes the new files in their place."
        )
    return messages


def blocked_warnings(revisions: Mapping[str, Revision], slots: Slots) -> list[str]:
    return [
        f"The earlier {in_words(variable)} stays in {_listed(each.blocked, slots)}, although there "
        "are better granules. Other granules share those slots, and were not given. Append again "
        "with the files of the days before and after."
        for variable, each in revisions.items()
        if each.blocked
    ]


def _listed(numbers: set[int], slots: Slots) -> str:
    first, last = (show(slots.stamp(number)) for number in (min(numbers), max(numbers)))
    when = f"at {first}" if first == last else f"between {first} and {last}"
    return f"{counted(len(numbers), 'slot')} {when} UTC"
