"""Find the window of a lattice that has the cell centres of a file.

All files of one product get the same lattice, whatever their extent, their direction, their range
of longitude and the rounding of their centres.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import product

import numpy as np
import pyproj
from numpy.typing import ArrayLike

from smgrid.grids import projections
from smgrid.grids.grid import EASE, UNBOUNDED, Grid, degree_lattice

# Stretches of an axis: the lattice's number for the first cell, and the file's indices.
Runs = tuple[tuple[int, range], ...]
_DENOMINATORS = (1, 2, 4, 8, 10, 16, 20, 40, 60, 120, 360, 1200, 3600, 36_000)
_FLOAT32_DEGREES = 3e-5


class IrregularError(ValueError):
    """The centres are not those of evenly spaced cells."""


@dataclass(frozen=True, slots=True)
class Placement:
    grid: Grid
    rows: Runs
    cols: Runs

    def read(self, window: Grid, fetch: Callable[[slice, slice], np.ndarray]) -> np.ndarray:
        """A window of the grid, with NaN where the file has no cell.

        ``fetch`` gives floats for slices of the file's own y and x, which are its last two axes.
        """
        values = None
        for rows, cols in product(_pieces(self.rows, window.rows), _pieces(self.cols, window.cols)):
            block = fetch(rows[0], cols[0])[..., :: rows[1], :: cols[1]]
            if values is None:
                values = np.full((*block.shape[:-2], *window.shape), np.nan, block.dtype)
            values[..., rows[2], cols[2]] = block
        return fetch(slice(0, 1), slice(0, 1)) * _nothing(window) if values is None else values


def _nothing(window: Grid) -> np.ndarray:
    return np.full(window.shape, np.nan, np.float32)


def _pieces(runs: Runs, wanted: range) -> list[tuple[slice, int, slice]]:
    """The file's slice, its direction, and where it goes."""
    pieces = []
    for first, indices in runs:
        low = max(first, wanted.start)
        if part := indices[low - first : max(wanted.stop - first, 0)]:
            ends, at = sorted((part[0], part[-1])), low - wanted.start
            pieces.append((slice(ends[0], ends[1] + 1), part.step, slice(at, at + len(part))))
    return pieces


def place(
    y: ArrayLike,
    x: ArrayLike,
    crs: str = "",
    cell: float | None = None,
    height: float | None = None,
) -> Placement:
    """Centres in the file's own order: degrees, or the units of a projected ``crs``.

    ``cell`` is the size to assume along an axis that has one cell only. ``height`` takes its
    place for one row of degrees, if the cells are not square.
    """
    ys, xs = np.asarray(y, float).tobytes(), np.asarray(x, float).tobytes()
    return _place(ys, xs, crs, cell, height)


@lru_cache(maxsize=16)
def _place(ys: bytes, xs: bytes, crs: str, cell: float | None, height: float | None) -> Placement:
    y, x = np.frombuffer(ys), np.frombuffer(xs)
    if not (y.size and x.size and np.isfinite(y).all() and np.isfinite(x).all()):
        raise IrregularError("its coordinates are empty or have gaps")
    if crs and (system := pyproj.CRS(crs)).is_projected:
        on_ease = _on_ease(y, x) if _is_ease(system) else None
        return on_ease or _on(_projected_lattice(system, y, x, cell), y, x)
    if crs and pyproj.CRS(crs).is_derived:
        raise IrregularError("its pole is rotated")
    if np.abs(y).max() > 90.001 or np.abs(x).max() > 360.001:
        raise IrregularError("its coordinates are not degrees, and it names no projection")
    unwrapped = np.unwrap(x, period=360)
    x = (x + 180 + _FLOAT32_DEGREES) % 360 - 180 - _FLOAT32_DEGREES
    if cell is None and y.size == x.size == 1:
        raise IrregularError("it has one cell only, of unknown size")
    # One column of a product in degrees can lie on EASE-Grid 2.0 by chance, as 179.95° does.
    if (x.size > 1 or cell is None) and (
        on_ease := _on_ease(projections.y_of(y), projections.x_of(x))
    ):
        return on_ease
    dy, dx = _degree_step(y), _degree_step(unwrapped)
    dy, dx = dy or height or cell or dx, dx or cell or dy
    lattice = degree_lattice(dy, dx, _degree_phase(y + 90, dy), _degree_phase(x + 180, dx))
    return _on(lattice, y, x)


