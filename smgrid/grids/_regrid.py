"""Regridding between cylindrical grids, with one sparse matrix of weights for each axis."""

from functools import lru_cache

import numpy as np
from scipy import sparse

from smgrid.grids._grid import Grid

_SLIVER = 1e-6  # an overlap of this share of a cell is rounding in the edges of nested grids


def conservative(field: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """Each target cell's area integral of a finite ``field``, over the cell's whole area.

    Area outside the source adds nothing. So the result for a mask is the share of each cell
    that is valid, and dividing by it gives a mean over the valid area.
    """
    return _apply(_weights(source, target, bilinear=False), field)


def resample(field: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """Average a finer field or interpolate a coarser one bilinearly, leaving out NaN cells.

    A target cell is NaN if no valid source cell overlaps it.
    """
    if source == target:
        return field
    valid = ~np.isnan(field)
    weights = _weights(source, target, bilinear=source.dx > target.dx)
    covered = conservative(valid, source, target) > 0
    total, weight = _apply(weights, np.where(valid, field, 0)), _apply(weights, valid)
    return np.divide(total, weight, out=np.full(target.shape, np.nan), where=covered)


def _apply(weights: tuple[sparse.csr_array, ...], field: np.ndarray) -> np.ndarray:
    by_row, by_col = weights
    return by_row @ (by_col @ field.T.astype(float, order="C")).T


@lru_cache(maxsize=8)
def _weights(source: Grid, target: Grid, *, bilinear: bool) -> tuple[sparse.csr_array, ...]:
    along = _interpolation if bilinear else _overlaps
    return tuple(map(along, source.equal_area_edges(), target.equal_area_edges()))


def _overlaps(source: np.ndarray, target: np.ndarray) -> sparse.csr_array:
    """The share of each target interval that each source interval covers."""
    cuts = np.union1d(source, target)
    middles, lengths = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
    into, out_of = np.digitize(middles, target) - 1, np.digitize(middles, source) - 1
    shape = (target.size - 1, source.size - 1)
    both = (into >= 0) & (into < shape[0]) & (out_of >= 0) & (out_of < shape[1])
    into, out_of = into[both], out_of[both]
    shares = lengths[both] / np.abs(np.diff(target))[into]
    real = shares > _SLIVER
    return sparse.csr_array((shares[real], (into[real], out_of[real])), shape)


def _interpolation(source: np.ndarray, target: np.ndarray) -> sparse.csr_array:
    """Linear weights between evenly spaced source centres, constant beyond the outer ones."""
    last = source.size - 2
    centres = (target[1:] + target[:-1]) / 2
    position = np.clip((centres - source[0]) / (source[1] - source[0]) - 0.5, 0, last)
    below = position.astype(int)
    share = position - below
    where = (np.tile(np.arange(centres.size), 2), np.r_[below, np.minimum(below + 1, last)])
    return sparse.csr_array((np.r_[1 - share, share], where), (centres.size, last + 1))
