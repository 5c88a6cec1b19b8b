"""Regridding onto a cylindrical grid: from another, with a sparse matrix for each axis."""

from functools import lru_cache

import numpy as np
from scipy import sparse

from smgrid.grids import _ease
from smgrid.grids._grid import Grid
from smgrid.grids._sampled import area_weights, bilinear_weights

_SLIVER = 1e-6  # an overlap of this share of a cell is rounding in the edges of nested grids


def conservative(field: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """Each target cell's area integral of a finite ``field``, over the cell's whole area.

    Area outside the source adds nothing. So the result for a mask is the share of each cell
    that is valid, and dividing by it gives a mean over the valid area.
    """
    return _apply(field, source, target, bilinear=False)


def resample(field: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """Average a finer field or interpolate a coarser one bilinearly, leaving out NaN cells.

    A target cell is NaN if no valid source cell overlaps it.
    """
    if source == target:
        return field
    valid = ~np.isnan(field)
    coarser = source.cell_metres > target.cell_metres
    covered = conservative(valid, source, target) > 0
    total = _apply(np.where(valid, field, 0), source, target, bilinear=coarser)
    weight = _apply(valid, source, target, bilinear=coarser)
    covered &= weight > 0
    return np.divide(total, weight, out=np.full(target.shape, np.nan), where=covered)


def majority(classes: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """The class that covers most of each target cell, the lowest in a tie; NaN if none does."""
    best, most = np.full(target.shape, np.nan), np.zeros(target.shape)
    for each in np.unique(classes[~np.isnan(classes)]):
        share = conservative(classes == each, source, target)
        larger = share > most + _SLIVER
        best[larger], most[larger] = each, share[larger]
    return best


def _apply(field: np.ndarray, source: Grid, target: Grid, *, bilinear: bool) -> np.ndarray:
    if source.crs:
        weights = (bilinear_weights if bilinear else area_weights)(source, target)
        return (weights @ field.ravel().astype(float)).reshape(target.shape)
    by_row, by_col = _weights(source, target, bilinear=bilinear)
    return by_row @ (by_col @ field.T.astype(float, order="C")).T


@lru_cache(maxsize=8)
def _weights(source: Grid, target: Grid, *, bilinear: bool) -> tuple[sparse.csr_array, ...]:
    if not bilinear:
        return tuple(map(_overlaps, source.equal_area_edges(), target.equal_area_edges()))
    # In the source's own units, in which its centres are evenly spaced.
    y, x = target.lat, target.lon
    if not source.in_degrees:
        y, x = (_ease.y_of(y), _ease.x_of(x)) if target.in_degrees else (target.y, target.x)
    rows, cols = (y - source.y[0]) / source.dy, (x - source.x[0]) / source.dx
    return tuple(map(_interpolation, (rows, cols), source.shape))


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


def _interpolation(positions: np.ndarray, size: int) -> sparse.csr_array:
    """Linear weights at fractional indices of the source, constant beyond its outer centres."""
    positions = np.clip(positions, 0, size - 1)
    below = positions.astype(int)
    share = positions - below
    where = (np.tile(np.arange(below.size), 2), np.r_[below, np.minimum(below + 1, size - 1)])
    return sparse.csr_array((np.r_[1 - share, share], where), (below.size, size))
