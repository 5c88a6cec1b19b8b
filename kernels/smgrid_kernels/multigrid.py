"""Penalised least squares in three dimensions: Eq. 12 of Zhang et al. (2023), after Garcia (2010).

The minimum solves (L² + W / s) z = W y / s. Garcia's iteration with cosine transforms, Eq. 13,
moves a gap by about s of its error each time, so at s = 1e-6 it stops far from the minimum.
Conjugate gradients with a multigrid V-cycle get there in about twenty steps, whatever the gaps.
They solve for the change from a first guess, and so float32 is enough.
"""

import numpy as np

from smgrid_kernels.stencils import ascend, descend, move, turn

_TOLERANCE = 1e-6  # on the cycle's estimate of the largest error
_MOST_STEPS = 300
# After these steps, error is left only in long gaps, where a tile's margin is the far greater one.
_TILE_STEPS, _TILE_TOLERANCE = 10, 3e-3
_MUCH = 1e-3
_SMALL_MAP = 600  # cells
_ZERO, _ONE = np.float32(0), np.float32(1)
_NOTHING = np.empty(0, np.float32)


def _chebyshev(degree: int, ratio: float) -> np.ndarray:
    """Lengths of Jacobi steps that together damp the eigenvalues from 1 / ratio to 1."""
    nodes = np.cos(np.pi * (np.arange(degree) + 0.5) / degree)
    return (2 / (1 + 1 / ratio + (1 - 1 / ratio) * nodes)).astype(np.float32)


# Coarse grids are cheap, so they are smoothed more.
_FINE_STEPS, _COARSE_STEPS = _chebyshev(2, 15), _chebyshev(6, 60)


class _Level:
    """One grid of the cycle, with those below it. Arrays are (time, flat map with its border)."""

    def __init__(self, shape: list[int], weight: np.ndarray, steps: np.ndarray) -> None:
        self.weight, self.steps, self.width = weight, steps, shape[2] + 2
        self.side, self.values = np.empty_like(weight), np.empty_like(weight)
        # Doubling the spacing divides L² by 16; restriction sums over two cells an axis.
        self.scale = np.float32(16 / 2 ** sum(size > 1 for size in shape))
        self.coarser = None
        if max(shape) > 1:
            times, rows, columns = halved = [(size + 1) // 2 for size in shape]
            coarse = np.empty((times, (rows + 2) * (columns + 2)), np.float32)
            descend(weight, weight, _NOTHING, self.width, self.values, coarse)
            self.coarser = _Level(halved, coarse * self.scale, _COARSE_STEPS)

    def cycle(self, inside: np.ndarray = _NOTHING, largest: np.ndarray = _NOTHING) -> float:
        """Roughly solve for ``side``. Symmetric and positive, as conjugate gradients need."""
        if (below := self.coarser) is None:
            self.values[:] = self.side[0, 4] / self.weight[0, 4]  # the middle of three by three
            return 0.0
        problem, back = (self.side, self.weight), self.steps[::-1].copy()
        descend(*problem, self.steps, self.width, self.values, below.side)
        below.cycle()
        rise = (below.values, self.scale, inside, self.values, largest)
        return ascend(*problem, back, self.width, *rise)


def penalised_grid(
    moisture: np.ndarray, smoothing: float, tile: tuple[slice, slice] | None = None
) -> np.ndarray:
    """The minimum for a (y, x, time) array, or for the ``tile`` of it that a margin surrounds.

    Pixels with no retrieval are solved only as far as the others need. All is NaN if there is no
    retrieval, or the solve does not converge.
    """
    own = tile or (slice(None), slice(None))
    watched = np.zeros((*moisture.shape[:2], 1), bool)
    watched[own] = ~np.isnan(np.fmax.reduce(moisture[own], axis=-1, keepdims=True))
    solved = np.full(moisture[own].shape, np.nan, np.float32)
    if not watched.any():
        return solved
    # The problem is the same along each axis. Maps are best if they fit the cache and fill it.
    order = (2, 0, 1) if watched.size > _SMALL_MAP else (0, 1, 2)
    given = moisture.transpose(order)
    watched = np.asarray(watched.transpose(order).any(axis=0))
    solution = np.empty((len(given), given.shape[1] + 2, given.shape[2] + 2), np.float32)
    for row in range(given.shape[1]):  # in strips, which stay in the cache
        solution[:, row + 1, 1:-1] = given[:, row]
    solution[:, [0, -1]] = solution[:, [1, -2]]
    solution[..., [0, -1]] = solution[..., [1, -2]]
    watched = np.pad(np.broadcast_to(watched, given.shape[1:]), 1).ravel()
    if _solve(solution.reshape(len(given), -1), given.shape, smoothing, watched, bool(tile)):
        inside = solution[:, 1:-1, 1:-1].transpose(np.argsort(order))[own]
        for row in range(len(solved)):
            solved[row] = inside[row]
    return solved


def _solve(
    solution: np.ndarray, shape: tuple[int, ...], smoothing: float, watched: np.ndarray, tiled: bool
) -> bool:
    """Turn flat maps of retrievals into the minimum. False if that does not converge."""
    missing, inside = np.isnan(solution), np.pad(np.ones(shape[1:], np.float32), 1).ravel()
    np.copyto(solution, np.nanmean(solution[missing.all(axis=1).argmin()]), where=missing)
    finest = _Level(list(shape), ~missing * np.float32(1 / smoothing), _FINE_STEPS)
    direction, rest, width = np.zeros_like(solution), finest.side, finest.width
    # With much smoothing, rounding shifts the mean. A second solve takes that out.
    retrievals = [solution.copy()] if smoothing > _MUCH else []
    for again in (None, *retrievals):
        turn(solution, _ZERO, finest.weight, _ZERO, width, inside, direction, rest)
        if again is not None:
            rest += finest.weight * (solution - again)
        np.negative(rest, out=rest)
        before = np.inf
        for step in range(_MOST_STEPS):
            energy = finest.cycle(inside, largest := np.zeros_like(inside))
            enough = _TILE_TOLERANCE if tiled and step >= _TILE_STEPS else _TOLERANCE
            if largest[watched].max() < enough:
                break
            error = image = finest.values
            kept, before = np.float32(energy / before), energy
            curvature = turn(error, kept, finest.weight, _ONE, width, inside, direction, image)
            move(np.float32(energy / curvature), direction, image, solution, rest)
        else:
            return False
    return True
