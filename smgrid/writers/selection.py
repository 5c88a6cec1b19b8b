"""The part of a dataset to export: its variables, its period, and its box or places."""

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError, option
from smgrid.cube.normalise import normalised
from smgrid.cube.schema import check_storable, pixel_dims, source_of
from smgrid.grids.box import Box, parse_box
from smgrid.grids.geometry import Geometry, Index, mapping_name
from smgrid.grids.slots import Moment, Slots, show
from smgrid.methods.summaries.calendar_means import BOUNDS, stated_bounds
from smgrid.parallel.tasks import tracker

Points = Sequence[Sequence[float]] | np.ndarray

_SLAB_BYTES = 64_000_000  # of maps in memory at once
_POSITION = {"lat", "lon"}


@dataclass(frozen=True)
class Selection:
    """``data`` is on a grid's rows and columns, or on ``location``. It may have no time."""

    data: xr.Dataset
    geometry: Geometry
    source: str

    @property
    def dims(self) -> tuple[str, ...]:
        return self.geometry.dims

    @property
    def is_points(self) -> bool:
        return len(self.dims) == 1

    @property
    def has_time(self) -> bool:
        return "time" in self.data.dims

    def columns(self) -> list[str]:
        """The variables of a CSV file, if the user names none."""
        arrays = {str(name): set(array.dims) for name, array in self.data.items()}
        timed = [name for name, dims in arrays.items() if "time" in dims] or list(arrays)
        return [name for name in timed if arrays[name] <= {*self.dims, "time"}] or timed

    def as_points(self) -> "Selection":
        return self if self.is_points else self._cells(list(np.ndindex(self.geometry.shape)))

    def in_box(self, box: Box) -> "Selection":
        geometry = self.geometry
        if not ((geometry.raster and geometry.raster.is_cylindrical) or geometry.located):
            raise SmgridError(
                f"{self.source} has no lat and lon, so {option('bbox')} cannot be used."
            )
        index = geometry.in_box(box)
        if not all(positions.size for positions in index.values()):
            raise SmgridError(
                f"{self.source} has nothing in the box {box}: it covers {geometry.extent}. "
                f"Give {option('bbox')} as west,south,east,north."
            )
        if self.is_points:
            return self._points(index["location"])
        return Selection(*geometry.cut(index), self.source)

    def at(self, places: np.ndarray) -> "Selection":
        """The cell that holds each place, or every series at the nearest point."""
        cells = list(dict.fromkeys(self.geometry.cells_at(places, self.source, "points")))
        if not self.is_points:
            return self._cells(cells)
        lat, lon = self.geometry.lat, self.geometry.lon
        same = [np.flatnonzero((lat == lat[cell]) & (lon == lon[cell])) for cell in cells]
        return self._points(np.concatenate(same))

    def _points(self, indices: np.ndarray) -> "Selection":
        data = self.data
        if not any(v.dims == ("location",) for n, v in data.coords.items() if n not in _POSITION):
            # Points with no names keep the numbers that they have in the whole cube.
            data = data.assign_coords(location=np.arange(data.sizes["location"]))
        return self._on_location(data.isel(location=indices))

    def _cells(self, cells: list[Index]) -> "Selection":
        indices = zip(self.dims, np.transpose(cells), strict=True)
        data = self.data.isel({dim: xr.Variable("location", at) for dim, at in indices})
        if data.variables.keys() >= _POSITION:
            data = data.drop_vars({*self.dims, mapping_name(data)} - _POSITION, errors="ignore")
        return self._on_location(data)

    def _on_location(self, data: xr.Dataset) -> "Selection":
        return Selection(data, Geometry.of(data, ("location",)), self.source)


def select(
    dataset: xr.Dataset,
    variables: Sequence[str] = (),
    bbox: str | Sequence[float] | None = None,
    points: Points | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
) -> Selection:
    """What ``export`` writes, given the same arguments. No values are read."""
    box, source = parse_box(bbox), source_of(dataset)
    if box and points is not None:
        raise SmgridError(f"Give {option('bbox')} or {option('points', flag='pixel')}, not both.")
    data, dims = _grid_or_points(normalised(dataset), source)
    held = sorted(map(str, data.data_vars))
    if missing := [name for name in variables if name not in held]:
        raise SmgridError(
            f"{source} has no variable {missing[0]!r}; choose from {', '.join(held)}."
        )
    data = _in_period(data.drop_vars(set(held) - set(variables or held)), start, end, source)
    whole = Selection(data, Geometry.of(data, dims), source)
    if points is not None:
        return whole.at(_parse_points(points))
    return whole.in_box(box) if box else whole


