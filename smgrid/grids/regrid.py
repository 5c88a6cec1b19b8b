"""Regridding onto a cylindrical grid, from another such grid or from a projected one."""

import math
from functools import lru_cache

import numpy as np
from scipy import sparse

from smgrid.grids import projections
from smgrid.grids.grid import Grid, cells_under
from smgrid.grids.projections import to_metres

_POINTS = 4_000_000  # for a whole target, unless that is under two across a source cell
_MOST_ACROSS = 16  # points across the smaller of the two cells


@lru_cache(maxsize=2)
def area_weights(source: Grid, target: Grid) -> sparse.csr_array:
    """The share of each target cell that each source cell covers, from points of equal area."""
    ratio = max(target.cell_metres / source.cell_metres, 1)
    across = np.clip(math.sqrt(_POINTS / target.size) / ratio, 2, _MOST_ACROSS)
    count = math.ceil(across * ratio)
    # With a ring of cells more, so that a fine cell on the edge gets all its points.
    ring = target.window(*(range(a.start - 1, a.stop + 1) for a in (target.rows, target.cols)))
    near = cells_under(ring & target.lattice, source)
    if not (near & target).size:
        return sparse.csr_array((target.size, source.size))
    y, x = near.equal_area_edges()
    corners = _indices(source, projections.lat_of(y), projections.lon_of(x))
    share = (np.arange(count) + 0.5) / count
    parts = []
    for index, own in enumerate(np.arange(near.size).reshape(near.shape)):
        row, col = (_between(each[index : index + 2], share) for each in corners)
        inside = (row >= 0) & (row < source.shape[0]) & (col >= 0) & (col < source.shape[1])
        out_of = row[inside].astype(np.int64) * source.shape[1] + col[inside].astype(np.int64)
        into = np.broadcast_to(own[:, None, None], inside.shape)[inside]
        pairs, points = np.unique(into * source.size + out_of, return_counts=True)
        parts.append((points / count**2, *np.divmod(pairs, source.size)))
    shares, into, out_of = map(np.concatenate, zip(*parts, strict=True))
    if ratio > 2:  # a fine cell catches few points, so they only share out its true area
        shares /= np.bincount(out_of, shares)[out_of] * _areas(*corners).ravel()[into]
    numbers = np.full(ring.shape, -1)
    numbers[1:-1, 1:-1] = np.arange(target.size).reshape(target.shape)
    into = numbers[near.within(ring)].ravel()[into]
    kept = into >= 0
    return sparse.csr_array((shares[kept], (into[kept], out_of[kept])), (target.size, source.size))


@lru_cache(maxsize=2)
def bilinear_weights(source: Grid, target: Grid) -> sparse.csr_array:
    """Constant beyond the outer centres."""
    sides = []
    for at, size in zip(_indices(source, target.lat, target.lon), source.shape, strict=True):
        position = np.clip(np.nan_to_num(at.ravel()) - 0.5, 0, size - 1)
        below = position.astype(int)
        share = position - below
        sides.append(((below, 1 - share), (np.minimum(below + 1, size - 1), share)))
    corners = [(a * b, r * source.shape[1] + c) for r, a in sides[0] for c, b in sides[1]]
    weights, out_of = map(np.concatenate, zip(*corners, strict=True))
    into = np.tile(np.arange(target.size), 4)
    return sparse.csr_array((weights, (into, out_of)), (target.size, source.size))


def _indices(source: Grid, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fractional rows and columns in the source's window, from its outer corner."""
    y, x = (np.where(np.isfinite(each), each, np.nan) for each in to_metres(source.crs, lat, lon))
    rows, cols = (y - source.y0) / source.dy, (x - source.x0) / source.dx
    return rows - source.rows.start, cols - source.cols.start


def _between(corners: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Points in each cell of a row, from its two lines of corners: a cell is small enough."""
    sides = corners[0][:, None] + (corners[1] - corners[0])[:, None] * share
    return sides[:-1, :, None] + (sides[1:] - sides[:-1])[:, :, None] * share


def _areas(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Of each quadrilateral between corners: half the cross product of its diagonals."""
    down, along = ((a[1:, 1:] - a[:-1, :-1], a[1:, :-1] - a[:-1, 1:]) for a in (rows, cols))
    return np.abs(down[0] * along[1] - down[1] * along[0]) / 2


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
        y, x = (
            (projections.y_of(y), projections.x_of(x))
            if target.in_degrees
            else (target.y, target.x)
        )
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
