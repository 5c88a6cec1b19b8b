"""Put the records of one place in slots."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from smgrid.grids._slots import HOUR, Slots
from smgrid.grids._step_means import step_means
from smgrid.ingestion._gather import FAR_SECONDS
from smgrid.readers._choices import MOISTURE
from smgrid.readers._limits import impossible
from smgrid.readers._series import Kind, Place, Track
from smgrid.readers._times import cadence

STATION_SECONDS = HOUR // 2  # how far a station's reading may be from its slot


@dataclass
class Slotted:
    place: Place
    period: tuple[float, float] | None  # of all its values, wanted or not
    numbers: range = range(0)
    values: np.ndarray = field(default_factory=lambda: np.empty(0, np.float32))
    support: np.ndarray = field(default_factory=lambda: np.empty(0))  # a count, or a coverage
    removed: dict[str, int] = field(default_factory=dict)
    tallies: Counter[str] = field(default_factory=Counter)
    sparse: bool = False


def slotted(track: Track, variable: str, kind: Kind, slots: Slots, period: range) -> Slotted:
    present = ~np.isnan(track.values)
    if not present.any():
        return Slotted(track.place, None)
    track.failed |= impossible(variable, track.values)
    first, last = track.seconds[present][[0, -1]]
    if variable in MOISTURE:
        reach, own = slots.around(first, last), slots.nearest(track.seconds)
    else:
        spans = _spans(track)
        reach = slots.ending(first - spans[present][0], last)
        own = np.ceil((track.seconds - slots.offset) / slots.step)
    numbers = range(max(reach.start, period.start), min(reach.stop, period.stop))
    result = Slotted(track.place, (first, last), sparse=track.sparse)
    if not numbers:
        return result
    result.numbers = numbers
    wanted = (own >= numbers.start) & (own < numbers.stop)
    values, result.removed = track.screen(wanted)
    if variable in MOISTURE:
        kind = "model" if track.sparse else kind
        _moisture(result, track.seconds[wanted], values[wanted], kind, slots)
    else:
        _weather(result, track.seconds, spans, track.screen()[0], variable, slots)
    return result


def _moisture(
    result: Slotted, seconds: np.ndarray, values: np.ndarray, kind: Kind, slots: Slots
) -> None:
    """Retrievals are averaged. Of a station or a model, the value nearest the slot is taken."""
    numbers = slots.nearest(seconds)
    lag = seconds - slots.offset - numbers * slots.step
    used = good = ~np.isnan(values)
    if kind != "satellite":
        # The nearest time is chosen before screening, so that no other stands in for a bad one.
        order = np.lexsort((np.abs(lag), numbers))
        closest = np.zeros(seconds.size, bool)
        closest[order[np.unique(numbers[order], return_index=True)[1]]] = True
        good = good & closest
        used = good & (np.abs(lag) <= STATION_SECONDS) if kind == "station" else good
    index, size = numbers[used] - result.numbers.start, len(result.numbers)
    result.support = np.bincount(index, minlength=size)
    with np.errstate(invalid="ignore"):
        result.values = (np.bincount(index, values[used], size) / result.support).astype("f4")
    far = np.abs(lag[good]) > (STATION_SECONDS if kind == "station" else FAR_SECONDS)
    angle = lag[good] * (2 * np.pi / slots.step)
    tallies = {"kept": used.sum(), "timed": good.sum(), "far": far.sum()}
    tallies |= {"cos": np.cos(angle).sum(), "sin": np.sin(angle).sum()}
    result.tallies.update({key: value.item() for key, value in tallies.items()})


def _spans(track: Track) -> np.ndarray:
    """Each record stands for the usual interval before it: a skipped hour is unknown, not dry."""
    usual = np.nan_to_num(cadence(track.seconds), nan=HOUR)
    spans = np.maximum(usual, 1) if track.spans is None else np.fmax(track.spans, 1)
    return np.minimum(spans, np.diff(track.seconds, prepend=-np.inf))


def _weather(
    result: Slotted,
    seconds: np.ndarray,
    spans: np.ndarray,
    values: np.ndarray,
    variable: str,
    slots: Slots,
) -> None:
    """Rain's total, or temperature's mean, over the step that ends at each slot."""
    good, numbers = ~np.isnan(values), result.numbers
    ends, spans, values = seconds[good], spans[good], values[good].astype(float)
    rates = values / spans * slots.step if variable == "precipitation" else values
    result.values, result.support = step_means(rates, ends, spans, slots, numbers)
    used = (ends > slots.stamp(numbers.start - 1)) & (ends - spans < slots.stamp(numbers[-1]))
    result.tallies["split"] = int(np.count_nonzero(used & (spans > slots.step)))
