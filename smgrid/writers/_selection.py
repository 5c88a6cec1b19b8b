"""The part of a cube that is asked for: variables, period, box or places."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from smgrid.core._errors import SmgridError
from smgrid.core._words import position
from smgrid.cube._schema import source_of
from smgrid.grids._box import Box
from smgrid.grids._grid import cells_in
from smgrid.grids._slots import Slots, show
from smgrid.writers._placement import Placement, map_dims, mapping_name, placement_of
from smgrid.writers._places import Places

_POSITION = {"lat", "lon"}


@dataclass(frozen=True)
class Selection:
    """``dims`` are those of place: rows and columns, or ``location``."""

    data: xr.Dataset
    dims: tuple[str, ...]
    placement: Placement | None
    source: str

    @classmethod
    def whole(cls, cube: xr.Dataset) -> "Selection":
        source, mapping = source_of(cube), mapping_name(cube)
        bounds = [v.attrs["bounds"] for v in cube.variables.values() if "bounds" in v.attrs]
        cube = cube.drop_vars(bounds, errors="ignore").set_coords([mapping] if mapping else [])
        for short, long in (("lat", "latitude"), ("lon", "longitude")):
            if long in cube.variables and short not in cube.variables and short not in cube.dims:
                cube = cube.rename({long: short}).set_coords(short)
        dims = map_dims(cube)
        if len(dims) > 2:
            raise SmgridError(
                f"{source} runs along {', '.join(dims)} and time. Only grids and points can be "
                "exported: choose one layer first."
            )
        if len(dims) == 2:
            return cls(cube, dims, placement_of(cube), source)
        if not dims:
            cube = cube.expand_dims("location")
            own = [name for name in ("lat", "lon") if name in cube.coords]
            cube = cube.assign_coords({n: cube[n].variable.set_dims("location") for n in own})
        elif dims != ("location",):
            cube = cube.rename_dims({dims[0]: "location"}).drop_indexes(dims, errors="ignore")
        return cls(cube, ("location",), None, source)

    @property
    def is_grid(self) -> bool:
        return len(self.dims) == 2

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.sizes[dim] for dim in self.dims)

    def of_variables(self, names: list[str]) -> "Selection":
        held = sorted(map(str, self.data.data_vars))
        if missing := [name for name in names if name not in held]:
            raise SmgridError(
                f"{self.source} has no variable {missing[0]!r}; choose from {', '.join(held)}."
            )
        return replace(self, data=self.data.drop_vars(set(held) - set(names or held)))

    def in_period(self, start: str | None, end: str | None) -> "Selection":
        wanted = Slots(1, 0).between(start, end)
        seconds = self.data["time"].values.astype("datetime64[s]").astype(np.int64)
        first, stop = np.searchsorted(seconds, [wanted.start, wanted.stop])
        if first == stop:
            asked = " ".join(f"{k} {v}" for k, v in (("from", start), ("to", end)) if v)
            raise SmgridError(
                f"{self.source} has no time slot {asked}: it runs from {show(seconds[0].item())} "
                f"to {show(seconds[-1].item())} UTC. Change --start or --end."
            )
        return replace(self, data=self.data.isel(time=slice(first, stop)))

    def in_box(self, box: Box) -> "Selection":
        """Points in the box, or cells whose centres are; for a tiny box, the cell around it."""
        placement = self.placement
        if placement and placement.is_cylindrical and placement.grid.lon.max() <= 180:
            cells = cells_in(placement.grid, box)
            if not cells.size:
                raise self._outside(box, placement.grid.box)
            return self._window(cells.rows, cells.cols)

        places = self._places("--bbox")
        lat, lon = places.lat, np.where(places.lon > 180, places.lon - 360, places.lon)
        inside = (lat >= box.south) & (lat <= box.north) & (lon >= box.west) & (lon <= box.east)
        if not inside.any():
            extent = np.nanmin(lon), np.nanmin(lat), np.nanmax(lon), np.nanmax(lat)
            raise self._outside(box, Box(*extent))
        if self.is_grid:
            return self._window(*(range(i.min(), i.max() + 1) for i in np.nonzero(inside)))
        return self._points(np.flatnonzero(inside))

    def at(self, positions: list[tuple[float, float]]) -> "Selection":
        """The cell that holds each position, or every series of the nearest point."""
        if self.placement:
            cells = [self.placement.cell_at(*each) for each in positions]
            if None in cells:
                raise SmgridError(
                    f"{self.source} has no cell at {position(*positions[cells.index(None)])}. "
                    "--pixel takes latitude first; `smgrid info` shows the area."
                )
            return self._cells(list(dict.fromkeys(cell for cell in cells if cell)))
        places = self._places("--pixel")
        found = list(dict.fromkeys(places.nearest(*each, self.source) for each in positions))
        if self.is_grid:
            return self._cells(found)
        same = [(places.lat == places.lat[i]) & (places.lon == places.lon[i]) for i in found]
        return self._points(np.concatenate([np.flatnonzero(each) for each in same]))

    def as_points(self) -> "Selection":
        if not self.is_grid:
            return self
        return self._cells(list(np.ndindex(self.shape)))

    def _places(self, option: str) -> Places:
        sizes = dict(zip(self.dims, self.shape, strict=True))
        lat, lon = (
            self.data.variables.get(name, xr.Variable((), np.nan)).set_dims(sizes).values
            for name in ("lat", "lon")
        )
        places = Places(self.dims, lat.astype(float), lon.astype(float))
        if not places.located:
            raise SmgridError(f"{self.source} has no lat and lon, so {option} cannot be used.")
        return places

    def _outside(self, box: Box, extent: Box) -> SmgridError:
        return SmgridError(
            f"{self.source} has nothing in the box {box}: it covers {extent}. "
            "Give --bbox as west,south,east,north."
        )

    def _window(self, rows: range, cols: range) -> "Selection":
        spans = {d: slice(r.start, r.stop) for d, r in zip(self.dims, (rows, cols), strict=True)}
        placement = self.placement and self.placement.cut(rows, cols)
        return replace(self, data=self.data.isel(spans), placement=placement)

    def _points(self, indices: np.ndarray) -> "Selection":
        data = self.data
        if not any(v.dims == ("location",) for n, v in data.coords.items() if n not in _POSITION):
            # Unnamed points keep the numbers that they have in the whole cube.
            data = data.assign_coords(location=np.arange(data.sizes["location"]))
        return replace(self, data=data.isel(location=indices))

    def _cells(self, cells: list) -> "Selection":
        indices = zip(self.dims, np.transpose(cells), strict=True)
        data = self.data.isel({dim: xr.Variable("location", at) for dim, at in indices})
        of_grid = {*self.dims, mapping_name(data)}
        if {"lat", "lon"} <= data.variables.keys():
            data = data.drop_vars(of_grid - _POSITION, errors="ignore")
        return Selection(data, ("location",), None, self.source)
