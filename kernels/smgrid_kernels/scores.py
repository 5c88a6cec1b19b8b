"""The sums behind the indicators, in float64, for (pixel, time) arrays of estimate and reference.

A pair counts if both of its values are finite.
"""

import numpy as np

from smgrid_kernels.jit import inlined, kernel, summing_kernel


@inlined
def _paired(estimate: float, reference: float) -> bool:
    return abs(estimate - reference) < np.inf


@summing_kernel
def moments(estimates: np.ndarray, references: np.ndarray, out: np.ndarray) -> None:
    """In one pass, each row's count of pairs, and then these means over them.

    The reference; the difference; its size; the squared anomalies of the difference, the
    estimate and the reference; and the product of the last two anomalies.
    """
    for pixel in range(len(estimates)):
        estimate, reference = estimates[pixel], references[pixel]
        # Sums about the first pair do not cancel, and are exactly 0 for a constant series.
        x0 = y0 = np.nan
        for t in range(estimate.size):
            x0, y0 = np.float64(estimate[t]), np.float64(reference[t])
            if _paired(x0, y0):
                break
        d0 = x0 - y0
        n = sx = sy = sd = size = sxx = syy = sxy = sdd = 0.0
        for t in range(estimate.size):
            x, y = np.float64(estimate[t]), np.float64(reference[t])
            paired = _paired(x, y)
            u = x - x0 if paired else 0.0
            v = y - y0 if paired else 0.0
            d = (x - y) - d0 if paired else 0.0
            n += 1.0 if paired else 0.0
            size += abs(x - y) if paired else 0.0
            sx += u
            sy += v
            sd += d
            sxx += u * u
            syy += v * v
            sxy += u * v
            sdd += d * d
        row = out[pixel]
        row[0] = n
        n = n if n else np.nan
        sx, sy, sd = sx / n, sy / n, sd / n
        row[1], row[2], row[3] = y0 + sy, d0 + sd, size / n
        row[4], row[5], row[6] = sdd / n - sd * sd, sxx / n - sx * sx, syy / n - sy * sy
        row[7] = sxy / n - sx * sy


@summing_kernel
def departures(
    estimates: np.ndarray, references: np.ndarray, means: np.ndarray, out: np.ndarray
) -> None:
    """The divisors of Legates's and of Willmott's index, as sums about the reference's mean."""
    for pixel in range(len(estimates)):
        estimate, reference, mean = estimates[pixel], references[pixel], means[pixel]
        legates = willmott = 0.0
        for t in range(estimate.size):
            x, y = np.float64(estimate[t]), np.float64(reference[t])
            paired = _paired(x, y)
            legates += abs(y - mean) if paired else 0.0
            reach = abs(x - mean) + abs(y - mean) if paired else 0.0
            willmott += reach * reach
        out[pixel, 0], out[pixel, 1] = legates, willmott


@kernel
def pack_pairs(estimates: np.ndarray, references: np.ndarray, packed: np.ndarray) -> None:
    """Move the pairs to the front of ``packed`` (2, pixel, time), and pad with infinity."""
    for pixel in range(len(estimates)):
        first, second, n = packed[0, pixel], packed[1, pixel], 0
        for t in range(first.size):
            x, y = estimates[pixel, t], references[pixel, t]
            first[n], second[n] = x, y
            n += int(_paired(np.float64(x), np.float64(y)))
        for t in range(n, first.size):
            first[t] = second[t] = np.inf


@kernel
def rank_scores(packed: np.ndarray, order: np.ndarray, counts: np.ndarray, out: np.ndarray) -> None:
    """Spearman's R, and the area between the two distributions over their joint range.

    ``order`` sorts the rows of ``packed``, whose first ``counts`` values are the pairs.
    """
    ranks = np.empty((2, packed.shape[2]))
    for pixel in range(len(counts)):
        n = int(counts[pixel])
        out[pixel, 0] = out[pixel, 1] = np.nan
        if not n:
            continue
        x, y, by_x, by_y = packed[0, pixel], packed[1, pixel], order[0, pixel], order[1, pixel]
        _centred_ranks(x, by_x, n, ranks[0])
        _centred_ranks(y, by_y, n, ranks[1])
        sxx = syy = sxy = area = 0.0
        for i in range(n):
            u, v = ranks[0, i], ranks[1, i]
            sxx, syy, sxy = sxx + u * u, syy + v * v, sxy + u * v
            # With equal counts, the area is the mean gap between values of the same rank.
            area += abs(np.float64(x[by_x[i]]) - np.float64(y[by_y[i]]))
        if sxx * syy > 0:
            out[pixel, 0] = sxy / np.sqrt(sxx * syy)
        lowest, highest = min(x[by_x[0]], y[by_y[0]]), max(x[by_x[n - 1]], y[by_y[n - 1]])
        if highest > lowest:
            out[pixel, 1] = area / n / (np.float64(highest) - np.float64(lowest))


@kernel
def _centred_ranks(values: np.ndarray, order: np.ndarray, n: int, ranks: np.ndarray) -> None:
    """Ranks less their mean; ties share their average."""
    start = 0
    for stop in range(1, n + 1):
        if stop == n or values[order[stop]] != values[order[start]]:
            for i in range(start, stop):
                ranks[order[i]] = (start + stop - n) / 2
            start = stop