def _grid_or_points(data: xr.Dataset, source: str) -> tuple[xr.Dataset, tuple[str, ...]]:
    """The dataset on two dimensions of place, or on ``location``; and those dimensions."""
    bounds = [v.attrs["bounds"] for v in data.variables.values() if "bounds" in v.attrs]
    mapping = mapping_name(data)
    if stated_bounds(data) is not None:  # without them, a period's stamp would be misread
        bounds = [name for name in bounds if name != BOUNDS]
    data = data.drop_vars(bounds, errors="ignore").set_coords([mapping] if mapping else [])
    data.encoding = {"source": source}
    if empty := [dim for dim, size in data.sizes.items() if not size]:
        raise SmgridError(f"{source} has no values to export: its {empty[0]} is empty.")
    check_storable(data)
    dims, of_positions = pixel_dims(data), Geometry.of(data).dims
    maps = [name for name, array in data.items() if {*array.dims} - {"time"} == {*of_positions}]
    if of_positions and data.variables.keys() >= _POSITION and (maps or len(dims) > 2):
        dims = of_positions  # any other dimension, such as a depth, is a layer
    if len(dims) > 2:
        raise SmgridError(
            f"{source} has the dimensions {', '.join(dims)}. Only grids and points can be "
            "exported, so choose one layer first."
        )
    if "time" in data.coords and not data["time"].ndim and data["time"].dtype.kind == "M":
        # One time, as .sel(time=...) leaves it.
        timed = [name for name, array in data.items() if {*array.dims} == {*dims}]
        data = data.assign_coords(time=data["time"].variable.set_dims("time"))
        data = data.assign({n: data[n].variable.set_dims((*data[n].dims, "time")) for n in timed})
    if len(dims) == 2:
        return data, dims
    if not dims:
        data = data.expand_dims("location")
        own = [name for name in ("lat", "lon") if name in data.coords]
        data = data.assign_coords({n: data[n].variable.set_dims("location") for n in own})
    elif dims != ("location",):
        data = data.rename_dims({dims[0]: "location"}).drop_indexes(dims, errors="ignore")
    return data, ("location",)


def _in_period(
    data: xr.Dataset, start: Moment | None, end: Moment | None, source: str
) -> xr.Dataset:
    if start is None and end is None:
        return data
    period = f"{option('start')} or {option('end')}"
    if "time" not in data.dims:
        raise SmgridError(f"{source} has no time, so {period} cannot be used.")
    wanted = Slots(1, 0).between(start, end)
    seconds = data["time"].values.astype("datetime64[s]").astype(np.int64)
    first, stop = np.searchsorted(seconds, [wanted.start, wanted.stop])
    if first == stop:
        asked = " ".join(f"{k} {v}" for k, v in (("from", start), ("to", end)) if v)
        raise SmgridError(
            f"{source} has no time slot {asked}: it runs from {show(seconds[0].item())} "
            f"to {show(seconds[-1].item())} UTC. Change {period}."
        )
    return data.isel(time=slice(first, stop))


def _parse_points(points: Points) -> np.ndarray:
    try:
        places = np.atleast_2d(np.asarray(points, float))
        if places.size and places.shape[1:] == (2,) and (np.abs(places) <= (90, 360)).all():
            return places
    except (TypeError, ValueError):
        pass
    raise SmgridError(
        f"{option('points', flag='pixel')} takes a list of (lat, lon) in degrees, such as "
        f"[(41.3, -98.5)], not {points!r:.80}."
    )


def by_time(name: str, variable: xr.Variable, scratch: Path) -> Iterator[np.ndarray]:
    """Each slot's values in turn, with the other dimensions in their order.

    A store is chunked by pixel, so a large variable is first copied to a scratch file, block by
    block and with time first. A run of slots is then one short read from each block.
    """
    variable = variable.transpose("time", ...)
    if variable.chunks is None or variable.nbytes <= _SLAB_BYTES:
        yield from variable.values
        return
    if variable.nbytes > (free := shutil.disk_usage(scratch).free):
        raise SmgridError(
            f"Sorting {name} by time needs {variable.nbytes / 1e9:.1f} GB of scratch space in "
            f"{scratch}, which has {free / 1e9:.1f} GB. Export a shorter period at a time."
        )
    count, slot_bytes = len(variable), variable.nbytes // len(variable)
    edges = (pairwise(np.cumsum([0, *sizes]).tolist()) for sizes in variable.chunks[1:])
    blocks = [(slice(None), *(slice(*ends) for ends in block)) for block in product(*edges)]
    with tempfile.TemporaryFile(dir=scratch) as file:
        starts = []
        with tracker.get()(f"Reading {name}", len(blocks)) as advance:
            for block in blocks:
                starts.append(file.tell())
                file.write(np.ascontiguousarray(variable[block].values).data)
                advance()
        run = max(1, _SLAB_BYTES // slot_bytes)
        for first in range(0, count, run):
            slab = np.empty((min(run, count - first), *variable.shape[1:]), variable.dtype)
            for block, start in zip(blocks, starts, strict=True):
                part = slab[block]
                file.seek(start + first * (part.nbytes // len(part)))
                part[...] = np.frombuffer(file.read(part.nbytes), part.dtype).reshape(part.shape)
            yield from slab
