"""Soil moisture peaks, and whether they fall in rain events (Zhang et al. 2023, section 3.3)."""

import numpy as np

from smgrid_kernels.jit import kernel

HITS, MISSES, FALSE_ALARMS, NEITHER = range(4)


@kernel
def mark_peaks(series: np.ndarray, peaks: np.ndarray) -> None:
    """Mark values above both neighbours. A plateau counts at its first sample; NaN is no lower."""
    top = -1  # where the series last rose to the level that it still has
    for t in range(series.size):
        peaks[t] = False
        if t == 0 or series[t] == series[t - 1]:
            continue
        if top >= 0 and series[t] < series[t - 1]:
            peaks[top] = True
        top = t if series[t] > series[t - 1] else -1


@kernel
def count_events(
    estimates: np.ndarray,
    references: np.ndarray,
    rain: np.ndarray,
    wet: float,
    heavy: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Add each place's events to ``counts`` (place, all or heavy, outcome).

    An event is a run of slots with rain above ``wet``, and is heavy if one is above the place's
    ``heavy``. It counts if both series are whole through it and one slot to either side, as a
    peak cannot be found without its neighbours.
    """
    steps = rain.shape[1]
    estimated, seen = np.empty(steps, np.bool_), np.empty(steps, np.bool_)
    for place in range(len(rain)):
        estimate, reference = estimates[place], references[place]
        mark_peaks(estimate, estimated)
        mark_peaks(reference, seen)
        stop = 0
        while stop < steps:
            start = stop
            in_estimate = in_reference = is_heavy = False
            while stop < steps and rain[place, stop] > wet:
                in_estimate |= estimated[stop]
                in_reference |= seen[stop]
                is_heavy |= rain[place, stop] > heavy[place]
                stop += 1
            if 0 < start < stop < steps and _whole(estimate, reference, start - 1, stop + 1):
                if in_reference:
                    outcome = HITS if in_estimate else MISSES
                else:
                    outcome = FALSE_ALARMS if in_estimate else NEITHER
                counts[place, 0, outcome] += 1
                counts[place, 1, outcome] += is_heavy
            stop += 1


@kernel
def _whole(estimate: np.ndarray, reference: np.ndarray, start: int, stop: int) -> bool:
    missing = False
    for t in range(start, stop):
        missing |= np.isnan(estimate[t]) or np.isnan(reference[t])
    return not missing
