"""Turn maps into series in bounded memory, by way of scratch objects.

Arrays are (y, x, time). A total that granules cover too little of is NaN in the cube. It is kept
beside the ledger, on (time, y, x), so that later granules can complete it.

Slab tasks write a run of slots for the whole grid. Tile tasks then read all of time for a few
blocks of pixels, and write the cube's chunks. Each object and chunk has one writer.
"""

from collections import defaultdict
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import product
from typing import Literal, NamedTuple

import dask.array
import numpy as np
import xarray as xr
import zarr
from dask.delayed import Delayed

from smgrid.core.variables import attributes_of
from smgrid.cube.build import Build
from smgrid.cube.schema import LEDGER_GROUP
from smgrid.cube.store import (
    CODECS,
    chunk_name,
    create_store,
    list_files,
    open_array,
    open_group,
    writable,
)
from smgrid.grids.grid import GRID_MAPPING, coordinates
from smgrid.grids.slots import MIN_COVERAGE
from smgrid.ingestion import scratch
from smgrid.ingestion.append import Earlier
from smgrid.ingestion.gather import GATHER
from smgrid.ingestion.plan import COVERAGES, Layout, Settings, Slab
from smgrid.ingestion.revision import Revision
from smgrid.ingestion.scratch import (
    MERGED,
    SLABS,
    Merge,
    Region,
    Route,
    Stack,
    slab_number,
    stacks_of,
)
from smgrid.parallel.tasks import run_tasks, task
from smgrid.readers.load import Loader
from smgrid.readers.problems import GranuleError, refuse

_PARTIAL_SLOTS = 16
_RECORDS_AT_ONCE = 32


@dataclass(frozen=True)
class _EarlierTile:
    """The same pixels in the cube that is appended to."""

    arrays: dict[str, zarr.Array]
    url: str
    where: Region
    slots: slice  # its place on the new time axis

    def read(self, name: str) -> np.ndarray:
        return np.asarray(self.arrays[name][self.where])

    def merge(
        self,
        name: str,
        values: np.ndarray,
        weights: np.ndarray,
        own: np.ndarray,
        cleared: np.ndarray,
    ) -> None:
        """Make ``values`` the mean of both cubes'; ``own`` is the earlier cube's weights."""
        old, new, weights = self.read(name), values[..., self.slots], weights[..., self.slots]
        old[..., cleared] = np.nan
        if own.dtype.kind == "f" and (slots := _slots_with(partial := _partial(own))).size:
            kept = np.asarray(_partial_totals(self.url, name, "r").oindex[(slots, *self.where)])
            old[..., slots] = np.where(
                partial[..., slots], kept.transpose(1, 2, 0), old[..., slots]
            )
        absent = np.isnan(new)
        both = ~(absent | np.isnan(old))
        first, second = own[both].astype(np.float32), weights[both].astype(np.float32)
        new[both] = (old[both] * first + new[both] * second) / (first + second)
        np.copyto(new, old, where=absent)


def _partial_totals(url: str, name: str, mode: Literal["r", "r+"]) -> zarr.Array:
    return open_array(url, f"{LEDGER_GROUP}/{name}_partial", mode)


def _set_partial_aside(
    url: str, name: str, where: Region, values: np.ndarray, coverage: np.ndarray
) -> dict[str, int]:
    """Blank the values with too little coverage; count them, and the others."""
    partial = _partial(coverage)
    if (slots := _slots_with(partial)).size:
        kept = np.where(partial[..., slots], values[..., slots], np.float32(np.nan))
        _partial_totals(url, name, "r+").oindex[(slots, *where)] = kept.transpose(2, 0, 1)
        values[partial] = np.nan
    count = int(np.count_nonzero(partial))
    return {f"{name}_partial": count, f"{name}_known": int(np.count_nonzero(coverage > 0)) - count}


def _partial(coverage: np.ndarray) -> np.ndarray:
    return (coverage > 0) & (coverage < np.float32(MIN_COVERAGE))


def _slots_with(mask: np.ndarray) -> np.ndarray:
    return np.flatnonzero(mask.any(axis=(0, 1)))


@dataclass(frozen=True)
class _Job:
    build: Build
    layout: Layout
    settings: Settings
    route: Route
    earlier_url: str | None = None
    earlier_numbers: range = range(0)
    earlier_variables: tuple[str, ...] = ()
    cleared: Mapping[str, np.ndarray] = field(default_factory=dict)  # indices of earlier slots
    keeps_porosity: bool = True


class Passes(NamedTuple):
    """The tasks that are left. Slabs and tiles are by unit."""

    slabs: dict[str, Delayed]
    merges: list[Delayed]
    tiles: dict[str, Delayed]


