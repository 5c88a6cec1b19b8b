"""Gather the images of one slab into its slots, on the cube's grid. Arrays are (slot, y, x)."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np

from smgrid.cube._plan import Layout, Settings, Slab
from smgrid.grids._grid import Grid
from smgrid.grids._regrid import conservative, resample
from smgrid.grids._slots import HOUR
from smgrid.readers._load import OnBad, rain_images, retrieval_images

MIN_COVERAGE = 0.9  # of a step's time
_MIN_AREA = 0.5  # of a cell
FAR_SECONDS = 3 * HOUR

# The arrays by name, and tallies that add up over slabs.
Gathered = tuple[dict[str, np.ndarray], dict[str, Any]]


def gather_rain(slab: Slab, layout: Layout, settings: Settings, on_bad: OnBad) -> Gathered:
    """Sum each slot on the source's grid, then regrid once, and scale up to the whole step."""
    slots, grid = settings.slots, layout.grid
    members = defaultdict(list)
    for image in slab.images:
        for number in slots.ending(image.start, image.end):
            if number not in image.held:
                members[number].append(image)
    shape = (len(slab.numbers), *grid.shape)
    rain, coverage = np.full(shape, np.nan, np.float32), np.zeros(shape, np.float32)
    whole_area = conservative(np.ones(slab.window.shape), slab.window, grid)

    for index, number in enumerate(slab.numbers):
        total, covered, lacking = None, 0.0, None
        for image, depth in rain_images(members[number], slab.window, on_bad):
            seconds = slots.overlap(number, image.start, image.end)
            covered += seconds
            if np.isnan(depth.min()):
                missing = np.isnan(depth)
                depth[missing] = 0
                lacking = np.zeros_like(depth) if lacking is None else lacking
                np.add(lacking, seconds, out=lacking, where=missing)
            if seconds < image.end - image.start:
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
        np.divide(conservative(total, slab.window, grid), known, out=rain[index], where=enough)

    return {"precipitation": rain, "precipitation_coverage": coverage}, {}


def gather_retrievals(slab: Slab, layout: Layout, settings: Settings, on_bad: OnBad) -> Gathered:
    """Average the retrievals that pass, each in the slot nearest its own time."""
    slots, window = settings.slots, slab.window
    names = [name for name in layout.series["soil_moisture"] if name != "retrieval_count"]
    shape = (len(slab.numbers), *window.shape)
    totals = {name: np.zeros(shape, np.float32) for name in names}
    counts = {name: np.zeros(shape, np.uint16) for name in names}
    porosity = np.full(window.shape, np.nan, np.float32)
    removed: Counter[str] = Counter()
    kept_count, far, phase = 0, 0, 0j

    quality, extras = settings.quality, settings.retrieval_inputs
    images = retrieval_images(slab.images, window, on_bad, quality=quality, extras=extras)
    for source, image in images:
        if "porosity" in image.fields:
            np.fmax(porosity, image.fields["porosity"], out=porosity)
        kept, removed_here = image.screen(
            slots.are_nearest(slab.numbers, image.seconds)
            & ~slots.are_nearest(source.held, image.seconds)
        )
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
    count = counts["soil_moisture"]
    if window != layout.grid:
        arrays = {name: _regridded(maps, window, layout.grid) for name, maps in arrays.items()}
        porosity = _regridded(porosity[None], window, layout.grid)[0]
        # A coarser cell rests on all the retrievals in it; a finer one on those of its parent.
        nested = max(1.0, layout.grid.dx / window.dx) ** 2
        spread = (np.rint(conservative(each, window, layout.grid) * nested) for each in count)
        count = np.array([each.astype(np.uint16) for each in spread])
    tallies = {"kept": kept_count, "far": far, "cos": phase.real, "sin": phase.imag}
    arrays |= {"retrieval_count": count, "porosity": porosity[None]}
    return arrays, {**tallies, "removed": removed}


def _regridded(maps: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    result = np.full((len(maps), *target.shape), np.nan, np.float32)
    if source.name == target.name:
        result[(slice(None), *source.within(target))] = maps
    else:
        for index, field in enumerate(maps):
            result[index] = resample(field, source, target)
    return result
