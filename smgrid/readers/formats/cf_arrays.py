"""The arrays of a NetCDF file, a zip of them or a Zarr store, and their axes."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import netCDF4
import numpy as np
import pyproj
import xarray as xr

from smgrid.core.paths import read_bytes, storage_options
from smgrid.grids.placement import IrregularError, Placement, place
from smgrid.readers.cf import LIBRARY, decode_seconds, open_netcdf, unpack
from smgrid.readers.files import FileOpener, Member
from smgrid.readers.problems import UnusableError

_SUFFIXES = (".nc", ".nc4", ".netcdf")
_DEGREES = (("lat", "latitude", "degrees_north"), ("lon", "longitude", "degrees_east"))
_PROJECTED = (("y", "projection_y_coordinate"), ("x", "projection_x_coordinate"))
_METRES = dict.fromkeys(("", "m", "meter", "meters", "metre", "metres"), 1) | {"km": 1000}
_WKT = {"crs_wkt", "spatial_ref"}
_TIMES = ("valid_time", "time")
_GROUPS = ("Geophysical_Data", "Analysis_Data", "Forecast_Data")  # SMAP L4's; no name is in two


@dataclass(frozen=True)
class Array:
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...] | None
    attrs: Mapping[str, Any]
    stored: Callable[[Any], np.ndarray]  # the values at an index, still packed

    def text(self, key: str) -> str:
        return str(self.attrs.get(key, "")).strip()

    def numbers(self, where: Any = ...) -> np.ndarray:
        return unpack(self, self.stored(where))

    # As a netCDF4 variable has them, for the helpers that time series use too.
    def ncattrs(self) -> list[str]:
        return list(self.attrs)

    def getncattr(self, key: str) -> Any:
        return self.attrs[key]


@dataclass(frozen=True)
class Group:
    """One NetCDF file or Zarr group."""

    attrs: Mapping[str, Any]
    arrays: Mapping[str, Array]
    grouped: bool = False  # whether some of the arrays are from groups inside it


@dataclass
class Input:
    """An open input. A zip has a part for each NetCDF file in it; any other has one, named ''."""

    path: str
    stack: ExitStack
    adapt: Callable[[Group], Group]  # applied to each part as it is opened
    blocks: dict[str, Any] = field(default_factory=dict)  # what was last read of each array
    parts: dict[str, Group] = field(default_factory=dict)

    def names(self) -> list[str]:
        with FileOpener() as opener:
            if self.path.endswith("/") or opener.start(Member(self.path), 2) != b"PK":
                return [""]
            inner = [member.inner for member in opener.members(self.path)]
        return [n for n in inner if n.lower().endswith(_SUFFIXES) and "/._" not in f"/{n}"]

    def part(self, name: str) -> Group:
        if name not in self.parts:
            stored = _zarr(self.path) if self.path.endswith("/") else self._netcdf(name)
            self.parts[name] = self.adapt(stored)
        return self.parts[name]

    def _netcdf(self, inner: str) -> Group:
        content = None
        if inner:  # in memory: nothing is unpacked to disk
            with FileOpener() as opener:
                content = opener.read(Member(self.path, inner))
        elif "://" in self.path:
            content = read_bytes(self.path)
        with LIBRARY:
            file = open_netcdf(self.path, content)
            self.stack.callback(_locked, file.close)
            inside = [file.groups[name] for name in _GROUPS if name in file.groups]
            held = (each for group in (*inside, file) for each in group.variables.values())
            return Group(vars(file), {each.name: _array(each) for each in held}, bool(inside))


@contextmanager
def open_input(path: str, adapt: Callable[[Group], Group] = lambda part: part) -> Iterator[Input]:
    with ExitStack() as stack:
        yield Input(path, stack, adapt)


def _locked(function: Callable, *args: Any) -> Any:
    with LIBRARY:
        return function(*args)


def _array(variable: netCDF4.Variable) -> Array:
    chunking = variable.chunking()
    chunks = tuple(chunking) if isinstance(chunking, list) else None
    read = partial(_locked, variable.__getitem__)
    return Array(variable.name, variable.dimensions, variable.shape, chunks, vars(variable), read)


def _zarr(path: str) -> Group:
    try:
        store = xr.open_zarr(
            path,
            decode_cf=False,
            chunks=None,
            consolidated=False,
            storage_options=storage_options(path),
        )
    except (KeyError, TypeError):
        raise UnusableError("its arrays do not name their dimensions, as xarray's do") from None
    if "smgrid_unfinished" in store.attrs:
        raise UnusableError("it is unfinished; run the command that writes it again")

    def array(name: str, own: xr.Variable) -> Array:
        dims, chunks = tuple(map(str, own.dims)), own.encoding.get("chunks")
        attrs = {key: value for key, value in own.attrs.items() if value is not None}
        return Array(name, dims, own.shape, chunks, attrs, lambda where: own[where].values)

    return Group(store.attrs, {str(n): array(str(n), v) for n, v in store.variables.items()})


def axes_of(part: Group, array: Array) -> tuple[Array, Array] | None:
    """The variable's y and x coordinates, if it is a map."""
    lines = [a for a in part.arrays.values() if len(a.dims) == 1 and a.dims[0] in array.dims]
    for words in (_DEGREES, _PROJECTED):
        y, x = (next((a for a in lines if _is(a, each)), None) for each in words)
        if y and x and y.dims != x.dims:
            return y, x
    return None


