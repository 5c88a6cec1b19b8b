"""Area-weighted means over regions. Each block of the cube is read once, for all of its regions."""

from collections.abc import Sequence
from functools import partial
from operator import getitem
from typing import TYPE_CHECKING, Any

import dask.array
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.tokenize import tokenize

from smgrid.cube.blocks import block_shape, by_pixel, rows
from smgrid.methods.summaries.calendar_means import ROUNDING
from smgrid_kernels.means import sum_regions

if TYPE_CHECKING:
    from smgrid.grids.polygons import Footprint

# The numbers of the regions that reach a block; then for each of their cells, its region's place
# among those, its flat index in the block, and its weight.
Weights = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
# The numbers of the regions, and their sums: of values, of the weights that had values, and of
# the coverage.
Sums = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def over_regions(
    array: xr.DataArray,
    coverage: xr.DataArray | None,
    least: float | None,
    footprints: Sequence["Footprint"],
    dims: tuple[str, ...],
) -> tuple[xr.DataArray, xr.DataArray]:
    """Each region's mean and coverage. ``coverage`` is that of the cells, if it is known."""
    given = [array] if coverage is None else [array, coverage]
    if "time" not in array.dims:
        maps = [each.expand_dims("time") for each in given]
        mean, covered = over_regions(maps[0], (*maps, None)[1], least, footprints, dims)
        return mean.isel(time=0), covered.isel(time=0)
    arrays = [each.data for each in by_pixel(*(each.transpose(*dims, "time") for each in given))]
    if isinstance(arrays[0], dask.array.Array):
        both = _lazily(arrays, least, footprints)
    else:
        weights = _by_block(footprints, [(size,) for size in arrays[0].shape[:-1]])
        parts = [_sum_block(each, *arrays) for each in weights.values()]
        both = _finish(range(len(footprints)), array.sizes["time"], least, *parts)
    mean, covered = (xr.DataArray(each, dims=("location", "time")) for each in both)
    return mean, covered


def _lazily(
    arrays: list[Any], least: float | None, footprints: Sequence["Footprint"]
) -> Sequence[Any]:
    """A task sums each block that a region reaches, and another finishes each run of regions."""
    weights = _by_block(footprints, arrays[0].chunks[:-1])
    count, steps = len(footprints), arrays[0].shape[-1]
    token = tokenize(arrays, weights, count, least)
    graph: dict[Any, Any] = {
        (f"sum-regions-{token}", *index): (
            partial(_sum_block, own),
            *((each.name, *index, 0) for each in arrays),
        )
        for index, own in weights.items()
    }
    size = block_shape({"location": count, "time": steps}, ("location",))["location"]
    runs = [range(first, min(first + size, count)) for first in range(0, count, size)]
    needed: list[list[tuple]] = [[] for _ in runs]
    for key, own in zip(graph, weights.values(), strict=True):
        for number in np.unique(own[0] // size):
            needed[number].append(key)
    names = f"region-means-{token}", f"region-coverage-{token}"
    for number, run in enumerate(runs):
        key = f"finish-regions-{token}", number
        graph[key] = partial(_finish, run, steps, least), *needed[number]
        graph |= {(name, number, 0): (getitem, key, i) for i, name in enumerate(names)}
    chunks = tuple(map(len, runs)), (steps,)
    return [
        dask.array.Array(HighLevelGraph.from_collections(name, graph, arrays), name, chunks, "f4")
        for name in names
    ]


def _by_block(
    footprints: Sequence["Footprint"], chunks: Sequence[tuple[int, ...]]
) -> dict[tuple[int, ...], Weights]:
    regions = np.repeat(np.arange(len(footprints)), [each.cells.size for each in footprints])
    weights = np.concatenate([each.weights for each in footprints])
    cells = np.concatenate([each.cells for each in footprints])
    blocks, within = np.zeros_like(cells), np.zeros_like(cells)
    for at, sizes in zip(np.unravel_index(cells, tuple(map(sum, chunks))), chunks, strict=True):
        starts = np.cumsum([0, *sizes])
        block = np.searchsorted(starts, at, "right") - 1
        blocks = blocks * len(sizes) + block
        within = within * np.take(sizes, block) + at - starts[block]
    order = np.argsort(blocks, kind="stable")
    numbers, firsts = np.unique(blocks[order], return_index=True)
    found = {}
    for number, own in zip(numbers, np.split(order, firsts[1:]), strict=True):
        index = tuple(map(int, np.unravel_index(number, tuple(map(len, chunks)))))
        present, places = np.unique(regions[own], return_inverse=True)
        found[index] = present, places, within[own], weights[own]
    return found


def _sum_block(weights: Weights, values: np.ndarray, coverage: np.ndarray | None = None) -> Sums:
    regions, *entries = (np.require(each, requirements=["C", "W"]) for each in weights)
    pixels, steps = values.shape[:-1], values.shape[-1]

    def summed(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums, known = (np.zeros((regions.size, steps)) for _ in range(2))
        sum_regions(rows(series, pixels, steps), *entries, sums, known)
        return sums, known

    sums, known = summed(values)
    if (known == known[:, :1]).all():  # as for a filled product; these wait in memory
        known = known[:, :1].copy()
    if coverage is None:
        return regions, sums, known, known
    return regions, sums, known, summed(np.where(np.isnan(values), np.nan, coverage))[0]


def _finish(
    run: range, steps: int, least: float | None, *parts: Sums
) -> tuple[np.ndarray, np.ndarray]:
    sums, known, covered = totals = np.zeros((3, len(run), steps))
    for regions, *own in parts:
        for row in range(*np.searchsorted(regions, [run.start, run.stop])):
            for total, part in zip(totals, own, strict=True):
                total[regions[row] - run.start] += part[row]
    enough = (known > 0) & (covered >= (least or 0) - ROUNDING)
    means = np.divide(sums, known, out=np.full(sums.shape, np.nan, np.float32), where=enough)
    return means, np.where(covered > 1 - ROUNDING, 1, covered.astype(np.float32))