def _is_ease(system: pyproj.CRS) -> bool:
    """By where it puts a point, since files describe one projection in many ways."""
    forward = pyproj.Transformer.from_crs(system.geodetic_crs, system, always_xy=True)
    expected = (projections.x_of(100), projections.y_of([50])[0])
    return bool(np.allclose(forward.transform(100, 50), expected, rtol=0, atol=1))


def _on_ease(y: np.ndarray, x: np.ndarray) -> Placement | None:
    for lattice in EASE.values():
        spaced = x.size == 1 or abs(np.median(np.abs(np.diff(x))) / lattice.dx - 1) < 0.01
        found = lattice.positions(y, x) if spaced else None
        if found and (np.abs(np.diff(found[0])) == 1).all():
            return _on(lattice, y, x)
    return None


def _on(lattice: Grid, y: np.ndarray, x: np.ndarray) -> Placement:
    if (found := lattice.positions(y, x)) is None:
        raise IrregularError("its cells are not evenly spaced")
    rows, cols = _runs(found[0]), _runs(found[1])
    if len(rows) > 1 or len(cols) > 2:  # longitude may wrap round once
        raise IrregularError("its cells are not evenly spaced")
    spans = (range(int(axis.min()), int(axis.max()) + 1) for axis in found)
    return Placement(lattice.window(*spans), rows, cols)


def _runs(numbers: np.ndarray) -> Runs:
    cells, indices = np.unique(numbers, return_index=True)  # a file may have both 0° and 360°
    step = 1 if numbers.size == 1 or np.median(np.diff(numbers)) > 0 else -1
    breaks = np.flatnonzero((np.diff(cells) != 1) | (np.diff(indices) != step)) + 1
    return tuple(
        (int(own[0]), range(int(at[0]), int(at[-1]) + step, step))
        for own, at in zip(np.split(cells, breaks), np.split(indices, breaks), strict=True)
    )


def _spacing(centres: np.ndarray) -> float:
    """Zero for a single cell."""
    if centres.size > 1 and centres[0] == centres[-1]:
        raise IrregularError("its cells are not evenly spaced")
    return float(abs(centres[-1] - centres[0]) / max(centres.size - 1, 1))


def _rounding(centres: np.ndarray, step: float) -> float:
    """How far from the truth the centres may have been written."""
    for decimals in (2, 3, 4):
        error = 0.5 * 10.0**-decimals + _FLOAT32_DEGREES
        if error < step / 20 and np.abs(centres - centres.round(decimals)).max() < _FLOAT32_DEGREES:
            return error
    return min(_FLOAT32_DEGREES, step / 20)


def _degree_step(centres: np.ndarray) -> float:
    """The simplest fraction of a degree that fits."""
    if not (step := _spacing(centres)):
        return 0.0
    uneven = np.abs(centres - np.linspace(centres[0], centres[-1], centres.size)).max()
    rounded = uneven > _FLOAT32_DEGREES or centres.size < 3
    slack = 2 * (_rounding(centres, step) if rounded else min(_FLOAT32_DEGREES, step / 20))
    fractions = (Fraction(round(step * each), each) for each in _DENOMINATORS)
    fitting = (each for each in fractions if abs(each - step) * (centres.size - 1) <= slack)
    return float(next(fitting, step))


def _degree_phase(centres: np.ndarray, step: float) -> float:
    """The share of a cell by which the lattice begins before zero."""
    phase = float(np.angle(np.exp(2j * np.pi * (0.5 - centres / step)).mean()) / (2 * np.pi))
    half = round(phase * 2) / 2
    return (half if abs(phase - half) * step <= _rounding(centres, step) else round(phase, 3)) % 1


def _projected_lattice(crs: pyproj.CRS, y: np.ndarray, x: np.ndarray, cell: float | None) -> Grid:
    dy, dx = (float(f"{_spacing(axis):.10g}") for axis in (y, x))
    dy, dx = dy or cell or dx, dx or cell or dy
    if not dx:
        raise IrregularError("it has one cell only, of unknown size")
    top, left = (round((at / size - 0.5) % 1, 3) % 1 for at, size in ((y[0], dy), (x[0], dx)))
    method = crs.coordinate_operation.method_name if crs.coordinate_operation else crs.name
    mark = zlib.crc32(f"{crs.to_wkt()} {dy:.6g} {top} {left}".encode()) % 0x10000
    name = f"{dx * crs.axis_info[0].unit_conversion_factor:.6g} m {method} #{mark:04x}"
    origin = float(left * dx), float(top * dy)
    return Grid(name, False, *origin, dx, -dy, UNBOUNDED, UNBOUNDED, crs.to_wkt())
