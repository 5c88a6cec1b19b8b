"""Penalised least squares in three dimensions: Eq. 12 of Zhang et al. (2023), after Garcia (2010).

The minimum solves (L² + W / s) z = W y / s. Garcia's iteration with cosine transforms, Eq. 13,
moves a gap by about s of its error each time, so at s = 1e-6 it stops far from the minimum.
Conjugate gradients with a multigrid V-cycle get there in about twenty steps, whatever the gaps.
"""

import numpy as np

from smgrid_kernels.jit import kernel
from smgrid_kernels.stencils import first_step, prolong, residual, restrict

_TOLERANCE = 1e-6  # on the cycle's estimate of the largest error
_MOST_STEPS = 300


def _chebyshev(degree: int, ratio: float) -> np.ndarray:
    """Lengths of Jacobi steps that together damp the eigenvalues from 1 / ratio to 1."""
    nodes = np.cos(np.pi * (np.arange(degree) + 0.5) / degree)
    return 2 / (1 + 1 / ratio + (1 - 1 / ratio) * nodes)


# Coarse grids are cheap, so they are smoothed more.
_FINE_STEPS, _COARSE_STEPS = _chebyshev(2, 15), _chebyshev(6, 60)


class _Level:
    """One grid of the cycle, with those below it. float32 is enough for a preconditioner."""

    def __init__(self, weight: np.ndarray, steps: np.ndarray) -> None:
        self.weight, self.steps = weight, steps
        self.side, self.values, self.spare = (np.empty_like(weight) for _ in range(3))
        # Doubling the spacing divides L² by 16; restriction sums over two cells an axis.
        self.scale = 16 / 2 ** sum(size > 1 for size in weight.shape)
        self.coarser = None
        if weight.size > 1:
            coarse = np.empty([(size + 1) // 2 for size in weight.shape], np.float32)
            restrict(weight, weight, coarse)
            self.coarser = _Level(coarse * np.float32(self.scale), _COARSE_STEPS)

    def cycle(self) -> np.ndarray:
        """Roughly solve for ``side``. Symmetric and positive, as conjugate gradients need."""
        if self.coarser is None:
            return self.side / self.weight
        first_step(self.side, self.weight, self.steps[0], self.values)
        self._smooth(self.steps[1:])
        residual(self.side, self.values, self.weight, 0.0, self.spare)
        restrict(self.spare, self.weight, self.coarser.side)
        prolong(self.coarser.cycle(), self.weight, self.scale, self.values)
        self._smooth(self.steps[::-1])
        return self.values

    def _smooth(self, steps: np.ndarray) -> None:
        for step in steps:
            residual(self.side, self.values, self.weight, step, self.spare)
            self.values, self.spare = self.spare, self.values


def penalised_grid(moisture: np.ndarray, smoothing: float) -> np.ndarray:
    """The minimum for a (y, x, time) array; all NaN if it has no retrieval or does not converge."""
    present = ~np.isnan(moisture)
    if not present.any():
        return np.full(moisture.shape, np.nan, np.float32)
    finest = _Level(np.ascontiguousarray(present * np.float32(1 / smoothing)), _FINE_STEPS)
    solution, rest, direction, image, zero = (np.zeros(moisture.shape) for _ in range(5))
    solution[:] = moisture[present].mean(dtype=float)
    np.copyto(solution, moisture, where=present)
    np.multiply(solution, finest.weight, out=image)
    residual(image, solution, finest.weight, 0.0, rest)
    finest.side[:] = rest

    before = np.inf
    for _ in range(_MOST_STEPS):
        error = finest.cycle()
        if max(error.max(), -error.min()) < _TOLERANCE:
            return solution.astype(np.float32)
        energy = _dot(rest.ravel(), error.ravel())
        _turn(direction.ravel(), energy / before, error.ravel())
        residual(zero, direction, finest.weight, 0.0, image)
        length, before = -energy / _dot(direction.ravel(), image.ravel()), energy
        _move(length, *(a.ravel() for a in (direction, image, solution, rest, finest.side)))
    return np.full(moisture.shape, np.nan, np.float32)


@kernel
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    """A dot product in a fixed order. With BLAS it would depend on the number of threads."""
    total = 0.0
    for k in range(first.size):
        total += first[k] * second[k]
    return total


@kernel
def _turn(direction: np.ndarray, kept: float, error: np.ndarray) -> None:
    for k in range(direction.size):
        direction[k] = error[k] + kept * direction[k]


@kernel
def _move(
    length: float,
    direction: np.ndarray,
    image: np.ndarray,
    solution: np.ndarray,
    rest: np.ndarray,
    rounded_rest: np.ndarray,
) -> None:
    for k in range(direction.size):
        solution[k] += length * direction[k]
        rest[k] += length * image[k]
        rounded_rest[k] = rest[k]
