"""Put the images of one slab, a run of slots, on the cube's grid. Arrays are (slot, y, x)."""

from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from smgrid.core.units import HOUR
from smgrid.grids.grid import Grid
from smgrid.grids.regrid import conservative, majority, resample
from smgrid.ingestion.plan import Layout, Settings, Slab, reach
from smgrid.readers.load import Loader
from smgrid.readers.protocol import CLASSES, Image

_MIN_AREA = 0.5  # the share of a cell that must have a value
FAR_SECONDS = 3 * HOUR  # a retrieval this far from its slot counts towards a warning

# The arrays by name, and tallies that add up over slabs.
Gathered = tuple[dict[str, np.ndarray], dict[str, Any]]


def _gather_steps(slab: Slab, layout: Layout, settings: Settings, loader: Loader) -> Gathered:
    """Rain or a mean: sum each slot on the source's grid, regrid, and scale up to the step."""
    slots, grid, content = settings.slots, layout.grid, layout.contents[slab.variable]
    starts, ends = np.array([(image.start, image.end) for image in slab.images], float).T
    # For each slot, its images and the seconds of each that lie in its step.
    members: dict[int, list[Image]] = defaultdict(list)
    lasted = {}
    pieces = (each.tolist() for each in slots.split(starts, ends, slab.numbers))
    for which, index, seconds in zip(*pieces, strict=True):
        if slab.numbers[index] not in (image := slab.images[which]).held:
            members[index].append(image)
            lasted[index, image.start] = seconds
    shape = (len(slab.numbers), *grid.shape)
    values, coverage = np.full(shape, np.nan, np.float32), np.zeros(shape, np.float32)
    whole_area = conservative(np.ones(slab.window.shape), slab.window, grid)

    for index, images in sorted(members.items()):
        total, covered, lacking = None, 0.0, None
        for image, depth in loader.maps(images):
            seconds = lasted[index, image.start]
            covered += seconds
            if np.isnan(depth.min()):
                missing = np.isnan(depth)
                depth[missing] = 0
                lacking = np.zeros_like(depth) if lacking is None else lacking
                np.add(lacking, seconds, out=lacking, where=missing)
            if content.timing == "mean":
                depth = depth.astype(float) * seconds
            elif seconds < image.end - image.start:
                depth *= seconds / (image.end - image.start)
            total = depth if total is None else np.add(total, depth, out=total)
        if total is None:
            continue
        area, known = whole_area, whole_area * covered
        if lacking is not None:
            area = conservative(lacking < covered, slab.window, grid)
            known = conservative(covered - lacking, slab.window, grid)
        known /= slots.step
        np.divide(known, area, out=coverage[index], where=area >= _MIN_AREA)
        enough = coverage[index] > 0
        if content.timing == "mean":
            with np.errstate(invalid="ignore"):
                mean = total / (covered if lacking is None else covered - lacking)
            np.copyto(values[index], _regridded(mean[None], slab.window, grid)[0], where=enough)
        else:
            total = conservative(total, slab.window, grid)
            np.divide(total, known, out=values[index], where=enough)

    return {slab.variable: values, content.basis: coverage}, {}


def _gather_states(slab: Slab, layout: Layout, settings: Settings, loader: Loader) -> Gathered:
    """Each map goes whole to its slots, or once if it is static. The earliest in a slot stays."""
    content, first = layout.contents[slab.variable], slab.numbers.start
    values = np.full((len(slab.numbers), *layout.grid.shape), np.nan, np.float32)
    regrid = majority if content.units == CLASSES else resample
    for image, field in loader.maps(slab.images):
        regridded = _regridded(field[None], slab.window, layout.grid, regrid)[0]
        own = reach(image, settings.slots)
        for number in slab.numbers:
            if content.timing == "static" or (number in own and number not in image.held):
                slot = values[number - first]
                np.copyto(slot, regridded, where=np.isnan(slot))
    if not content.basis:
        return {slab.variable: values}, {}
    count = (~np.isnan(values)).astype(np.uint16)
    return {slab.variable: values, content.basis: count}, {"kept": int(count.sum()), "far": 0}


def _gather_retrievals(slab: Slab, layout: Layout, settings: Settings, loader: Loader) -> Gathered:
    """Average the retrievals that pass, each in the slot nearest its own time."""
    slots, window = settings.slots, slab.window
    names = [slab.variable, *layout.contents[slab.variable].extras]
    shape = (len(slab.numbers), *window.shape)
    totals = {name: np.zeros(shape, np.float32) for name in names}
    counts = {name: np.zeros(shape, np.uint16) for name in names}
    porosity = np.full(window.shape, np.nan, np.float32)
    removed: Counter[str] = Counter()
    kept_count, far, phase = 0, 0, 0j

    quality, extras = settings.quality, settings.retrieval_inputs
    images = loader.retrievals(slab.images, quality=quality, extras=extras)
    for source, image in images:
        if "porosity" in image.fields:
            np.fmax(porosity, image.fields["porosity"], out=porosity)
        among = slots.are_nearest(slab.numbers, image.seconds)
        for number in source.held.intersection(reach(source, slots)):
            among &= ~slots.are_nearest(range(number, number + 1), image.seconds)
        kept, removed_here = image.screen(among)
        removed.update(removed_here)
        cells = np.flatnonzero(kept)
        seconds = image.seconds.ravel()[cells]
        numbers = slots.nearest(seconds)
        places = (numbers - slab.numbers.start) * window.size + cells
        for name in totals.keys() & image.fields.keys():
            values = image.fields[name].ravel()[cells]
            valid = ~np.isnan(values)
            totals[name].ravel()[places[valid]] += values[valid]
            counts[name].ravel()[places[valid]] += 1
        lag = (seconds - slots.offset - numbers * slots.step).astype(np.float32)
        angle = lag * np.float32(2 * np.pi / slots.step)
        kept_count += cells.size
        far += int(np.count_nonzero(np.abs(lag) > FAR_SECONDS))
        phase += complex(np.cos(angle).sum(), np.sin(angle).sum())

    with np.errstate(invalid="ignore"):
        arrays = {name: np.divide(totals[name], counts[name], out=totals[name]) for name in names}
    count = counts[slab.variable]
    if window != layout.grid:
        arrays = {name: _regridded(maps, window, layout.grid) for name, maps in arrays.items()}
        porosity = _regridded(porosity[None], window, layout.grid)[0]
        # A coarser cell counts all the retrievals in it, and a finer one those of its parent.
        nested = max(1.0, layout.grid.cell_metres / window.cell_metres) ** 2
        spread = (np.rint(conservative(each, window, layout.grid) * nested) for each in count)
        count = np.array([each.astype(np.uint16) for each in spread])
        count = np.where(np.isnan(arrays[slab.variable]), 0, np.maximum(count, 1))
    tallies = {"kept": kept_count, "far": far, "cos": phase.real, "sin": phase.imag}
    arrays["retrieval_count"] = count
    if layout.derives_porosity:
        arrays["porosity"] = porosity[None]
    return arrays, {**tallies, "removed": removed}


def _regridded(
    maps: np.ndarray, source: Grid, target: Grid, regrid: Callable = resample
) -> np.ndarray:
    result = np.full((len(maps), *target.shape), np.nan, np.float32)
    if source.name == target.name:
        result[(slice(None), *source.within(target))] = maps
    else:
        for index, field in enumerate(maps):
            result[index] = regrid(field, source, target)
    return result


GATHER = {
    "retrieval": _gather_retrievals,
    "total": _gather_steps,
    "mean": _gather_steps,
    "state": _gather_states,
    "static": _gather_states,
}
