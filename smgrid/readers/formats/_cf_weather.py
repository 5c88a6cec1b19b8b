"""The interval that each value of rain or air temperature in a CF time series is for."""

from dataclasses import replace

import numpy as np

from smgrid.core._errors import SmgridError
from smgrid.core._units import Conversion
from smgrid.readers._limits import ROUNDING_MM
from smgrid.readers._series import Track
from smgrid.readers._times import (
    LONGEST_SAMPLING,
    SHORTEST_MONTH,
    cadence,
    calendar_span,
    is_by_date,
    midnight_before,
)


def over_intervals(
    track: Track, variable: str, change: Conversion, where: str, *, step: int, ends: bool
) -> Track:
    """With each time at the end of its interval, and rain in mm. The rules are those of grids.

    ``step`` is the product's own, if it is known, and ``ends`` that its stamps are no dates.
    """
    usual, rain = cadence(track.seconds), variable == "precipitation"
    if change.running:
        return _amounts(track, usual, where)
    if track.spans is None:
        if rain and track.seconds.size == 1:
            raise SmgridError(f"{where} has one time only, so its interval is unknown.")
        if is_by_date(track.seconds, usual, ends):
            track = _by_date(track, usual, rain, where)
        elif step and usual > (step if rain else LONGEST_SAMPLING):  # only some of the steps
            track = replace(track, spans=np.full(track.seconds.size, float(step)))
    if not rain:
        return track
    if change.per_second:
        spans = np.minimum(np.diff(track.seconds, prepend=-np.inf), usual)
        spans = spans if track.spans is None else track.spans
        track = replace(track, values=(track.values * spans).astype(np.float32), spans=spans)
    dry = (track.values < 0) & (track.values > -ROUNDING_MM)
    return replace(track, values=np.where(dry, np.float32(0), track.values))


def _by_date(track: Track, usual: float, rain: bool, where: str) -> Track:
    starts, ends = calendar_span(track.seconds, usual)
    if (starts[1:] < ends[:-1]).any():
        raise SmgridError(
            f"{where} has uneven dates, so its intervals are unknown. Add time bounds."
        )
    return replace(track, seconds=ends, spans=ends - starts, stamps=None if rain else track.seconds)


def _amounts(track: Track, usual: float, where: str) -> Track:
    """Each total since 00 UTC, less the one before it that day."""
    if usual >= SHORTEST_MONTH:
        raise SmgridError(f"{where} is monthly, not a total since 00 UTC.")
    midnight, earlier = midnight_before(track.seconds), np.r_[-np.inf, track.seconds][:-1]
    before = np.where(earlier > midnight, np.r_[np.float32(0), track.values][:-1], 0)
    amounts = track.values - before
    if (amounts < -ROUNDING_MM).any():
        raise SmgridError(
            f"{where} falls during a day, so it is no total since 00 UTC. If it is the amount in "
            "each interval, add --units precipitation=m (or mm)."
        )
    spans = track.seconds - np.maximum(earlier, midnight)
    amounts[spans > usual] = np.nan  # after a gap, when it fell is unknown
    return replace(track, values=np.maximum(amounts, 0), spans=spans)
