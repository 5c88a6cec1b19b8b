"""The arrays of a NetCDF file, a zip of them or a Zarr store, behind one small interface."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from smgrid.core._locations import read_bytes, storage_options
from smgrid.readers._archives import Member, Shelf
from smgrid.readers._netcdf import LIBRARY, open_netcdf, unpack
from smgrid.readers._problems import UnusableError

_SUFFIXES = (".nc", ".nc4", ".netcdf")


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
class Part:
    """One NetCDF file or Zarr group."""

    attrs: Mapping[str, Any]
    arrays: Mapping[str, Array]


@dataclass
class Source:
    """An open input. A zip has a part for each NetCDF file in it; any other has one, named ''."""

    path: str
    stack: ExitStack
    blocks: dict[str, Any] = field(default_factory=dict)  # what was last read of each array
    _parts: dict[str, Part] = field(default_factory=dict)

    def names(self) -> list[str]:
        with Shelf() as shelf:
            if self.path.endswith("/") or shelf.start(Member(self.path), 2) != b"PK":
                return [""]
            inner = [member.inner for member in shelf.members(self.path)]
        return [n for n in inner if n.lower().endswith(_SUFFIXES) and "/._" not in f"/{n}"]

    def part(self, name: str) -> Part:
        if name not in self._parts:
            self._parts[name] = _zarr(self.path) if self.path.endswith("/") else self._netcdf(name)
        return self._parts[name]

    def _netcdf(self, inner: str) -> Part:
        content = None
        if inner:  # in memory: nothing is unpacked to disk
            with Shelf() as shelf:
                content = shelf.read(Member(self.path, inner))
        elif "://" in self.path:
            content = read_bytes(self.path)
        with LIBRARY:
            file = open_netcdf(self.path, content)
            self.stack.callback(_locked, file.close)
            return Part(vars(file), {name: _array(v) for name, v in file.variables.items()})


@contextmanager
def open_source(path: str) -> Iterator[Source]:
    with ExitStack() as stack:
        yield Source(path, stack)


def _locked(function: Callable, *args: Any) -> Any:
    with LIBRARY:
        return function(*args)


def _array(variable: netCDF4.Variable) -> Array:
    chunking = variable.chunking()
    chunks = tuple(chunking) if isinstance(chunking, list) else None
    read = partial(_locked, variable.__getitem__)
    return Array(variable.name, variable.dimensions, variable.shape, chunks, vars(variable), read)


def _zarr(path: str) -> Part:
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

    return Part(store.attrs, {str(n): array(str(n), v) for n, v in store.variables.items()})
