"""Write a dataset to a Zarr store, one block of pixels at a time, in a way that can resume."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import xarray as xr
import zarr
from dask.tokenize import tokenize

from smgrid.core.errors import SmgridError, TransientError
from smgrid.core.paths import Location, check_target
from smgrid.cube.blocks import block_shape, block_tasks
from smgrid.cube.build import Build, building
from smgrid.cube.open import cube_or_none
from smgrid.cube.runs import IN_RUNS, comes_in_runs, through_scratch
from smgrid.cube.schema import check_storable, pixel_dims
from smgrid.cube.store import chunk_name, create_store, list_files, seal, writable
from smgrid.parallel.tasks import run_tasks

# In the encoding of a result that ``append`` found complete, after an interrupted run.
ALREADY_WRITTEN = "smgrid_already_written"
_LARGEST_CHUNK = 32_000_000  # values


def write_store(dataset: xr.Dataset, store: Location, *, overwrite: bool = False) -> None:
    """The work of the public ``write``, which describes it."""
    check_storable(dataset)
    check_target(store, overwrite)
    if ALREADY_WRITTEN in dataset.encoding and tokenize(dataset) == tokenize(cube_or_none(store)):
        return
    dims = pixel_dims(dataset)
    blocks, in_runs = _blocks(dataset, dims), IN_RUNS in dataset.encoding
    dataset = dataset.transpose(*dims, ..., "time", missing_dims="ignore")
    given = {
        str(name): array.variable
        for name, array in dataset.data_vars.items()
        if array.ndim
        and (dims or "time" in array.dims)
        and set(dims) <= set(array.dims)
        and array.dtype.kind in "fiu"
    }
    in_runs = in_runs and comes_in_runs(given)
    variables = {
        name: each if in_runs else each.chunk({dim: blocks.get(str(dim), -1) for dim in each.dims})
        for name, each in given.items()
    }
    # The rest is small or needs xarray's encoding, and is written with the metadata.
    template = dataset.drop_vars(variables).compute().assign(variables)[list(dataset.data_vars)]
    template = template.assign_coords(dataset.coords.to_dataset().compute().coords)

    with building(store, tokenize(template, blocks), overwrite) as build:
        if build is None:
            return
        if not build.finished():
            create_store(template, build.url("new"), blocks)
        try:
            if in_runs:
                variables = through_scratch(variables, blocks, build)
            _write_blocks(variables, blocks, build)
        except SmgridError as error:
            if not isinstance(error, TransientError):
                build.discard()  # the input is at fault, so resuming would fail again
            raise
        seal(build.url("new"), {})


def _blocks(dataset: xr.Dataset, dims: tuple[str, ...]) -> dict[str, int]:
    """The dataset's own blocks if they suit a store, which saves a rechunk."""
    for array in dataset.data_vars.values():
        chunks = array.chunksizes
        whole = "time" not in dataset.dims or len(chunks.get("time", ())) == 1
        if whole and all(dim in chunks for dim in dims):
            own = {dim: max(chunks[dim]) for dim in dims}
            if np.prod(list(own.values())) * dataset.sizes.get("time", 1) <= _LARGEST_CHUNK:
                return own
    return block_shape(dataset.sizes, dims)


def _write_blocks(
    variables: Mapping[str, xr.Variable], blocks: Mapping[str, int], build: Build
) -> None:
    if not variables:
        return
    stored = writable(build.url("new"))
    arrays = [stored[name] for name in variables]
    lazy = [variable.data for variable in variables.values()]
    finished = build.finished()
    files = list_files(build.filesystem, f"{build.folder}/new") if finished else {}
    writers = {
        index: partial(_write_block, build, unit, index, arrays)
        for index in np.ndindex(lazy[0].numblocks[: len(blocks)])
        if (unit := "-".join(map(str, ("block", *index)))) not in finished
        or not _is_stored(index, arrays, files)  # a crash or a purge can lose what was written
    }
    run_tasks("Computing and writing", block_tasks(lazy, writers))


def _is_stored(index: tuple[int, ...], arrays: list[zarr.Array], files: Mapping[str, dict]) -> bool:
    names = (chunk_name(array.path, _padded(index, array)) for array in arrays)
    return all(name in files and files[name]["size"] for name in names)


def _padded(index: tuple[int, ...], array: zarr.Array) -> tuple[int, ...]:
    return index + (0,) * (array.ndim - len(index))


def _write_block(
    build: Build,
    unit: str,
    index: tuple[int, ...],
    arrays: list[zarr.Array],
    *parts: np.ndarray,
) -> None:
    build.check_live()
    for array, values in zip(arrays, parts, strict=True):
        array.blocks[_padded(index, array)] = values
    build.finish(unit)
