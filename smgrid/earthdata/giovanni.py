"""Half-hourly IMERG at a few cells from Giovanni, which gives a year of one cell in one request.

The answers are saved in IMERG's own layout, so that they are read as any other subset is.
"""

import hashlib
import re
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from io import BytesIO, StringIO

import h5py
import numpy as np
import pandas as pd

from smgrid.earthdata import network
from smgrid.earthdata.catalogue import HALF_HOUR, Collection, Span, iso
from smgrid.earthdata.network import Client, Failure, TransientFailure
from smgrid.earthdata.subsets import Subset, name_dimensions
from smgrid.grids.grid import TENTH_DEGREE, Grid, cells_touched

Cell = tuple[int, int]  # a row and a column of IMERG's grid

_FILL = np.float32(-9999.9)
_BYTES_A_ROW = 22
_VALUES_A_CHUNK = 250_000
_CUT_ROW = re.compile(r"(?<=\n)[^,\n]*(,-?)?\Z")  # a last row that ends before its value
_HEADING = re.compile(r"^Timestamp.*\n", re.MULTILINE)
_RUNS = {"GPM_3IMERGHH": "", "GPM_3IMERGHHL": "-L", "GPM_3IMERGHHE": "-E"}


def cells_needed(subset: Subset, pixels: Iterable[Grid]) -> tuple[Cell, ...]:
    """The cells of ``subset`` that overlap any of these cells of the cube."""
    touched = (cells_touched(TENTH_DEGREE, pixel.box) & subset.window for pixel in pixels)
    return tuple(sorted({(r, c) for each in touched for r in each.rows for c in each.cols}))


def name_start(collection: Collection) -> str:
    """How the names of a run's half-hourly files begin."""
    return f"3B-HHR{_RUNS[collection.short_name]}."


def label_of(subset: Subset, cells: tuple[Cell, ...]) -> str:
    """For a file's name, so that the file of other cells is not taken for this one."""
    return f"{subset.label}.{hashlib.sha256(repr(cells).encode()).hexdigest()[:8]}.giovanni"


def by_year(spans: list[Span]) -> list[Span]:
    years = []
    for first, last in spans:
        while first <= last:
            year = datetime.fromtimestamp(first, UTC).year
            next_year = datetime(year + 1, 1, 1, tzinfo=UTC).timestamp()
            years.append((first, min(last, next_year - 1)))
            first = next_year
    return years


