"""From maps to series in bounded memory, by way of a scratch store.

Slab tasks write a run of slots for the whole grid. Tile tasks then read all of time for a few
blocks of pixels, and write the cube's chunks. A scratch chunk is one slab of one tile, so no
two tasks share a chunk on either side.
"""

import math
from dataclasses import dataclass

import dask.array
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec

from smgrid._tasks import run_tasks, task
from smgrid.cube import _zarr
from smgrid.cube._blocks import block_shape
from smgrid.cube._build import Build
from smgrid.cube._earlier import Earlier
from smgrid.cube._gather import GATHER
from smgrid.cube._ledger import GROUP
from smgrid.cube._plan import COVERAGES, Layout, Settings, Slab
from smgrid.cube._tile import EarlierTile, set_partial_aside
from smgrid.grids._coordinates import GRID_MAPPING, coordinates
from smgrid.readers._image import GranuleError
from smgrid.readers._load import Loader, refuse
from smgrid.readers._variables import attributes_of

_TILE_VALUES = 50_000_000  # 200 MB of float32
_PARTIAL_SLOTS = 16
_SCRATCH_CODEC = BloscCodec(cname="lz4", clevel=1, shuffle="noshuffle")


@dataclass(frozen=True)
class _Job:
    build: Build
    layout: Layout
    settings: Settings
    scratch: dict[str, zarr.Array]
    earlier_url: str | None
    earlier_numbers: range
    earlier_variables: tuple[str, ...]


def fill_cube(
    build: Build,
    layout: Layout,
    slabs: list[Slab],
    settings: Settings,
    skip_bad: bool,
    earlier: Earlier | None,
) -> list[dict]:
    """Write the cube's values, but for the units already done; return each unit's tallies."""
    sizes = dict(zip(("y", "x", "time"), (*layout.grid.shape, len(layout.numbers)), strict=True))
    blocks = block_shape(sizes, ("y", "x"))
    tile = _tile_shape(sizes, blocks)
    finished = build.finished()
    if not finished:
        _create_scratch(build, layout, tile)
        _zarr.create(_template(layout, settings, sizes, blocks), build.url("new"), blocks)
        _create_partial_totals(build, layout, tile)
    group = zarr.open_group(build.url("scratch/maps"), mode="r+")
    held = (earlier.url, earlier.numbers, (*earlier.contents,)) if earlier else (None, range(0), ())
    job = _Job(build, layout, settings, dict(group.arrays()), *held)

    units = {f"{slab.variable}-{slab.numbers.start}": slab for slab in slabs}
    tasks = [
        task(_write_slab, job, unit, slab, skip_bad)
        for unit, slab in units.items()
        if unit not in finished
    ]
    run_tasks("Reading granules", tasks)

    corners = [(y, x) for y in range(0, sizes["y"], tile[0]) for x in range(0, sizes["x"], tile[1])]
    tiles = {f"tile-{y}-{x}": (slice(y, y + tile[0]), slice(x, x + tile[1])) for y, x in corners}
    tasks = [task(_write_tile, job, unit, tiles[unit]) for unit in tiles if unit not in finished]
    run_tasks("Writing the cube", tasks)
    return [build.result(unit) for unit in (*units, *tiles)]


