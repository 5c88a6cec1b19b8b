"""The indicators of Lu et al. (2023), and two more, on NumPy arrays with time last."""

import math

import numpy as np

from smgrid_kernels._scores import departures, moments, pack_pairs, rank_scores

# Each one's description and units; None stands for the units of the data.
INDICATORS: dict[str, tuple[str, str | None]] = {
    "n": ("number of pairs", "1"),
    "mad": ("mean absolute difference", None),
    "mbd": ("mean bias, estimate minus reference", None),
    "rmse": ("root-mean-square difference", None),
    "ubrmse": ("unbiased root-mean-square difference", None),
    "u95": ("uncertainty at 95%", None),
    "ts": ("t-statistic of the bias", "1"),
    "pearson": ("Pearson's correlation", "1"),
    "spearman": ("Spearman's rank correlation", "1"),
    "sbf": ("slope of the least-squares line of estimate on reference", "1"),
    "nse": ("Nash-Sutcliffe efficiency", "1"),
    "lce": ("Legates's coefficient of efficiency", "1"),
    "wia": ("Willmott's index of agreement", "1"),
    "ksi": ("Kolmogorov-Smirnov integral", "1"),
    "cpi": ("combined performance index", "1"),
    "nrmse": ("root-mean-square difference over the reference's mean", "1"),
    "pbias": ("bias over the reference's mean", "%"),
}
_NEED_MEAN = {"lce", "wia"}
_NEED_ORDER = {"spearman", "ksi", "cpi"}
_KS_CRITICAL = 1.63  # times 1 / sqrt(n), at the 99% level
_BATCH_VALUES = 250_000  # so that copies and later passes stay in the cache


def score_block(
    estimate: np.ndarray, reference: np.ndarray, *, names: tuple[str, ...], axes: int = 1
) -> np.ndarray:
    """The indicators over the last ``axes`` axes, which a last axis of ``names`` replaces."""
    single = estimate.dtype == reference.dtype == np.float32
    dtype = np.float32 if single else np.float64
    shape = np.broadcast_shapes(estimate.shape, reference.shape)
    estimate, reference = (
        values if values.shape == shape else np.broadcast_to(values, shape)
        for values in (estimate, reference)
    )
    pixels, steps = estimate.shape[:-axes], math.prod(estimate.shape[-axes:])
    count, batch = math.prod(pixels), max(1, _BATCH_VALUES // max(steps, 1))

    sums = np.empty((count, 8))
    divisors, ranked = np.full((2, count, 2), np.nan)
    for first in range(0, count, batch):
        rows = slice(first, min(first + batch, count))
        pair = [_rows(values, pixels, steps, rows, dtype) for values in (estimate, reference)]
        moments(*pair, sums[rows])
        if _NEED_MEAN.intersection(names):
            departures(*pair, sums[rows, 1].copy(), divisors[rows])
        if _NEED_ORDER.intersection(names):
            counts, packed = sums[rows, 0].copy(), np.empty((2, *pair[0].shape), dtype)
            pack_pairs(*pair, packed)
            # NumPy's vectorised sort is several times as fast as numba's.
            rank_scores(packed, packed[..., : int(counts.max())].argsort(), counts, ranked[rows])

    scores = _from_sums(sums, divisors, ranked)
    return np.stack([scores[name] for name in names], axis=-1).reshape(*pixels, len(names))


def _rows(
    values: np.ndarray, pixels: tuple[int, ...], steps: int, rows: slice, dtype: type
) -> np.ndarray:
    """Some pixels' series in the kernels' layout, without a copy of the whole block."""
    if values.flags.c_contiguous or not pixels:
        part = values.reshape(math.prod(pixels), steps)[rows]
    elif (images := np.moveaxis(values, -1, 0)).flags.c_contiguous and len(images) == steps:
        # Stored time first. A narrow copy turns about within the cache.
        part = images.reshape(steps, -1)[:, rows].copy().T
    else:
        part = values[np.unravel_index(np.arange(rows.start, rows.stop), pixels)]
    return np.require(part, dtype, ["C", "W"]).reshape(len(part), steps)


def _from_sums(sums: np.ndarray, divisors: np.ndarray, ranked: np.ndarray) -> dict[str, np.ndarray]:
    n, mean, mbd, mad = sums.T[:4]
    variance, estimate_variance, reference_variance = np.maximum(sums.T[4:7], 0)
    covariance, mse = sums[:, 7], variance + mbd**2
    rmse, ksi = np.sqrt(mse), ranked[:, 1] * np.sqrt(n) / _KS_CRITICAL
    spreads = np.sqrt(estimate_variance) * np.sqrt(reference_variance)
    return {
        "n": n,
        "mad": mad,
        "mbd": mbd,
        "rmse": rmse,
        "ubrmse": np.sqrt(variance),
        "u95": 1.96 * np.sqrt(variance + mse),
        "ts": np.sqrt(ratio((n - 1) * mbd**2, variance)),
        "pearson": np.clip(ratio(covariance, spreads), -1, 1),
        "spearman": ranked[:, 0],
        "sbf": ratio(covariance, reference_variance),
        "nse": 1 - ratio(mse, reference_variance),
        "lce": 1 - ratio(n * mad, divisors[:, 0]),
        "wia": 1 - ratio(n * mse, divisors[:, 1]),
        "ksi": ksi,
        "cpi": (ksi + rmse) / 2,
        "nrmse": ratio(rmse, mean),
        "pbias": 100 * ratio(mbd, mean),
    }


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """NaN where the divisor is 0."""
    return top / np.where(bottom == 0, np.nan, bottom)