@dataclass(frozen=True)
class Series:
    """Some cells of a subset, for a span of whole half hours."""

    collection: Collection
    subset: Subset
    cells: tuple[Cell, ...]
    span: Span

    @property
    def starts(self) -> np.ndarray:
        return np.arange(int(self.span[0]), int(self.span[1]), HALF_HOUR)

    @property
    def likely_bytes(self) -> int:
        return len(self.cells) * self.starts.size * _BYTES_A_ROW

    @property
    def file_name(self) -> str:
        first, last = (re.sub("[-:]", "", iso(end)).split("T") for end in self.span)
        times = f"{first[0]}-S{first[1]}-{last[0]}-E{last[1]}"
        label = label_of(self.subset, self.cells)
        product = f"{name_start(self.collection)}MS.MRG.3IMERG"
        return f"{product}.{times}.V{self.collection.version}.{label}.nc4"

    def rates(self, client: Client) -> np.ndarray:
        """mm an hour, on (time, cell). It ends early if Giovanni's record does."""
        with ThreadPoolExecutor(network.CONNECTIONS) as pool:  # the client keeps to its limit
            each = list(pool.map(partial(self._rates_at, client), self.cells))
        return np.column_stack([rates[: min(map(len, each))] for rates in each])

    def as_file(self, rates: np.ndarray) -> bytes:
        window, content = self.subset.window, BytesIO()
        rows, cols = (np.array(self.cells) - (window.rows.start, window.cols.start)).T
        shape = (len(rates), len(window.cols), len(window.rows))
        length = int(np.clip(_VALUES_A_CHUNK // window.size, 1, len(rates)))
        with h5py.File(content, "w") as file:
            file.attrs["source"] = "Giovanni's time series service, at NASA GES DISC"
            rain = file.create_dataset(
                "Grid/precipitation", shape, "f4", chunks=(length, *shape[1:]), compression="gzip"
            )
            for first in range(0, len(rates), length):
                part = rates[first : first + length]
                maps = np.full((len(part), *shape[1:]), _FILL)
                maps[:, cols, rows] = np.where(np.isnan(part), _FILL, part)
                rain[first : first + length] = maps
            rain.attrs.update({"units": np.bytes_("mm/hr"), "_FillValue": _FILL})
            for name, values, units in (
                ("lat", np.float32(window.lat), "degrees_north"),
                ("lon", np.float32(window.lon), "degrees_east"),
                ("time", self.starts[: len(rates)], "seconds since 1970-01-01 00:00:00 UTC"),
            ):
                file.create_dataset(f"Grid/{name}", data=values).attrs["units"] = np.bytes_(units)
            name_dimensions(file, self.subset.layout.arrays)
        return content.getvalue()

    def _rates_at(self, client: Client, cell: Cell) -> np.ndarray:
        lat, lon = round(TENTH_DEGREE.lat[cell[0]], 2), round(TENTH_DEGREE.lon[cell[1]], 2)
        starts, before = self.starts, None
        query = {
            "data": f"{self.collection.short_name}_{self.collection.version}_precipitation",
            "location": f"[{lat},{lon}]",
            "time": f"{iso(starts[0])}/{iso(starts[-1])}",
        }

        def ask() -> np.ndarray:
            nonlocal before
            with client.open(
                f"{network.address_of('giovanni')}/timeseries", params=query
            ) as answer:
                text = b"".join(client.chunks(answer)).decode(errors="replace")
            rates = _parsed(_CUT_ROW.sub("", text), lat, lon, starts)
            # An answer with no stated length can be cut anywhere, but not twice in one place.
            whole = len(rates) == starts.size and text.endswith("\n")
            repeated = before is not None and np.array_equal(rates, before, equal_nan=True)
            if not (whole or repeated):
                before = rates
                raise TransientFailure("the series ends early")
            # So the last row of a short series may be a part of a number.
            return rates if len(rates) == starts.size or text.endswith("\n") else rates[:-1]

        return client.with_retries(ask, again=network.INSIST)


def _parsed(text: str, lat: float, lon: float, starts: np.ndarray) -> np.ndarray:
    """The rate in each half hour from ``starts[0]`` to the answer's last row, or NaN."""
    if not (heading := _HEADING.search(text)):
        raise TransientFailure("the answer is not a table of times")
    facts = dict(re.findall(r"^(\w+), *(.*?)\s*$", text[: heading.start()], re.MULTILINE))
    try:
        rows = pd.read_csv(StringIO(text[heading.end() :]), names=["time", "rate"], usecols=[0, 1])
        times = pd.to_datetime(rows["time"], utc=True, format="ISO8601").dt.tz_localize(None)
        rates = rows["rate"].to_numpy(np.float32, copy=True)
        fill = np.float32(facts.get("undef", _FILL))
        away = max(abs(float(facts.get("lat", lat)) - lat), abs(float(facts.get("lon", lon)) - lon))
    except (ValueError, TypeError):
        raise TransientFailure("the answer's table is garbled") from None
    if away > 0.03 or facts.get("unit", "mm/hr").replace(" ", "") not in ("mm/hr", "mm/h"):
        raise Failure("the answer is for another cell, or is not in mm/hr")
    index = (times.to_numpy("datetime64[s]").astype(np.int64) - starts[0]) // HALF_HOUR
    wanted = (index >= 0) & (index < starts.size)
    if (np.diff(index) <= 0).any() or not wanted.any():
        raise TransientFailure("the answer does not hold the half hours that were asked for")
    series = np.full(index[wanted][-1] + 1, np.nan, np.float32)
    series[index[wanted]] = np.where((rates == fill) | (rates < 0), np.nan, rates)[wanted]
    return series
