"""The three-cornered hat for any number of products, from their covariance.

Differences between products fix their error covariance only up to R = C + u 1' + 1 u' + t 1 1',
where C is the doubly centred covariance and u sums to zero. The sum of squared off-diagonal terms
is least at u0 = centred diag(C) / (N - 2) and t0 = trace(C) / (N (N - 1)). R is positive
semi-definite if u' C^+ u <= t. Where that binds, with a multiplier m,

    u = C (C + m I)^-1 u0,   t = t0 + m (N - 2) / (N (N - 1))

and m is the root of one decreasing function. All products are treated alike, in any order.
"""

import numpy as np

from smgrid_kernels.jit import kernel, summing_kernel

SOLVED, CONSTRAINED, SINGULAR = range(3)
_SINGULAR_PIVOT = 1e-10  # of the trace


@summing_kernel
def _centre(row: np.ndarray) -> float:
    total = 0.0
    for t in range(row.size):
        total += row[t]
    mean = total / row.size
    for t in range(row.size):
        row[t] -= mean
    return mean


@summing_kernel
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for t in range(first.size):
        total += first[t] * second[t]
    return total


@kernel
def covariances(
    values: np.ndarray, counts: np.ndarray, means: np.ndarray, matrices: np.ndarray
) -> None:
    """For (pixel, product, time) values, on the times that all products have; divisor n - 1."""
    _, size, steps = values.shape
    common, probe, kept = np.empty((size, steps)), np.empty(steps), np.empty(steps, np.int64)
    for pixel in range(values.shape[0]):
        for t in range(steps):
            probe[t] = 0.0
        for i in range(size):
            for t in range(steps):
                probe[t] += values[pixel, i, t]
        count = 0
        for t in range(steps):
            kept[count] = t
            count += np.isfinite(probe[t])
        counts[pixel] = count
        for i in range(size):
            for t in range(count):
                common[i, t] = values[pixel, i, kept[t]]
            means[pixel, i] = _centre(common[i, :count]) if count else np.nan
            for j in range(i + 1):
                product = _dot(common[i, :count], common[j, :count])
                value = product / (count - 1) if count > 1 else np.nan
                matrices[pixel, i, j] = matrices[pixel, j, i] = value


@kernel
def _solve(
    centred: np.ndarray, m: float, u0: np.ndarray, lower: np.ndarray, v: np.ndarray
) -> float:
    """Set v = (C + m I)^-1 u0, for a trace of 1. Return v' C v, or NaN if C is singular."""
    size = u0.size
    for i in range(size):
        for j in range(i + 1):
            rest = centred[i, j] + 1.0 + (m if i == j else 0.0)  # 1 1' fills C's null space
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            if i == j and not rest > _SINGULAR_PIVOT:
                return np.nan
            lower[i, j] = np.sqrt(rest) if i == j else rest / lower[j, j]
    for i in range(size):
        v[i] = u0[i]
        for k in range(i):
            v[i] -= lower[i, k] * v[k]
        v[i] /= lower[i, i]
    total = 0.0
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            v[i] -= lower[k, i] * v[k]
        v[i] /= lower[i, i]
        total += v[i] * (u0[i] - m * v[i])
    return total


@kernel
def hat(matrices: np.ndarray, variances: np.ndarray, outcomes: np.ndarray) -> None:
    """Set each product's error variance; NaN where the differences' covariance is singular."""
    size = matrices.shape[1]
    centred, lower = np.empty((size, size)), np.empty((size, size))
    rows, u0, v = np.empty(size), np.empty(size), np.empty(size)
    pairs = size * (size - 1)
    for pixel in range(len(matrices)):
        grand = trace = scale = 0.0
        for i in range(size):
            rows[i] = 0.0
            for j in range(size):
                rows[i] += matrices[pixel, i, j] / size
            grand += rows[i] / size
        for i in range(size):
            trace += matrices[pixel, i, i] - 2 * rows[i] + grand
            scale += matrices[pixel, i, i]
            variances[pixel, i] = np.nan
        outcomes[pixel] = SINGULAR
        if not trace > _SINGULAR_PIVOT * scale:
            continue
        length = 0.0
        for i in range(size):
            for j in range(size):
                centred[i, j] = (matrices[pixel, i, j] - rows[i] - rows[j] + grand) / trace
            u0[i] = (centred[i, i] - 1 / size) / (size - 2)
            length += u0[i] * u0[i]
        needed = _solve(centred, 0.0, u0, lower, v)
        if np.isnan(needed):
            continue

        low = m = 0.0
        if needed > 1 / pairs:
            m = length * pairs / 4  # v' C v is at most |u0|^2 / 4m
            for _ in range(48):
                middle = (low + m) / 2
                if _solve(centred, middle, u0, lower, v) > (1 + middle * (size - 2)) / pairs:
                    low = middle
                else:
                    m = middle
            _solve(centred, m, u0, lower, v)
        outcomes[pixel] = CONSTRAINED if m > 0 else SOLVED
        t = (1 + m * (size - 2)) / pairs
        for i in range(size):
            variances[pixel, i] = trace * max(centred[i, i] + 2 * (u0[i] - m * v[i]) + t, 0.0)