def fill_cube(
    build: Build,
    layout: Layout,
    slabs: list[Slab],
    settings: Settings,
    skip_bad: bool,
    earlier: Earlier | None,
    revisions: Mapping[str, Revision],
) -> list[dict]:
    """Write the cube's values, but for the units already done; return each unit's tallies."""
    route = Route.of(layout)
    job = _Job(build, layout, settings, route)
    if earlier:
        first = earlier.numbers.start
        cleared = {v: np.array([*each.cleared], int) - first for v, each in revisions.items()}
        renewed = any(each.whole and layout.contents[v].porosity for v, each in revisions.items())
        held = earlier.url, earlier.numbers, tuple(earlier.contents)
        job = _Job(build, layout, settings, route, *held, cleared, not renewed)
    if not (tallies := _recorded(build)):
        create_store(_template(layout, settings), build.url("new"), route.blocks)
        _create_partial_totals(build, layout, route.tile)

    def run(label: str, tasks: dict[str, Delayed]) -> None:
        tallies.update(zip(tasks, run_tasks(label, list(tasks.values())), strict=True))

    passes = _passes(job, slabs, skip_bad, set(tallies))
    run("Reading granules", passes.slabs)
    if route.run > 1:
        run_tasks("Merging maps", passes.merges)
        build.remove(f"scratch/{SLABS}")
    run("Writing the cube", passes.tiles)
    return [tallies[unit] for unit in (*map(_slab_unit, slabs), *map(_tile_unit, route.tiles))]


def _recorded(build: Build) -> dict[str, dict]:
    """The tallies of the units that an earlier run finished."""

    def tally(unit: str) -> dict | None:
        try:
            return build.result(unit)
        except ValueError:  # a damaged record, so the unit is done again
            return None

    units = list(build.finished())
    with ThreadPoolExecutor(_RECORDS_AT_ONCE) as pool:
        found = dict(zip(units, pool.map(tally, units), strict=True))
    return {unit: each for unit, each in found.items() if each is not None}


def _passes(job: _Job, slabs: list[Slab], skip_bad: bool, finished: set[str]) -> Passes:
    """The tasks, planned from the last pass back, so that only what is needed is made again."""
    layout, route = job.layout, job.route
    held = scratch.held(job.build, SLABS) | scratch.held(job.build, MERGED)
    numbers = defaultdict(list)
    for slab in slabs:
        numbers[slab.variable].append(slab_number(layout, slab))
    stacks = {variable: stacks_of(layout, variable) for variable in numbers}
    runs = {stack: route.runs(numbers[v]) for v, own in stacks.items() for stack in own}

    tiles = _tiles_left(job, finished)
    reads = [
        Merge(stack, first, members, band)
        for band in sorted({route.band_of(where) for where in tiles})
        for stack, own in runs.items()
        for first, members in own.items()
    ]
    merges = []
    if route.run > 1:
        reads = merges = [m for m in reads if m.key not in held or m.unit not in finished]
    lacking = {(read.stack, number) for read in reads for number in read.slabs}
    lacking = {(stack, n) for stack, n in lacking if stack.slab_key(n) not in held}
    slabs = [
        slab
        for slab in slabs
        if _slab_unit(slab) not in finished
        or any((stack, slab_number(layout, slab)) in lacking for stack in stacks[slab.variable])
    ]
    starts = {stack.name: tuple(own) for stack, own in runs.items()}
    return Passes(
        {_slab_unit(slab): task(_write_slab, job, slab, skip_bad) for slab in slabs},
        [task(_merge_slabs, job.build, route, merge) for merge in merges],
        {_tile_unit(where): task(_write_tile, job, starts, where) for where in tiles},
    )


