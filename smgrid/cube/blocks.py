"""Blocks of pixels, each with all of time: mapping a kernel over them, and their Dask tasks."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any
from uuid import uuid4

import dask
import numpy as np
import xarray as xr
from dask.array import Array
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from distributed import Future

from smgrid.cube.schema import pixel_dims
from smgrid.parallel.tasks import run_tasks, task

_CHUNK_VALUES = 8_000_000  # 32 MB of float32
_MOST_CHUNKS = 16  # of one array, in one task
_BLOCKS_AT_ONCE = 1024  # whose sums are held before they are added up
_MOST_PIXELS = 4096  # so that a short record still makes several tasks


def block_shape(sizes: Mapping[Any, int], dims: tuple[str, ...]) -> dict[str, int]:
    """The block for a cube of these sizes: on a grid, a square whose side is a power of two."""
    pixels = max(1, min(_CHUNK_VALUES // sizes.get("time", 1), _MOST_PIXELS))
    side = 2 ** int(math.log2(pixels) / max(len(dims), 1))
    return {dim: min(side, sizes[dim]) for dim in dims}


def by_pixel(first: xr.DataArray, *others: xr.DataArray) -> list[xr.DataArray]:
    """The arrays for ``map_kernel``. If any is lazy, all get the same blocks of whole series.

    Coordinates are dropped, so that xarray's alignment loses no pixel. The caller must check that
    the arrays are for the same places.
    """
    arrays = [xr.DataArray(array.variable) for array in (first, *others)]
    lazy = [array for array in arrays if array.chunks is not None]
    if not lazy:
        return arrays
    dims = tuple(str(dim) for dim in first.dims if dim != "time")
    chunks = lazy[0].chunksizes
    blocks: Mapping = block_shape(first.sizes, dims)
    if len(chunks.get("time", ())) == 1 and all(dim in chunks for dim in dims):
        blocks = {dim: chunks[dim] for dim in dims}
    return [array.chunk({dim: blocks.get(dim, -1) for dim in array.dims}) for array in arrays]


def block_tasks(
    arrays: Sequence[Array], consumers: Mapping[tuple[int, ...], Callable[..., Any]]
) -> list[Delayed]:
    """Each consumer is called with its block of every array. Later axes must be one chunk."""
    graph = dict(HighLevelGraph.merge(*(array.dask for array in arrays)))
    name, parts = f"block-{uuid4().hex}", {}
    for index, consumer in consumers.items():
        chunks = [(array.name, *index, *[0] * (array.ndim - len(index))) for array in arrays]
        graph[key := (name, *index)] = (consumer, *chunks)
        parts[key] = cull(graph, [key])[0]
    # As one task, a block never moves between workers, and the scheduler has little to do.
    return [
        task(_compute_block, part, key) if alone else Delayed(key, part)
        for (key, part), alone in zip(parts.items(), _stand_alone([*parts.values()]), strict=True)
    ]


def _stand_alone(parts: list[dict]) -> list[bool]:
    """Whether each part takes a few chunks of each array, shares none, and needs no Dask future.

    What gives a tile its margin may be shared, and each tile then reads it again. Kept for the
    neighbours instead, it would take memory in proportion to the width of the grid.
    """
    users = Counter(key for part in parts for key in part)

    def stands_alone(part: dict) -> bool:
        names = {key: str(key[0] if isinstance(key, tuple) else key) for key in part}
        margins = [key for key, name in names.items() if name.startswith("overlap-")]
        repeatable = cull(part, margins)[0] if margins else {}
        most = _MOST_CHUNKS * (1 + len(margins))
        return max(Counter(names.values()).values()) <= most and not any(
            isinstance(value, Future)
            or (users[key] > (_MOST_CHUNKS if key in repeatable else 1) and not _is_constant(value))
            for key, value in part.items()
        )

    return [stands_alone(part) for part in parts]


def _is_constant(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.size == 1


def _compute_block(graph: dict, key: tuple) -> Any:
    return dask.get(graph, key)


def compute_maps(maps: xr.Dataset, dims: tuple[str, ...], label: str) -> xr.Dataset:
    """Compute ``maps`` by block. Each variable must be lazy, and have the pixel ``dims``."""
    return compute_maps_and_sums(maps, dims, label, lambda: np.zeros(0), [])[0]


def compute_maps_and_sums(
    maps: xr.Dataset,
    dims: tuple[str, ...],
    label: str,
    summing: Callable[..., np.ndarray],
    series: Sequence[xr.DataArray],
) -> tuple[xr.Dataset, np.ndarray]:
    """In the same pass, add up what ``summing`` gives for each block of the ``series``."""
    chunks = next(iter(maps.data_vars.values())).chunksizes
    ordered = maps.transpose(*dims, ...)
    lazy = [
        array.variable.transpose(*dims, ...)
        .chunk({dim: chunks[dim] if dim in dims else -1 for dim in array.dims})
        .data
        for array in (*ordered.values(), *series)
    ]
    indices, count = list(np.ndindex(lazy[0].numblocks[: len(dims)])), len(maps)
    tasks = block_tasks(lazy, dict.fromkeys(indices, partial(_parts, count, summing)))

    edges = [np.cumsum([0, *chunks[dim]]) for dim in dims]
    whole, total = [np.empty(array.shape, array.dtype) for array in lazy[:count]], np.zeros(())
    wave = _BLOCKS_AT_ONCE if series else len(tasks)
    for first in range(0, len(tasks), wave):
        results = run_tasks(label, tasks[first : first + wave])
        for index, (parts, sums) in zip(indices[first:], results, strict=False):
            region = tuple(slice(*edge[i : i + 2]) for edge, i in zip(edges, index, strict=True))
            for array, part in zip(whole, parts, strict=True):
                array[region] = part
            total = total + sums
    computed = ordered.copy(data=dict(zip(ordered.data_vars, whole, strict=True)))
    restored = {name: computed[name].transpose(*maps[name].dims) for name in maps}
    return computed.assign(restored), total


def _parts(count: int, summing: Callable, *parts: np.ndarray) -> tuple[tuple, np.ndarray]:
    return parts[:count], summing(*parts[count:])


def culled(cube: xr.Dataset) -> xr.Dataset:
    """A selection with only the tasks that it needs, so that it is small enough to send."""

    def own(data: Array) -> Array:
        graph = cull(dict(data.dask), list(flatten(data.__dask_keys__())))[0]
        return Array(graph, data.name, data.chunks, meta=data)

    return cube.copy(data={name: own(v.data) if v.chunks else v.data for name, v in cube.items()})


def in_blocks(cube: xr.Dataset) -> xr.Dataset:
    """Lazy, in blocks of pixels, so that the work shows progress and runs on any cluster."""
    if cube.chunks:
        return cube
    lazy = cube.chunk(block_shape(cube.sizes, pixel_dims(cube))).assign_coords(cube.coords)
    lazy.encoding = cube.encoding
    return lazy


_ABSENT = "__absent__"


def map_kernel(
    function: Callable,
    arrays: Sequence[xr.DataArray],
    outputs: Mapping[str, tuple],
    *,
    core: Sequence[str] = ("time",),
    sizes: Mapping[str, int] | None = None,
    **keywords: Any,
) -> dict[str, xr.DataArray]:
    """Call ``function(*blocks, **keywords)``, and name what it returns. Attributes are dropped.

    Each block ends with those ``core`` dimensions that its array has, and they must be whole
    in a chunk, as ``by_pixel`` makes them. An output is (dtype, *its last dimensions), and
    ``sizes`` has the lengths of new ones.

    A run resumes only if Dask gives its tasks the same names in any process. So ``function``
    and the keywords must be module-level Python functions and plain values, never numba functions.
    """
    results = xr.apply_ufunc(
        function,
        *arrays,
        kwargs=keywords,
        input_core_dims=[[dim for dim in (*core, _ABSENT) if dim in each.dims] for each in arrays],
        output_core_dims=[dims for _, *dims in outputs.values()],
        dask="parallelized",
        output_dtypes=[dtype for dtype, *_ in outputs.values()],
        dask_gufunc_kwargs={"output_sizes": dict(sizes or {})},
        keep_attrs=False,
    )
    return dict(zip(outputs, results if len(outputs) > 1 else [results], strict=True))


def timeless(values: xr.DataArray | None = None) -> xr.DataArray:
    """A map, or else NaN, to pass in place of a series. Its blocks have a single step."""
    return (xr.DataArray(np.float32(np.nan)) if values is None else values).expand_dims(_ABSENT)


def columns(table: xr.DataArray, names: Sequence[str]) -> dict[str, xr.DataArray]:
    """An output's last dimension, as a variable for each of ``names``."""
    return {name: table[..., i] for i, name in enumerate(names)}


def rows(values: np.ndarray, pixels: tuple[int, ...], length: int) -> np.ndarray:
    """As a float32 (pixel, length) array of the one layout that the kernels are compiled for."""
    if values.shape != (*pixels, length):
        values = np.broadcast_to(values, (*pixels, length))
    return np.require(values, np.float32, ["C", "W"]).reshape(-1, length)


def shaped(pixels: tuple[int, ...], *results: np.ndarray) -> tuple[np.ndarray, ...]:
    """Results that have a row for each pixel, back in the block's shape."""
    return tuple(result.reshape(pixels + result.shape[1:]) for result in results)
