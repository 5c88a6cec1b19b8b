"""Turn a result that is computed in runs of time into blocks of pixels, by way of the disk.

In memory, a block would wait for every run, and so memory would grow with the record's length.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product

import dask.array
import numpy as np
import xarray as xr
import zarr

from smgrid.cube.blocks import block_tasks
from smgrid.cube.build import Build
from smgrid.cube.store import CODECS, open_group
from smgrid.parallel.tasks import run_tasks

# In the encoding of a result whose chunks cost much and depend on no others.
IN_RUNS = "smgrid_in_runs"


def comes_in_runs(variables: Mapping[str, xr.Variable]) -> bool:
    """Whether all have the same chunks, with time last and cut into runs of one length."""
    chunks = {(each.dims, each.chunks) for each in variables.values()}
    dims, sides = next(iter(chunks), ((), None))
    if len(chunks) != 1 or not sides or dims[-1] != "time":
        return False
    return len(set(sides[-1][:-1])) == 1 and sides[-1][-1] <= sides[-1][0]


def through_scratch(
    variables: Mapping[str, xr.Variable], blocks: Mapping[str, int], build: Build
) -> dict[str, xr.Variable]:
    """Compute the chunks that an earlier run has not, and give the variables lazily in blocks."""
    lazy, finished = [each.data for each in variables.values()], build.finished()
    *sides, runs = lazy[0].chunks
    group, parts = open_group(build.url("scratch/runs"), "a"), {}
    for index in np.ndindex(lazy[0].numblocks[:-1]):
        shape = [own[i] for own, i in zip(sides, index, strict=True)]
        parts[index] = [
            group.require_array(
                "-".join(map(str, (name, *index))),
                shape=(*shape, sum(runs)),
                chunks=(*map(min, shape, blocks.values()), runs[0]),
                dtype=each.dtype,
                compressors=CODECS,
            )
            for name, each in variables.items()
        ]
    writers = {
        index: partial(_write_run, build, unit, parts[index[:-1]], index[-1] * runs[0])
        for index in np.ndindex(lazy[0].numblocks)
        if (unit := "-".join(map(str, ("run", *index)))) not in finished
        or not _is_stored(parts[index[:-1]], index[-1], build)
    }
    run_tasks("Computing", block_tasks(lazy, writers))
    edges = [np.cumsum([0, *own]) for own in sides]
    return {
        name: each.copy(
            data=dask.array.from_array(
                _Parts({at: own[k] for at, own in parts.items()}, edges, each.shape, each.dtype),
                (*blocks.values(), -1),
                name=False,
                meta=np.empty((0,) * each.ndim, each.dtype),
                inline_array=True,
            )
        )
        for k, (name, each) in enumerate(variables.items())
    }


def _is_stored(arrays: list[zarr.Array], run: int, build: Build) -> bool:
    """A purge of scratch space can lose chunks, which would be read as zeros."""
    return all(
        build.has(f"scratch/runs/{array.path}/c/{'/'.join(map(str, (*index, run)))}")
        for array in arrays
        for index in np.ndindex(array.cdata_shape[:-1])
    )


def _write_run(
    build: Build, unit: str, arrays: list[zarr.Array], start: int, *runs: np.ndarray
) -> None:
    build.check_live()
    for array, values in zip(arrays, runs, strict=True):
        array.with_config({"write_empty_chunks": True})[..., start : start + values.shape[-1]] = (
            values
        )
    build.finish(unit)


@dataclass(frozen=True)
class _Parts:
    """Arrays that lie side by side, as one. Each has all of time."""

    arrays: dict[tuple[int, ...], zarr.Array]
    edges: list[np.ndarray]
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        spans = [range(size)[part] for size, part in zip(self.shape, key, strict=True)]
        values = np.empty([len(span) for span in spans], self.dtype)
        pieces = [
            [
                (i, slice(low - start, high - start), slice(low - span.start, high - span.start))
                for i, (start, stop) in enumerate(pairwise(edges))
                if (low := max(start, span.start)) < (high := min(stop, span.stop))
            ]
            for edges, span in zip(self.edges, spans, strict=False)
        ]
        for piece in product(*pieces):
            index, source, target = zip(*piece, strict=True)
            values[target] = self.arrays[index][(*source, key[-1])]
        return values