def has_maps(part: Group) -> bool:
    """Curvilinear maps count too, so that the message can say why they are refused."""
    if str(part.attrs.get("featureType", "")).lower() == "timeseries":
        return False
    planes = [array for array in part.arrays.values() if len(array.dims) > 1]
    return any(axes_of(part, array) or _is(array, _DEGREES[0]) for array in planes)


def _is(array: Array, words: tuple[str, ...]) -> bool:
    return bool({array.name.lower(), array.text("standard_name"), array.text("units")} & {*words})


def centres(axis: Array) -> np.ndarray:
    scale, shift = float(axis.attrs.get("scale_factor", 1)), float(axis.attrs.get("add_offset", 0))
    return np.asarray(axis.stored(...), float) * scale + shift


def placement_of(
    part: Group, array: Array, y: Array, x: Array, cell: float | None, height: float | None = None
) -> Placement:
    mapping = part.arrays.get(array.text("grid_mapping"))
    described = {k: np.asarray(v).tolist() for k, v in (mapping.attrs if mapping else {}).items()}
    frozen = tuple((k, tuple(v) if isinstance(v, list) else v) for k, v in described.items())
    try:
        if _is(y, _DEGREES[0]) and _is(x, _DEGREES[1]):
            return place(centres(y), centres(x), cell=cell, height=height)
        if not mapping:
            raise IrregularError("its x and y have no grid_mapping to say where they are")
        crs, unit = _crs(frozen)
        if not unit:
            return place(centres(y), centres(x), crs, cell)
        if not {y.text("units"), x.text("units")} <= _METRES.keys():
            raise IrregularError(f"its x is in {x.text('units')!r}, not m or km")
        shifted = any(described.get(key) for key in ("false_easting", "false_northing"))
        if shifted and x.text("units") == "km" and not described.keys() & _WKT:
            raise UnusableError("its x is in km, and its false easting may be in km or m; use m")
        scales = (_METRES[a.text("units")] / unit if a.text("units") else 1 for a in (y, x))
        down, along = (centres(a) * scale for a, scale in zip((y, x), scales, strict=True))
        return place(down, along, crs)
    except IrregularError as error:
        raise UnusableError(f"{error}; put it on a regular grid first") from None
    except (pyproj.exceptions.CRSError, KeyError):
        raise UnusableError(f"the grid mapping of {array.name} is unknown to pyproj") from None


@lru_cache(maxsize=8)
def _crs(attrs: tuple) -> tuple[str, float]:
    """The system, and the metres in its unit: zero for degrees."""
    crs = pyproj.CRS.from_cf(dict(attrs))
    return crs.to_wkt(), crs.axis_info[0].unit_conversion_factor if crs.is_projected else 0.0


def time_of(part: Group, array: Array) -> Array | None:
    """The variable's time axis, or else the file's one time."""
    dated = [
        each
        for each in part.arrays.values()
        if len(each.dims) < 2 and " since " in each.text("units")
        if each.name.lower() in _TIMES or each.dims == (each.name,) or _is(each, ("time",))
    ]
    dated.sort(key=lambda each: each.name != _TIMES[0])
    own = [each for each in dated if each.dims and each.dims[0] in array.dims]
    return next(iter(own + [each for each in dated if each.shape in ((), (1,))]), None)


def stamps_of(time: Array, array: Array | None = None) -> np.ndarray:
    """The times, or those of its bounds ``array``, rounded to undo the error of floats."""
    stored = np.asarray((array or time).stored(...))
    seconds = decode_seconds((array or time).numbers().ravel(), time)
    grain = 60 if stored.dtype == np.float32 or array else 1  # bounds may end at 23:59:59
    return np.rint(seconds / grain) * grain


def bounds_of(part: Group, time: Array) -> np.ndarray | None:
    bounds = part.arrays.get(time.text("bounds"))
    if bounds is None or bounds.shape != (*time.shape, 2):
        return None
    pairs = np.sort(stamps_of(time, bounds).reshape(-1, 2))
    return pairs if (pairs[:, 1] > pairs[:, 0]).all() else None
