"""The stand-in's collections: their names, grids, arrays and simulated values.

Nothing here comes from smgrid. Every value is a function of its indices and its time, so a
neighbouring cell or a swapped axis gives another number. Storms cover tiles of eight degrees; all
the products see the same storms, and the soil dries between them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache

import numpy as np
import pyproj

HOUR, DAY = 3600, 86400
_ODD = np.random.default_rng(0).integers(2**62, size=6, dtype="u8") * np.uint64(2) + np.uint64(1)
_STORM = 8 * HOUR


def seconds(text):
    moment = datetime.fromisoformat(text)
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def written(time, form="%Y-%m-%dT%H:%M:%S"):
    return datetime.fromtimestamp(time, UTC).strftime(form)


def chance(*keys):
    """A number from 0 to 1 that depends only on these whole numbers, which broadcast."""
    mixed = sum(np.atleast_1d(k).astype("i8").view("u8") * _ODD[i] for i, k in enumerate(keys))
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(factor)
    return (mixed >> np.uint64(11)) / 2.0**53


def _storm(day, lat, lon):
    """The depth in mm, often zero, and the start of the day's storm."""
    tile = (day, lat // 8, lon // 8)
    depth = (chance(1, *tile) < 0.25) * (2 - 10 * np.log1p(-chance(2, *tile)))
    return depth, day * DAY + np.floor(16 * chance(3, *tile)) * HOUR


def _rain(start, length, lat, lon, cell, traces):
    """The mm in a step within one day. A share of the cells has a trace, so dry maps differ too."""
    depth, begins = _storm(start // DAY, lat, lon)
    wet = np.clip(np.minimum(start + length, begins + _STORM) - np.maximum(start, begins), 0, None)
    luck = chance(4, start, *cell)
    return depth * wet / _STORM * (0.7 + 0.6 * luck) + (luck < traces) * luck * 0.01


def _air(time, lat, lon, cell):
    summer = -np.cos(2 * np.pi * (time / DAY - 15) / 365.25) * np.sin(np.radians(lat))
    afternoon = np.cos(2 * np.pi * (time / DAY + lon / 360 - 15 / 24))
    return 301 - 0.007 * lat**2 + 14 * summer + 5 * afternoon + 0.5 * chance(5, time, *cell)


@dataclass(frozen=True, eq=False)
class Array:
    dims: tuple[str, ...]
    dtype: str
    # From the granule and one array of indices for each axis, shaped to broadcast.
    values: Callable
    attrs: dict = field(default_factory=dict)
    fill: float | None = None  # None for a coordinate


@dataclass(frozen=True, eq=False)
class Collection:
    short_name: str
    version: str
    concept: str
    kind: str  # smap, imerg, imerg-daily, nldas or merra2
    step: int
    first: str
    lag: int  # from the end of a granule until it is listed
    real_size: int  # of a whole granule in NASA's archive
    run: str = ""  # of IMERG: "", "-L" or "-E"

    @property
    def layout(self):
        return _layout(self.kind)


@dataclass(frozen=True)
class Granule:
    collection: Collection
    start: int
    edition: int = 0  # how many times it has been reprocessed

    @property
    def name(self):
        kind, run, day = self.collection.kind, self.collection.run, written(self.start, "%Y%m%d")
        if kind == "smap":
            counter = 1 + (self.start // DAY % 5 == 0)
            return f"SMAP_L3_SM_P_E_{day}_R{19240 + self.edition}_{counter:03}.h5"
        if kind == "nldas":
            return f"NLDAS_FORA0125_H.A{day}.{written(self.start, '%H%M')}.020.nc"
        if kind == "merra2":
            return f"MERRA2_400.tavg1_2d_slv_Nx.{day}.nc4"
        version = "V07C" if run and day >= "20260301" else "V07B"
        if kind == "imerg-daily":
            return f"3B-DAY{run}.MS.MRG.3IMERG.{day}-S000000-E235959.{version}.nc4"
        span = written(self.start, "S%H%M%S-") + written(self.start + 1799, "E%H%M%S")
        minute = self.start % DAY // 60
        return f"3B-HHR{run}.MS.MRG.3IMERG.{day}-{span}.{minute:04}.{version}.HDF5"

    @property
    def ur(self):
        own = self.collection
        return self.name if own.kind == "smap" else f"{own.short_name}.{own.version}:{self.name}"

    def attrs(self):
        """The attributes that belong to this granule, by the path of their owner."""
        own, day = self.collection, written(self.start, "%Y-%m-%d")
        if own.kind == "imerg":
            header = (
                f"DOI=10.5067/GPM/IMERG/3B-HH{own.run}/07;\nAlgorithmID=3IMERGHH;\n"
                f"FileName={self.name};\nStartGranuleDateTime={written(self.start)}.000Z;\n"
                f"TimeInterval=HALF_HOUR;\nProductVersion={self.name[-9:-5]};\n"
            )
            return {"/": {"FileHeader": header}}
        if own.kind == "imerg-daily":
            run = {"": "Final", "-L": "Late", "-E": "Early"}[own.run]
            title = f"GPM IMERG {run} Precipitation L3 1 day 0.1 degree x 0.1 degree"
            return {"/": {"BeginDate": day, "title": f"{title} ({own.short_name})"}}
        if own.kind == "nldas":
            title = "NLDAS Primary Forcing Data L4 Hourly 0.125 x 0.125 degree"
            return {"/": {"shortname": "NLDAS_FORA0125_H_2.0", "title": title}}
        if own.kind == "merra2":
            title = "MERRA2 tavg1_2d_slv_Nx: 2d,1-Hourly,Time-Averaged,Single-Level,Assimilation"
            about = {"Filename": self.name, "ShortName": own.short_name, "Title": title}
            return {"/": about, "/time": {"units": f"minutes since {day} 00:30:00"}}
        return {}


@dataclass(frozen=True)
class Layout:
    lat: np.ndarray
    lon: np.ndarray
    sizes: dict[str, int]
    arrays: dict[str, Array]
    chunks: tuple[int, ...]  # of a map in a whole granule
    margin: float  # the degrees around an area that have values too


def _axes(group, lat, lon, dtype, time):
    return {
        f"{group}/time": time,
        f"{group}/lon": Array(("lon",), dtype, lambda g, i: lon[i], _axis("longitude", "east")),
        f"{group}/lat": Array(("lat",), dtype, lambda g, j: lat[j], _axis("latitude", "north")),
    }


def _axis(name, towards):
    return {"units": f"degrees_{towards}", "standard_name": name, "long_name": name}


def _time(dtype, values, units, **attrs):
    return Array(("time",), dtype, values, {"units": units, "standard_name": "time", **attrs})


def _imerg(daily):
    lat, lon = -89.95 + 0.1 * np.arange(1800), -179.95 + 0.1 * np.arange(3600)
    dims, step = ("time", "lon", "lat"), DAY if daily else HOUR // 2

    def rain(granule, t, i, j):
        depth = _rain(granule.start + t * step, step, lat[j], lon[i], (i, j), 0.3 if daily else 0.1)
        return (
            depth * (1 if daily else 2) * {"": 1, "-L": 1.125, "-E": 1.25}[granule.collection.run]
        )

    if daily:
        time = _time(
            "f8", lambda g, t: g.start // DAY - 3657 + t, "days since 1980-01-06 00:00:00Z"
        )
        arrays = _axes("", lat, lon, "f4", time) | {
            "/precipitation": Array(dims, "f4", rain, {"units": "mm/day"}, -9999.9),
            "/precipitation_cnt": Array(dims, "i1", lambda *_: 48, {"units": "count"}, 127),
            "/randomError": Array(dims, "f4", lambda *_: 1, {"units": "mm/day"}, -9999.9),
        }
    else:
        units = "seconds since 1980-01-06 00:00:00 UTC"
        time = _time("i4", lambda g, t: g.start - 3657 * DAY + t * step, units, calendar="julian")
        attrs = {"DimensionNames": "time,lon,lat", "Units": "mm/hr", "units": "mm/hr"}
        attrs |= {"coordinates": "time lon lat", "CodeMissingValue": "-9999.9"}
        arrays = _axes("/Grid", lat, lon, "f4", time)
        arrays["/Grid/precipitation"] = Array(dims, "f4", rain, attrs, -9999.9)
    return Layout(lat, lon, {"time": 1, "lon": 3600, "lat": 1800}, arrays, (1, 145, 1800), 0.8)


def _nldas():
    lat, lon = 25.0625 + 0.125 * np.arange(224), -124.9375 + 0.125 * np.arange(464)
    dims = ("time", "lat", "lon")

    def rain(granule, t, j, i):  # of the hour that ends at the stamp
        return _rain(granule.start + (t - 1) * HOUR, HOUR, lat[j], lon[i], (i, j), 0.2)

    def air(granule, t, j, i):
        return _air(granule.start + t * HOUR, lat[j], lon[i], (i, j)).round(2)

    time = _time("f8", lambda g, t: g.start // HOUR - 78888 + t, "hours since 1979-01-01 00:00:00")
    total = {"units": "kg m-2", "long_name": "Total precipitation", "cell_methods": "time: sum"}
    arrays = _axes("", lat, lon, "f4", time) | {
        "/Rainf": Array(dims, "f4", rain, total, -9999),
        "/Tair": Array(dims, "f4", air, {"units": "K", "cell_methods": "time: point"}, -9999),
        "/PSurf": Array(dims, "f4", lambda *_: 98000, {"units": "Pa"}, -9999),
    }
    return Layout(lat, lon, {"time": 1, "lat": 224, "lon": 464}, arrays, (1, 224, 464), 0.8)


def _merra2():
    lat, lon = -90 + 0.5 * np.arange(361), -180 + 0.625 * np.arange(576)
    dims = ("time", "lat", "lon")

    def air(granule, t, j, i):
        return _air(granule.start + t * HOUR + HOUR // 2, lat[j], lon[i], (i, j))

    one, most = np.float32(1), np.float32(1e15)
    attrs = {"missing_value": most, "scale_factor": one, "add_offset": 0 * one}
    attrs |= {"valid_range": np.array([-most, most])}
    name = {"long_name": "2-meter_air_temperature", "standard_name": "2-meter_air_temperature"}
    arrays = _axes("", lat, lon, "f8", Array(("time",), "i4", lambda g, t: 60 * t)) | {
        "/T2M": Array(dims, "f4", air, {"units": "K", **name, **attrs}, 1e15),
        "/PS": Array(dims, "f4", lambda *_: 98000, {"units": "Pa", **attrs}, 1e15),
    }
    return Layout(lat, lon, {"time": 24, "lat": 361, "lon": 576}, arrays, (1, 91, 144), 1.5)


def _smap():
    to_degrees = pyproj.Transformer.from_crs(6933, 4326, always_xy=True).transform
    cell = 9008.055210146
    lon = to_degrees((np.arange(3856) - 1927.5) * cell, np.zeros(3856))[0]
    lat = to_degrees(np.zeros(1624), (811.5 - np.arange(1624)) * cell)[1]

    def overpass(granule, evening, c):
        return granule.start + np.round((6 + 12 * evening - lon[c] / 15) % 24 * (HOUR - 20))

    def moisture(granule, evening, r, c):
        tiles, rows = np.unique(lat[r.ravel()] // 8, return_inverse=True)
        days = granule.start // DAY - np.arange(40)[:, None, None]
        depth, begins = _storm(days, 8 * tiles[:, None], lon[c])
        since = overpass(granule, evening, c) - begins
        left = np.clip(since / _STORM, 0, 1) * np.exp(-np.maximum(since - _STORM, 0) / (5 * DAY))
        water = (depth * left).cumsum(axis=0)[-1][rows]  # in one order, whatever the window
        own = 0.04 * chance(6, r, c) + 0.01 * chance(7, granule.start + evening, r, c)
        return 0.1 + 0.3 * water / (water + 25) + own + 0.01 * granule.edition

    def stamp(granule, evening, r, c):
        scan = r * 0.25 + chance(8, granule.start, r, c).round(3)
        return overpass(granule, evening, c) + scan - 946_728_000

    def steady(key, low, high):
        return lambda g, e, r, c: low + (high - low) * chance(key, r, c)

    def flag(key, share, bit):
        return lambda g, e, r, c: bit * (chance(key, g.start + e, r, c) < share)

    fields = {
        "soil_moisture": ("f4", "cm**3/cm**3", moisture),
        "tb_time_seconds": ("f8", "seconds", stamp),
        "retrieval_qual_flag": ("u2", "", flag(10, 0.03, 1)),
        "surface_flag": ("u2", "", flag(11, 0.02, 16)),
        "vegetation_water_content": ("f4", "kg/m**2", steady(12, 1, 3)),
        "static_water_body_fraction": ("f4", "", lambda g, e, r, c: chance(13, r, c).round(1) / 50),
        "bulk_density": ("f4", "", steady(14, 1.2, 1.4)),
        "EASE_row_index": ("u2", "", lambda g, e, r, c: r),
        "EASE_column_index": ("u2", "", lambda g, e, r, c: c),
        "latitude": ("f4", "degrees_north", lambda g, e, r, c: lat[r]),
        "longitude": ("f4", "degrees_east", lambda g, e, r, c: lon[c]),
        "tb_v_corrected": ("f4", "Kelvin", lambda *where: 290 - 120 * moisture(*where)),
        "surface_temperature": ("f4", "Kelvins", steady(15, 290, 295)),
        "vegetation_opacity_scav": ("f4", "", steady(16, 0.1, 0.3)),
        "albedo_scav": ("f4", "", steady(17, 0.05, 0.06)),
        "roughness_coefficient_scav": ("f4", "", steady(18, 0.1, 0.15)),
        "clay_fraction": ("f4", "", steady(19, 0.15, 0.3)),
        "boresight_incidence": ("f4", "degrees", steady(20, 39.9, 40.1)),
    }

    def on_swath(values, evening, fill):
        def masked(granule, r, c):  # 14.6 orbits a day, which repeat after eight days
            seen = (c + r // 8 + 99 * (granule.start // DAY) + 100 * evening) % 264 < 130
            return np.where(seen, values(granule, evening, r, c), fill) if seen.any() else fill

        return masked

    arrays = {}
    for evening, (group, ending) in enumerate((("AM", ""), ("PM", "_pm"))):
        folder = f"/Soil_Moisture_Retrieval_Data_{group}"
        for name, (dtype, units, values) in fields.items():
            fill = 65534 if dtype == "u2" else -9999
            attrs = {"long_name": f"Simulated {name.replace('_', ' ')} of the Earth based cell."}
            attrs["coordinates"] = f"{folder}/latitude{ending} {folder}/longitude{ending}"
            attrs |= {"units": units} if units else {}
            masked = on_swath(values, evening, fill)
            arrays[f"{folder}/{name}{ending}"] = Array(("lat", "lon"), dtype, masked, attrs, fill)
    return Layout(lat, lon, {"lat": 1624, "lon": 3856}, arrays, (1, 3856), 0.3)


@cache
def _layout(kind):
    makers = {"smap": _smap, "nldas": _nldas, "merra2": _merra2}
    return makers[kind]() if kind in makers else _imerg(kind == "imerg-daily")


def _collections():
    """The real sizes are a year of whole files, divided by its granules."""
    smap = ("SPL3SMP_E", "006", "C2938664763-NSIDC_CPRD", "smap")
    yield Collection(*smap, DAY, "2015-03-31", DAY, 688_000_000)
    nldas = ("NLDAS_FORA0125_H", "2.0", "C2033151148-GES_DISC", "nldas")
    yield Collection(*nldas, HOUR, "1979-01-01T13:00", 3 * DAY, 1_940_000)
    merra2 = ("M2T1NXSLV", "5.12.4", "C1276812863-GES_DISC", "merra2")
    yield Collection(*merra2, DAY, "1980-01-01", 21 * DAY, 411_000_000)
    for ending, number, run in (
        ("HH", 2723754847, ""),
        ("HHL", 2723754845, "-L"),
        ("HHE", 2723758340, "-E"),
        ("DF", 2723754864, ""),
        ("DL", 2723754859, "-L"),
        ("DE", 2723754850, "-E"),
    ):
        daily = ending.startswith("D")
        kind, step, size = ("imerg-daily", DAY, 30_100_000) if daily else ("imerg", 1800, 7_530_000)
        names = (f"GPM_3IMERG{ending}", "07", f"C{number}-GES_DISC", kind)
        yield Collection(*names, step, "1998-01-01", 14 * HOUR, size, run)


COLLECTIONS = {each.short_name: each for each in _collections()}


@cache
def windows(kind, areas):
    """The blocks of cells that have values, each as its range along lat and along lon."""
    layout = _layout(kind)
    if areas is None:
        return [{"lat": range(layout.lat.size), "lon": range(layout.lon.size)}]
    found, margin = [], layout.margin
    for west, south, east, north in areas:
        rows = np.flatnonzero((layout.lat >= south - margin) & (layout.lat <= north + margin))
        width = east - west + 360 * (east < west) + 2 * margin
        cols = np.flatnonzero((layout.lon - west + margin) % 360 <= width)
        for run in np.split(cols, np.flatnonzero(np.diff(cols) > 1) + 1):
            if rows.size and run.size:
                found.append(
                    {"lat": range(rows[0], rows[-1] + 1), "lon": range(run[0], run[-1] + 1)}
                )
    return found


def read(granule, path, ranges, areas=None):
    """The one slicer: an array's values at one range for each axis. Outside the areas is fill."""
    array = granule.collection.layout.arrays[path]
    indices = [np.arange(each.start, each.stop, each.step) for each in ranges]
    result = np.full([each.size for each in indices], array.fill or 0, array.dtype)
    for window in [{}] if array.fill is None else windows(granule.collection.kind, areas):
        inside = [
            slice(*np.searchsorted(own, (window[dim].start, window[dim].stop)))
            if dim in window
            else slice(None)
            for dim, own in zip(array.dims, indices, strict=True)
        ]
        if (part := result[tuple(inside)]).size:
            wanted = (own[where] for own, where in zip(indices, inside, strict=True))
            part[...] = array.values(granule, *np.ix_(*wanted))
    return result
