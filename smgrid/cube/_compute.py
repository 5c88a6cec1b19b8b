"""Compute maps block by block, with progress."""

import numpy as np
import xarray as xr

from smgrid.cube._block_tasks import block_tasks
from smgrid.parallel._tasks import run_tasks


def compute_maps(maps: xr.Dataset, dims: tuple[str, ...], label: str) -> xr.Dataset:
    """``maps`` in memory. Every variable is lazy and has the pixel dimensions ``dims``."""
    chunks = next(iter(maps.data_vars.values())).chunksizes
    blocks = {dim: chunks[dim] if dim in dims else -1 for dim in maps.dims}
    ordered = maps.transpose(*dims, ...)
    lazy = [
        array.variable.chunk({d: blocks[d] for d in array.dims}).data for array in ordered.values()
    ]
    indices = list(np.ndindex(lazy[0].numblocks[: len(dims)]))
    results = run_tasks(label, block_tasks(lazy, dict.fromkeys(indices, _parts)))

    edges = [np.cumsum([0, *chunks[dim]]) for dim in dims]
    whole = [np.empty(array.shape, array.dtype) for array in lazy]
    for index, parts in zip(indices, results, strict=True):
        region = tuple(slice(*edge[i : i + 2]) for edge, i in zip(edges, index, strict=True))
        for array, part in zip(whole, parts, strict=True):
            array[region] = part
    computed = ordered.copy(data=dict(zip(ordered.data_vars, whole, strict=True)))
    return computed.assign({name: computed[name].transpose(*maps[name].dims) for name in maps})


def _parts(*parts: np.ndarray) -> tuple[np.ndarray, ...]:
    return parts
