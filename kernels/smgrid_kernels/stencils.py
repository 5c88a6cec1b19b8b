"""Passes over (y, x, time) arrays for the operator A = L² + weight, and between its grids.

L is the seven-point Laplacian with reflecting edges. A coarse grid has half as many cells
along each axis, rounded up.
"""

import numpy as np

from smgrid_kernels.jit import inlined, kernel

_BOUND = np.float32(144)  # the largest eigenvalue of L²
# About what it costs in L² to hold one cell still while its neighbours move.
_STIFFNESS = np.float32(6)
_HALF, _QUARTER = np.float32(0.5), np.float32(0.25)


@kernel
def _laplacian(
    north: np.ndarray, plane: np.ndarray, south: np.ndarray, j: int, out: np.ndarray
) -> None:
    """L along row ``j`` of ``plane``. Summed as differences, which are nearly exact."""
    row, up, down = plane[j], north[j], south[j]
    left, right = plane[max(j - 1, 0)], plane[min(j + 1, plane.shape[0] - 1)]
    for t in range(row.size):
        here = row[t]
        out[t] = ((up[t] - here) + (down[t] - here)) + ((left[t] - here) + (right[t] - here))
    for t in range(row.size - 2):
        out[t + 1] += (row[t] - row[t + 1]) + (row[t + 2] - row[t + 1])
    if row.size > 1:
        out[0] += row[1] - row[0]
        out[-1] += row[-2] - row[-1]


@kernel
def _ring_plane(values: np.ndarray, i: int, ring: np.ndarray) -> None:
    """Put plane ``i`` of L ``values`` in a ring of three planes, which stays in the cache."""
    last = values.shape[0] - 1
    if i <= last:
        north, south = values[max(i - 1, 0)], values[min(i + 1, last)]
        for j in range(values.shape[1]):
            _laplacian(north, values[i], south, j, ring[i % 3, j])


@kernel
def residual(
    side: np.ndarray, values: np.ndarray, weight: np.ndarray, step: float, out: np.ndarray
) -> None:
    """``side`` - A ``values``; or, if ``step`` is not zero, ``values`` after a Jacobi step."""
    last = values.shape[0] - 1
    ring = np.empty((3, *values.shape[1:]), values.dtype)
    bent = np.empty(values.shape[2], values.dtype)
    length = np.float32(step)
    _ring_plane(values, 0, ring)
    for i in range(last + 1):
        _ring_plane(values, i + 1, ring)
        north, south = ring[max(i - 1, 0) % 3], ring[min(i + 1, last) % 3]
        for j in range(values.shape[1]):
            _laplacian(north, ring[i % 3], south, j, bent)
            b, z, w, row = side[i, j], values[i, j], weight[i, j], out[i, j]
            if step:
                for t in range(z.size):
                    row[t] = z[t] + length * (b[t] - bent[t] - w[t] * z[t]) / (_BOUND + w[t])
            else:
                for t in range(z.size):
                    row[t] = b[t] - bent[t] - w[t] * z[t]


@kernel
def first_step(side: np.ndarray, weight: np.ndarray, step: float, out: np.ndarray) -> None:
    """A Jacobi step from zero."""
    b, w, z = side.ravel(), weight.ravel(), out.ravel()
    length = np.float32(step)
    for k in range(b.size):
        z[k] = length * b[k] / (_BOUND + w[k])


@inlined
def _parents(index: int, size: int) -> tuple[tuple[int, np.float32], tuple[int, np.float32]]:
    """The two coarse cells that a fine cell lies between, with their linear weights."""
    other = min(max(index // 2 + 2 * (index % 2) - 1, 0), size - 1)
    return (index // 2, _HALF + _QUARTER), (other, _QUARTER)


@kernel
def restrict(fine: np.ndarray, weight: np.ndarray, coarse: np.ndarray) -> None:
    """The transpose of ``prolong``, without its scale."""
    steps = fine.shape[2]
    padded, halved = np.zeros(2 * coarse.shape[2] + 2, fine.dtype), np.empty_like(coarse[0, 0])
    coarse[:] = 0
    for i in range(fine.shape[0]):
        for j in range(fine.shape[1]):
            row, w = fine[i, j], weight[i, j]
            for t in range(steps):
                padded[t + 1] = row[t] * _STIFFNESS / (_STIFFNESS + w[t])
            padded[0], padded[-1] = padded[1], padded[-2]
            for t in range(halved.size):
                inner = padded[2 * t + 1] + padded[2 * t + 2]
                halved[t] = _HALF * inner + _QUARTER * (inner + padded[2 * t] + padded[2 * t + 3])
            for y, along_y in _parents(i, coarse.shape[0]):
                for x, along_x in _parents(j, coarse.shape[1]):
                    target, share = coarse[y, x], along_y * along_x
                    for t in range(halved.size):
                        target[t] += share * halved[t]


@kernel
def prolong(coarse: np.ndarray, weight: np.ndarray, scale: float, fine: np.ndarray) -> None:
    """Add ``coarse``, interpolated, to ``fine``; less of it where the weight holds a cell."""
    steps = coarse.shape[2]
    padded, doubled = np.empty(steps + 2, fine.dtype), np.empty(2 * steps, fine.dtype)
    for i in range(fine.shape[0]):
        for j in range(fine.shape[1]):
            padded[:] = 0
            for y, along_y in _parents(i, coarse.shape[0]):
                for x, along_x in _parents(j, coarse.shape[1]):
                    source, share = coarse[y, x], along_y * along_x * np.float32(scale)
                    for t in range(steps):
                        padded[t + 1] += share * source[t]
            padded[0], padded[-1] = padded[1], padded[-2]
            for t in range(steps):
                here = padded[t + 1]
                doubled[2 * t] = here + _QUARTER * (padded[t] - here)
                doubled[2 * t + 1] = here + _QUARTER * (padded[t + 2] - here)
            row, w = fine[i, j], weight[i, j]
            for t in range(row.size):
                row[t] += doubled[t] * _STIFFNESS / (_STIFFNESS + w[t])
