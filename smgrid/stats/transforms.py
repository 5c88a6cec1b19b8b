"""Rescaling and anomalies, on NumPy arrays with time last."""

from enum import IntEnum

import numpy as np
from scipy.ndimage import uniform_filter1d

PERCENTILES = np.linspace(0, 100, 21)
FEWEST_PAIRS = 30
WINDOW_DAYS = 35
_FEWEST_IN_A_WINDOW = 5


class Rescaling(IntEnum):
    RESCALED = 0
    TIED_PERCENTILES = 1  # it is still rescaled
    TOO_FEW_PAIRS = 2
    CONSTANT = 3


def rescale(values: np.ndarray, standard: np.ndarray, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Give ``values`` the mean and variance, or distribution, of ``standard`` on their pairs."""
    values, standard = np.broadcast_arrays(values, standard)
    scaled = np.full(values.shape, np.nan, np.float32)
    status = np.full(values.shape[:-1], Rescaling.TOO_FEW_PAIRS, np.uint8)
    paired = np.isfinite(values + standard)
    for pixel in map(tuple, np.argwhere(paired.sum(axis=-1) >= FEWEST_PAIRS)):
        ours, theirs = (each[pixel][paired[pixel]].astype(float) for each in (values, standard))
        if np.ptp(ours) == 0 or np.ptp(theirs) == 0:
            status[pixel] = Rescaling.CONSTANT
        elif kind == "cdf":
            scaled[pixel], tied = _match_percentiles(values[pixel], ours, theirs)
            status[pixel] = Rescaling.TIED_PERCENTILES if tied else Rescaling.RESCALED
        else:
            gain = theirs.std() / ours.std()
            scaled[pixel] = (values[pixel] - ours.mean()) * gain + theirs.mean()
            status[pixel] = Rescaling.RESCALED
    return scaled, status


def _match_percentiles(
    values: np.ndarray, ours: np.ndarray, theirs: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Interpolate between percentiles, and extrapolate beyond. Tied ones map to their mean."""
    ranks = 100 * (np.arange(ours.size) + 0.5) / ours.size
    knots, levels = (np.interp(PERCENTILES, ranks, np.sort(each)) for each in (ours, theirs))
    knots, which, ties = np.unique(knots, return_inverse=True, return_counts=True)
    levels = np.bincount(which, levels) / ties
    low, high = (np.diff(levels) / np.diff(knots))[[0, -1]]
    beyond = low * np.minimum(values - knots[0], 0) + high * np.maximum(values - knots[-1], 0)
    return np.interp(values, knots, levels) + beyond, knots.size < PERCENTILES.size


def from_moving_mean(values: np.ndarray, step_days: float) -> np.ndarray:
    """Subtract the mean of the 35 days around each value."""
    width = 2 * int(WINDOW_DAYS / 2 / step_days) + 1
    known = np.isfinite(values)
    mean = _smooth(np.where(known, values, 0), known, width, "constant")
    return (values - mean).astype(np.float32)


def from_climatology(values: np.ndarray, days_of_year: np.ndarray) -> np.ndarray:
    """Subtract the mean, over all years, of the 35 days of the year around each value."""
    days = np.minimum(days_of_year, 365) - 1
    known, calendar = np.isfinite(values), np.eye(365)[days]
    mean = _smooth(np.where(known, values, 0) @ calendar, known @ calendar, WINDOW_DAYS, "wrap")
    return (values - mean[..., days]).astype(np.float32)


def _smooth(totals: np.ndarray, counts: np.ndarray, width: int, mode: str) -> np.ndarray:
    total, count = (uniform_filter1d(a.astype(float), width, mode=mode) for a in (totals, counts))
    return total / np.where(count * width > _FEWEST_IN_A_WINDOW - 0.5, count, np.nan)