def _tiles_left(job: _Job, finished: set[str]) -> list[Region]:
    """The tiles that are not done, or whose chunks were lost in a crash or a purge."""
    build, layout, blocks = job.build, job.layout, job.route.blocks.values()
    files = list_files(build.filesystem, f"{build.folder}/new") if finished else {}
    axes = {name: () if name in layout.maps else (0,) for name in _stacks(layout)}

    def is_stored(where: Region) -> bool:
        sides = zip(where, blocks, strict=True)
        indices = product(*(range(side.start // n, -(-side.stop // n)) for side, n in sides))
        names = (chunk_name(name, at + axes[name]) for at in indices for name in axes)
        return all(name in files and files[name]["size"] for name in names)

    return [at for at in job.route.tiles if _tile_unit(at) not in finished or not is_stored(at)]


def _slab_unit(slab: Slab) -> str:
    return f"{slab.variable}-{slab.numbers.start}"


def _tile_unit(where: Region) -> str:
    return f"tile-{where[0].start}-{where[1].start}"


def _stacks(layout: Layout) -> dict[str, Stack]:
    """By name, in the order of the cube's variables."""
    stacks = {stack.name: stack for v in layout.contents for stack in stacks_of(layout, v)}
    if layout.derives_porosity:
        stacks["porosity"] = stacks.pop("porosity", Stack("porosity", 1, 1))
    return stacks


def _create_partial_totals(build: Build, layout: Layout, tile: tuple[int, int]) -> None:
    group = open_group(build.url("new"), "w", LEDGER_GROUP)
    for name in COVERAGES.keys() & layout.contents.keys():
        group.create_array(
            f"{name}_partial",
            shape=(len(layout.numbers), *layout.grid.shape),
            chunks=(_PARTIAL_SLOTS, *map(min, tile, layout.grid.shape)),
            dtype=np.float32,
            fill_value=np.nan,
            compressors=CODECS,
            dimension_names=("time", "y", "x"),
        )


def _template(layout: Layout, settings: Settings) -> xr.Dataset:
    sizes = dict(zip(("y", "x", "time"), (*layout.grid.shape, len(layout.numbers)), strict=True))
    variables = {}
    for name, stack in _stacks(layout).items():
        dims = ("y", "x") if name in layout.maps else ("y", "x", "time")
        empty = dask.array.empty([sizes[dim] for dim in dims], dtype=stack.dtype, chunks=-1)
        units = layout.contents[name].units if name in layout.contents else ""
        variables[name] = (dims, empty, attributes_of(name, units) | {"grid_mapping": GRID_MAPPING})
    time = ("time", settings.slots.times(layout.numbers), {"standard_name": "time", "axis": "T"})
    return xr.Dataset(variables, coordinates(layout.grid) | {"time": time})


def _write_slab(job: _Job, slab: Slab, skip_bad: bool) -> dict:
    bad: list[GranuleError] = []
    gather = GATHER[job.layout.contents[slab.variable].timing]
    with Loader(slab.window, bad.append if skip_bad else refuse) as loader:
        arrays, tallies = gather(slab, job.layout, job.settings, loader)
    for stack in stacks_of(job.layout, slab.variable):
        job.route.write_slab(job.build, stack, slab_number(job.layout, slab), arrays[stack.name])
    tallies |= {"skipped": {error.path: error.reason for error in bad}}
    job.build.finish(_slab_unit(slab), tallies)
    return tallies


def _merge_slabs(build: Build, route: Route, merge: Merge) -> None:
    route.merge(build, merge)
    build.finish(merge.unit, {})


def _write_tile(job: _Job, runs: dict[str, tuple[int, ...]], where: Region) -> dict:
    job.build.check_live()
    url, stacks = job.build.url("new"), _stacks(job.layout)
    cube = writable(url)
    first = job.earlier_numbers.start - job.layout.numbers.start
    slots, old = slice(first, first + len(job.earlier_numbers)), job.earlier_url
    arrays = dict(open_group(old).arrays()) if old else {}
    earlier = _EarlierTile(arrays, old or "", where, slots)

    def maps(name: str) -> np.ndarray:
        return job.route.read_tile(job.build, stacks[name], runs.get(name, ()), where)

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
            cleared = job.cleared.get(variable, np.empty(0, int))
            if variable not in COVERAGES:
                tallies["withdrawn"] = int(own[..., cleared].sum())
            own[..., cleared] = 0
            total[..., slots] += own
            if variable in COVERAGES:
                np.minimum(total, 1, out=total)
        for name in (variable, *content.extras):
            values = _time_last(maps(name))
            if basis in arrays:
                earlier.merge(name, values, weights, own, cleared)
            if variable in COVERAGES:
                tallies |= _set_partial_aside(url, name, where, values, total)
            cube[name][where] = values
        cube[basis][where] = total
    if job.layout.derives_porosity:
        before = earlier.read("porosity") if "porosity" in arrays and job.keeps_porosity else np.nan
        cube["porosity"][where] = np.fmax(np.fmax.reduce(maps("porosity")), before)
    job.build.finish(_tile_unit(where), tallies)
    return tallies


def _time_last(maps: np.ndarray) -> np.ndarray:
    """Transpose in pieces that stay in cache, which is several times as fast as all at once."""
    series = np.empty((*maps.shape[1:], len(maps)), maps.dtype)
    for row in range(maps.shape[1]):
        for first in range(0, len(maps), 256):
            series[row, :, first : first + 256] = maps[first : first + 256, row].T
    return series
