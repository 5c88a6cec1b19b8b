"""What a time stamp means: the interval of each value, in seconds since 1970 UTC."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from smgrid.core.errors import SmgridError
from smgrid.core.units import DAY, HOUR
from smgrid.grids.slots import Slots, show
from smgrid.readers.protocol import CARRIED, STATIC, Image, rivalry

SHORTEST_MONTH = 28 * DAY
LONGEST_SAMPLING = 6 * HOUR  # of air temperature, for its samples to make a mean

YEARS = (-5_364_662_400, 7_258_118_400)  # 1800 to 2200


def cadence(seconds: np.ndarray) -> float:
    """The commonest time between records, or NaN if there is only one."""
    gaps, counts = np.unique(np.rint(np.diff(np.unique(seconds))), return_counts=True)
    return float(gaps[counts.argmax()]) if gaps.size else np.nan


def calendar_span(stamps: Any, usual: float) -> np.ndarray:
    """Starts and ends: of each stamp's month or year, if ``usual`` is one; else from its day."""
    for unit, (shortest, longest) in {"M": (28, 31), "Y": (365, 366)}.items():
        if shortest * DAY <= usual <= longest * DAY:
            whole = np.rint(stamps).astype("M8[s]").astype(f"M8[{unit}]")
            return np.array([whole, whole + np.ones((), f"m8[{unit}]")], "M8[s]").astype(float)
    starts = stamps - stamps % DAY
    return np.array([starts, starts + usual])


def is_by_date(stamps: Any, usual: float, ours: bool) -> bool:
    """Whether values with no time bounds begin on their dates. If not, they end at their stamps.

    ``ours`` is for a variable under smgrid's own name that is no rate: it is taken as a cube's.
    """
    dated = usual >= DAY and not ours and not np.any(stamps % (DAY / 2))
    return dated or usual >= SHORTEST_MONTH


def midnight_before(ends: Any) -> Any:
    """When totals since 00 UTC began: 00:00 closes the day before."""
    return (np.ceil(ends / DAY) - 1) * DAY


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
