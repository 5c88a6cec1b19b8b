"""95% confidence intervals that allow for autocorrelation, on NumPy arrays with time last."""

import numpy as np
from scipy import stats

BOUNDS = tuple(f"{name}_{end}" for name in ("mbd", "ubrmse", "pearson") for end in ("low", "high"))
_TAIL = 0.025


def intervals(estimate: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """``BOUNDS`` along the last axis.

    Each is the textbook interval for n (1 - q) / (1 + q) pairs in place of n. With lag-1
    correlations between successive pairs, q is the differences' for the bias, its square for
    ubRMSE, and the product of the two series' for R (Bretherton et al. 1999).
    """
    estimate, reference = np.broadcast_arrays(estimate, reference)
    paired = np.isfinite(estimate + reference)
    order, count = np.argsort(~paired, axis=-1, kind="stable"), paired.sum(axis=-1)
    inside = np.arange(paired.shape[-1]) < count[..., None]
    with np.errstate(all="ignore"):
        (ours, our_mean), (theirs, their_mean) = (
            _centred(np.take_along_axis(each, order, -1), inside) for each in (estimate, reference)
        )
        difference, bias = ours - theirs, our_mean - their_mean
        squares = np.vecdot(difference, difference)

        def effective(q: np.ndarray) -> np.ndarray:
            return count * (1 - q) / (1 + q)

        memory = _lag_one(difference, count)
        n = effective(memory)
        half = stats.t.ppf(1 - _TAIL, np.where(n > 2, n - 1, np.nan)) * np.sqrt(
            squares / count / (n - 1)
        )
        n = effective(memory**2)
        quantiles = (stats.chi2.ppf(p, np.where(n > 2, n - 1, np.nan)) for p in (1 - _TAIL, _TAIL))
        spreads = [np.sqrt(squares / count * n / quantile) for quantile in quantiles]
        n = effective(_lag_one(ours, count) * _lag_one(theirs, count))
        r = np.vecdot(ours, theirs) / np.sqrt(np.vecdot(ours, ours) * np.vecdot(theirs, theirs))
        z, reach = np.arctanh(r.clip(-1, 1)), stats.norm.ppf(1 - _TAIL) / np.sqrt(n - 3)
        return np.stack([bias - half, bias + half, *spreads, *np.tanh([z - reach, z + reach])], -1)


def _centred(values: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = np.where(inside, values, 0).sum(axis=-1, dtype=float) / inside.sum(axis=-1)
    return np.where(inside, values - mean[..., None], 0), mean


def _lag_one(centred: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Corrected for its bias in a short record, and never below zero."""
    raw = np.vecdot(centred[..., 1:], centred[..., :-1]) / np.vecdot(centred, centred)
    return np.clip(raw + (1 + 4 * raw) / count, 0, 0.9999)
