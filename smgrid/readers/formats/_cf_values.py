"""Read one map of a gridded CF variable, in canonical units."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from smgrid.core._units import Conversion
from smgrid.core._variables import LIMITS, measured_as
from smgrid.grids._grid import Grid
from smgrid.grids._placement import Placement
from smgrid.readers._cf_products import ANY_GRID, GRIDDED
from smgrid.readers._image import Image, Retrievals
from smgrid.readers._limits import ROUNDING_MM, check_possible, impossible
from smgrid.readers._netcdf import decode_seconds
from smgrid.readers.formats._cf_arrays import Array, Part, Source

_KNOWN = {each.product.name: each for each in (*GRIDDED, ANY_GRID)}
_BLOCK_VALUES = 8_000_000
_LEAST_COUNTED = 0.9
# The share of a map that may be impossible before its units are doubted.
_STRAY = {True: 0.5, False: 0.01}
# By how much packing or a model's arithmetic can take a value below zero.
_ROUNDING = {"precipitation": ROUNDING_MM, "soil_moisture": 1e-4}


@dataclass(frozen=True, slots=True)
class Layer:
    """An image's layer is one of these and an index along time."""

    inner: str
    name: str
    dims: tuple[str, str, str]  # time (or ''), y and x
    placement: Placement
    change: Conversion
    product: str
    trusted: bool  # a known product, in its own units


def load(
    source: Source, image: Image, window: Grid, quality: str = "all", extras: bool = False
) -> np.ndarray | Retrievals:
    layer: Layer = image.layer[0]
    known, held = _KNOWN[layer.product], source.part(layer.inner).arrays
    like = measured_as(image.variable)
    scale = layer.change.scale * (image.end - image.start if layer.change.per_second else 1)
    values = _map(source, image, layer.name, window) * scale + layer.change.shift
    if known.counted and f"{layer.name}_cnt" in held:
        share = _map(source, image, f"{layer.name}_cnt", window) / known.counted
        share[~(share >= _LEAST_COUNTED)] = np.nan
        # A rate is the mean of the pieces that were there, and an amount is their sum.
        values = values / (np.sign(share) if layer.change.per_second else share)
    values = values.astype(np.float32)
    if like not in LIMITS:
        return values
    values[(values < 0) & (values > -_ROUNDING.get(like, 0))] = 0
    if image.timing != "retrieval":
        check_possible(like, layer.name, values, _STRAY[layer.trusted])
        values[next(iter(impossible(like, values).values()))] = np.nan
        return values

    found = Retrievals(acquired(source, image, window), {image.variable: values})
    for rule, name, fails in known.product.rules_for(quality, held):
        found.failed[rule] = fails(_map(source, image, name, window))
    kept, _ = found.screen(np.ones(window.shape, bool))
    check_possible(like, layer.name, values[kept], _STRAY[layer.trusted])
    found.failed |= {rule: odd for rule, odd in impossible(like, values).items() if odd.any()}
    return found


def acquired(source: Source, image: Image, window: Grid) -> np.ndarray:
    """When each cell that has a value was seen: its own time, or else the file's."""
    layer: Layer = image.layer[0]
    held = source.part(layer.inner).arrays
    seen = ~np.isnan(_map(source, image, layer.name, window))
    nominal = np.where(seen, np.nan if image.stamp is None else image.stamp, np.nan)
    if (own := _KNOWN[layer.product].product.acquired_in(held)) is None:
        return nominal
    name, units, addend = own
    numbers = np.where(seen, _map(source, image, name, window), np.nan)
    seconds = decode_seconds(numbers, held[name], units)
    if addend:
        seconds = seconds + _map(source, image, addend, window)
    return np.where(np.isnan(seconds), nominal, seconds)


def _map(source: Source, image: Image, name: str, window: Grid) -> np.ndarray:
    """Not to be changed. Times that share a chunk are read at once, and kept for the next call."""
    layer, index = image.layer
    part = source.part(layer.inner)
    array, key = part.arrays[name], f"{layer.inner}/{name}"
    kept, times, block = source.blocks.get(key, (None, range(0), None))
    if kept != window or index not in times:
        times = range(index, index + 1)
        if layer.dims[0] in array.dims:
            axis = array.dims.index(layer.dims[0])
            chunk = array.chunks[axis] if array.chunks else 1
            count = min(chunk, max(1, _BLOCK_VALUES // window.size))
            first = index - index % chunk % count
            last = min(first + count, index - index % chunk + chunk, array.shape[axis])
            times = range(first, last)
        block = layer.placement.read(window, lambda *yx: _block(part, array, layer, times, *yx))
        source.blocks[key] = window, times, block
    return block[index - times.start]


def _block(
    part: Part, array: Array, layer: Layer, times: range, rows: slice, cols: slice
) -> np.ndarray:
    """On (time, y, x), in the file's own directions."""
    where: dict[str, Any] = dict(
        zip(layer.dims, (slice(times[0], times.stop), rows, cols), strict=True)
    )
    where["expver"] = slice(None)
    values = array.numbers(tuple(where.get(dim, 0) for dim in array.dims))
    dims = [dim for dim in array.dims if dim in where]
    values = values.transpose([dims.index(dim) for dim in ("expver", *layer.dims) if dim in dims])
    if "expver" in dims:  # the final value, or else the preliminary: never their sum
        numbered = part.arrays.get("expver")
        order = np.argsort(numbered.stored(...)) if numbered else np.arange(len(values))
        copies, values = values[order[1:]], values[order[0]]
        for copy in copies:
            values = np.where(np.isnan(values), copy, values)
    return values if values.ndim == 3 else np.broadcast_to(values, (len(times), *values.shape))