def _tile_shape(sizes: dict[str, int], blocks: dict[str, int]) -> tuple[int, int]:
    """Whole blocks: part of a row of them, or several rows."""
    count = max(1, _TILE_VALUES // (blocks["y"] * blocks["x"] * sizes["time"]))
    in_row, rows = math.ceil(sizes["x"] / blocks["x"]), math.ceil(sizes["y"] / blocks["y"])
    across = math.ceil(in_row / math.ceil(in_row / count))
    down = max(1, min(count // in_row, rows // 4))  # leave several tasks
    return down * blocks["y"], across * blocks["x"]


def _dtypes(layout: Layout) -> dict[str, type]:
    names = [n for v, c in layout.contents.items() for n in (c.basis, v, *c.extras) if n]
    names += layout.maps
    return {name: np.uint16 if name == "retrieval_count" else np.float32 for name in names}


def _create_scratch(build: Build, layout: Layout, tile: tuple[int, int]) -> None:
    group = zarr.open_group(build.url("scratch/maps"), mode="w")
    for name, dtype in _dtypes(layout).items():
        steps, slab = len(layout.numbers), layout.slab_slots
        if name in layout.maps:  # one from each slab, if it comes with the retrievals
            steps, slab = 1 if name in layout.contents else math.ceil(steps / slab), 1
        group.create_array(
            name,
            shape=(steps, *layout.grid.shape),
            chunks=(slab, *map(min, tile, layout.grid.shape)),
            dtype=dtype,
            fill_value=0 if name in ("retrieval_count", *COVERAGES.values()) else np.nan,
            compressors=_SCRATCH_CODEC,
        )


def _create_partial_totals(build: Build, layout: Layout, tile: tuple[int, int]) -> None:
    group = zarr.open_group(build.url("new"), path=GROUP, mode="w")
    for name in COVERAGES.keys() & layout.contents.keys():
        group.create_array(
            f"{name}_partial",
            shape=(len(layout.numbers), *layout.grid.shape),
            chunks=(_PARTIAL_SLOTS, *map(min, tile, layout.grid.shape)),
            dtype=np.float32,
            fill_value=np.nan,
            compressors=_zarr.CODEC,
            dimension_names=("time", "y", "x"),
        )


def _template(
    layout: Layout, settings: Settings, sizes: dict[str, int], blocks: dict[str, int]
) -> xr.Dataset:
    variables = {}
    for name, dtype in _dtypes(layout).items():
        dims = ("y", "x") if name in layout.maps else ("y", "x", "time")
        empty = dask.array.empty([sizes[dim] for dim in dims], dtype=dtype, chunks=-1)
        units = layout.contents[name].units if name in layout.contents else ""
        variables[name] = (dims, empty, attributes_of(name, units) | {"grid_mapping": GRID_MAPPING})
    time = ("time", settings.slots.times(layout.numbers), {"standard_name": "time", "axis": "T"})
    return xr.Dataset(variables, coordinates(layout.grid) | {"time": time})


def _write_slab(job: _Job, unit: str, slab: Slab, skip_bad: bool) -> None:
    bad: list[GranuleError] = []
    gather = GATHER[job.layout.contents[slab.variable].timing]
    with Loader(slab.window, bad.append if skip_bad else refuse) as loader:
        arrays, tallies = gather(slab, job.layout, job.settings, loader)
    job.build.check_live()
    first = slab.numbers.start - job.layout.numbers.start
    for name, maps in arrays.items():
        start = first // job.layout.slab_slots if name in job.layout.maps else first
        job.scratch[name][start : start + len(maps)] = maps
    job.build.finish(unit, tallies | {"skipped": {error.path: error.reason for error in bad}})


def _write_tile(job: _Job, unit: str, where: tuple[slice, slice]) -> None:
    url = job.build.url("new")
    cube = dict(zarr.open_group(url, mode="r+", use_consolidated=False).arrays())
    first = job.earlier_numbers.start - job.layout.numbers.start
    slots, old = slice(first, first + len(job.earlier_numbers)), job.earlier_url
    arrays = dict(zarr.open_group(old, mode="r", use_consolidated=False).arrays()) if old else {}
    earlier = EarlierTile(arrays, old or "", where, slots)

    def maps(name: str) -> np.ndarray:
        return np.asarray(job.scratch[name][(slice(None), *where)])

    tallies: dict[str, int] = {}
    for variable, content in job.layout.contents.items():
        if not (basis := content.basis):  # an ancillary map: what the cube held stays
            static = content.timing == "static"
            values = maps(variable)[0] if static else _time_last(maps(variable))
            if variable in job.earlier_variables:
                held = earlier.read(variable)
                np.copyto(values if static else values[..., slots], held, where=~np.isnan(held))
            cube[variable][where] = values
            continue
        weights = total = _time_last(maps(basis))
        if basis in arrays:
            own, total = earlier.read(basis), weights.copy()
            total[..., slots] += own
            if variable in COVERAGES:
                np.minimum(total, 1, out=total)
        for name in (variable, *content.extras):
            values = _time_last(maps(name))
            if basis in arrays:
                earlier.merge(name, values, weights, own)
            if variable in COVERAGES:
                tallies |= set_partial_aside(url, name, where, values, total)
            cube[name][where] = values
        cube[basis][where] = total
    if job.layout.derives_porosity:
        before = earlier.read("porosity") if "porosity" in arrays else np.nan
        cube["porosity"][where] = np.fmax(np.fmax.reduce(maps("porosity")), before)
    job.build.finish(unit, tallies)


def _time_last(maps: np.ndarray) -> np.ndarray:
    """Transpose in pieces that stay in cache, which is several times as fast as all at once."""
    series = np.empty((*maps.shape[1:], len(maps)), maps.dtype)
    for row in range(maps.shape[1]):
        for first in range(0, len(maps), 256):
            series[row, :, first : first + 256] = maps[first : first + 256, row].T
    return series
