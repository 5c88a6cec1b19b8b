"""The three layouts of a CF time-series file: orthogonal, indexed ragged and contiguous ragged."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import netCDF4
import numpy as np

from smgrid.core._locations import read_bytes
from smgrid.readers._netcdf import LIBRARY, decode_seconds, open_netcdf, text, unpack
from smgrid.readers._problems import UnusableError, blamed
from smgrid.readers._series import Place


@contextmanager
def opened(path: str) -> Iterator[netCDF4.Dataset]:
    with blamed(path), LIBRARY:
        content = read_bytes(path) if "://" in path else None
        with open_netcdf(path, content) as file:
            yield file


def is_series(file: netCDF4.Dataset) -> bool:
    """It says so, or its latitude and longitude lie along one and the same dimension."""
    lat, lon = _axis(file, "latitude", "lat"), _axis(file, "longitude", "lon")
    if text(file, "featureType").lower() == "timeseries":
        return True
    return lat is not None and lon is not None and lat.dimensions == lon.dimensions and lat.ndim < 2


class Layout:
    """Where a file's locations are, and which of its records belong to each."""

    def __init__(self, file: netCDF4.Dataset) -> None:
        self.file = file
        lat, lon = _axis(file, "latitude", "lat"), _axis(file, "longitude", "lon")
        time = _axis(file, "time", "time")
        if lat is None or lon is None or lat.dimensions != lon.dimensions or lat.ndim > 1:
            raise UnusableError("a time-series file needs a lat and a lon for each location")
        if time is None or not time.ndim:
            raise UnusableError("a time-series file needs a time variable")
        self._lat, self._lon, self.time = lat, lon, time
        self._index, self._sizes = (
            next(iter(file.get_variables_by_attributes(**{mark: lambda v: v is not None})), None)
            for mark in ("instance_dimension", "sample_dimension")
        )
        bounds = file.variables.get(text(time, "bounds"))
        self.bounds = bounds.name if bounds is not None and bounds.shape == (*time.shape, 2) else ""
        ragged = self._index is not None or self._sizes is not None
        self._dims = tuple(dict.fromkeys((*(() if ragged else lat.dimensions), *time.dimensions)))

    def names(self) -> list[str]:
        """The variables with a number for each record."""
        return [
            name
            for name, each in self.file.variables.items()
            if sorted(each.dimensions) == sorted(self._dims)
            and np.dtype(each.dtype).kind in "fiu"
            and each not in (self.time, self._index)
        ]

    def places(self) -> list[Place | None]:
        """None for the unused rows that some files are padded with."""
        lat, lon = (unpack(axis, axis[...]).ravel() for axis in (self._lat, self._lon))
        known = (np.abs(lat) <= 90) & (lon >= -180) & (lon <= 360)
        lon = np.where(lon > 180, lon - 360, lon)
        rows = zip(self._ids(lat.size), lat.tolist(), lon.tolist(), known, strict=True)
        return [
            Place((name, y, x), (("location_id", name),), y, x) if real else None
            for name, y, x, real in rows
        ]

    def _ids(self, count: int) -> list:
        marked = self.file.get_variables_by_attributes(cf_role="timeseries_id")
        ids = self.file.variables.get("location_id", marked[0] if marked else None)
        if ids is None:
            return list(range(count))
        values = np.asarray(ids[...])
        if values.dtype.kind == "S":
            return [b"".join(row).decode(errors="replace") for row in values.reshape(count, -1)]
        return values.ravel().tolist()

    def records(self, rows: list[int]) -> "Records":
        count = self._lat.size
        if self._index is not None:
            owners = self._index[:]
            if ((owners >= count) & ~np.isnan(unpack(self._index, owners))).any():
                raise UnusableError(f"{self._index.name} points beyond its {count} locations")
            order = np.argsort(owners, kind="stable")
            edges = np.searchsorted(owners[order], np.arange(count + 1))
            return Records(self, slice(None), [order[edges[i] : edges[i + 1]] for i in rows])
        if self._sizes is not None:
            sizes = np.nan_to_num(unpack(self._sizes, self._sizes[:])).astype(int)
            if sizes.size != count or (sizes < 0).any() or sizes.sum() != self.time.size:
                raise UnusableError(
                    f"{self._sizes.name} does not add up to its {self.time.size:,} records; the "
                    "file may have been cut along the wrong dimension"
                )
            edges = np.r_[0, np.cumsum(sizes)]
            span, edges = slice(edges[rows[0]], edges[rows[-1] + 1]), edges - edges[rows[0]]
            return Records(self, span, [slice(edges[i], edges[i + 1]) for i in rows])
        if not self._lat.ndim:
            return Records(self, slice(None), [slice(None)])
        return Records(self, slice(rows[0], rows[-1] + 1), [row - rows[0] for row in rows])

    def block(self, name: str, span: slice, *bound: int) -> np.ndarray:
        """A variable, or one of its bounds, over a span of locations or of ragged records."""
        variable = self.file[name]
        dims = variable.dimensions[: variable.ndim - len(bound)]
        where = tuple(span if dim == self._dims[0] else slice(None) for dim in dims)
        values = unpack(variable, variable[where + bound])
        if len(dims) < len(self._dims):
            return values[None]  # one time axis for all locations
        return values if dims == self._dims else values.T


class Records:
    """Some of a file's locations. Each method gives one array for each of them."""

    def __init__(self, layout: Layout, span: slice, picks: list) -> None:
        self._layout, self._span, self._picks = layout, span, picks

    def numbers(self, name: str) -> list[np.ndarray]:
        return self._split(self._layout.block(name, self._span))

    def seconds(self, name: str, units: str = "") -> list[np.ndarray]:
        variable = self._layout.file[name]
        return self._split(decode_seconds(self._layout.block(name, self._span), variable, units))

    def bounds(self) -> list[list[np.ndarray]] | None:
        """The start and the end of each record's interval, if the file has them."""
        if not (name := self._layout.bounds):
            return None
        ends = (self._layout.block(name, self._span, end) for end in (0, 1))
        # To the minute, as bounds may end at 23:59:59.
        pairs = np.rint(decode_seconds(np.sort([*ends], axis=0), self._layout.time) / 60) * 60
        return None if (pairs[0] == pairs[1]).any() else [self._split(each) for each in pairs]

    def _split(self, block: np.ndarray) -> list[np.ndarray]:
        shared = block.ndim == 2 and len(block) == 1
        return [block[0] if shared else block[pick] for pick in self._picks]


def _axis(file: netCDF4.Dataset, standard: str, short: str) -> Any:
    named = [each for name, each in file.variables.items() if name.lower() in (standard, short)]
    return next(iter(named + file.get_variables_by_attributes(standard_name=standard)), None)
