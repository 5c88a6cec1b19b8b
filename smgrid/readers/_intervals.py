"""What only all the files together tell: each stamp's interval, and rain from running totals."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from smgrid.core._errors import SmgridError
from smgrid.grids._slots import DAY, HOUR, Slots, show
from smgrid.readers._image import CARRIED, STATIC, Image, rivalry
from smgrid.readers._times import (
    SHORTEST_MONTH,
    cadence,
    calendar_span,
    is_by_date,
    midnight_before,
)

_WORDS = {"total": "rain", "mean": "air temperature"}


def settled(
    images: list[Image], slots: Slots | None, known: Mapping[str, float]
) -> tuple[list[Image], dict[str, float]]:
    """Images that all have a start and an end; and the spacing of each variable's stamps.

    ``slots`` are the cube's, if there is one, and ``known`` is the spacings that it has met.
    """
    done, spacings = [], dict(known)
    unsettled = defaultdict(list)
    for image in images:
        if image.timing != "running" and not math.isnan(image.start):
            done.append(image)
        elif image.timing != "retrieval":  # one with no time has no value in the crop
            unsettled[image.variable].append(image)
    for variable, own in unsettled.items():
        usual = known.get(variable) or cadence(np.array([image.stamp for image in own]))
        if not math.isnan(usual):
            spacings[variable] = usual
        done += _amounts([image for image in own if image.timing == "running"], usual, slots)
        done += [_spanned(i, usual, slots is not None) for i in own if i.timing != "running"]
    for timing in _WORDS:
        _check_apart([image for image in done if image.timing == timing])
    return done, spacings


def _spanned(image: Image, usual: float, for_cube: bool) -> Image:
    stamp = image.stamp or 0.0
    if math.isnan(usual):
        if image.timing == "state" and for_cube:
            return replace(image, start=STATIC[0], end=STATIC[1], timing="static", stamp=None)
        daily = image.units.lower().endswith(("/day", "/d", "day-1", " d-1"))
        if image.timing == "total" and not daily:
            raise SmgridError(
                f"{image.path}: its rain has one time and no time bounds, so its interval is "
                "unknown. Give more files."
            )
        usual = DAY if daily else HOUR
    if is_by_date(stamp, usual, ours=not math.isnan(image.end)):
        start, end = calendar_span(stamp, usual).tolist()
        reading = "begin on the UTC date of its stamp"
    elif image.timing == "state":
        (start, end), reading = (stamp - usual / 2, stamp + usual / 2), ""
    else:
        (start, end), reading = (stamp - usual, stamp), "end at its stamp"
    doubt = ""
    if image.timing == "total" or (image.timing == "mean" and usual >= DAY):
        doubt = (
            f"The {_WORDS[image.timing]} has no time bounds, so each value is taken to be for the "
            f"{usual / HOUR:g} h that {reading}. If that is wrong, add bounds to the files."
        )
    return replace(image, start=start, end=end, doubt=doubt)


def _amounts(totals: list[Image], usual: float, slots: Slots | None) -> list[Image]:
    """Each running total less the one before it that day, which may be in another file."""
    if totals and usual >= SHORTEST_MONTH:
        raise SmgridError(f"{totals[0].path}: its rain is monthly, not a total since 00 UTC.")
    copies = defaultdict(list)
    for image in totals:
        copies[image.end].append(image)
    amounts = []
    for earlier, end in pairwise([-math.inf, *sorted(copies)]):
        midnight = float(midnight_before(end))
        start, base = (earlier, copies[earlier]) if earlier > midnight else (midnight, [])
        # After a gap, when it fell is unknown. That does not matter within one step.
        if end - start > usual and not (slots and len(slots.ending(start, end)) == 1):
            continue
        if any(image.reader != CARRIED for image in (*base, *copies[end])):
            amounts += [
                replace(image, start=start, timing="total", base=tuple(base))
                for image in copies[end]
            ]
    return amounts


def _check_apart(images: list[Image]) -> None:
    """Hours and the day that holds them would be counted twice."""
    spans = {(image.start, image.end): image for image in images}
    for first, second in pairwise(sorted(spans)):
        if second[0] < first[1]:
            what = f"for intervals that overlap at {show(second[0])} UTC"
            raise rivalry(spans[first], spans[second], what)
