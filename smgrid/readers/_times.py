"""What the time stamps of a file stand for. Times are seconds since 1970."""

from typing import Any

import numpy as np

from smgrid.grids._slots import DAY, HOUR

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
