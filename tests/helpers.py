"""Small inputs with values that the tests choose."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from processes import Running
from smgrid.grids.grid import EASE, TENTH_DEGREE, cells_under
from smgrid.synthetic.granules import write_imerg, write_smap_l3

NINE = EASE["9km"]
PATCH = NINE.window(range(272, 276), range(900, 904))  # exactly one cell of the 36 km grid
BOX = tuple(PATCH.box)
RAIN_PATCH = cells_under(TENTH_DEGREE, PATCH)
needs_pytesmo = pytest.mark.skipif(sys.version_info >= (3, 14), reason="pytesmo has no wheel")


def seconds(text):
    return int(pd.Timestamp(text).timestamp())


def smap(folder, day="2020-07-01", grid=PATCH, release="R19240_001", **passes):
    """A native file. Each pass is a dict with ``at`` (a time of that day) and any fields."""
    layers = {}
    for name, given in (passes or {"AM": {}}).items():
        fields = {
            "soil_moisture": 0.25,
            "tb_time_seconds": seconds(f"{day} {given.get('at', '12:30')}"),
            "retrieval_qual_flag": 0,
            "surface_flag": 0,
            "vegetation_water_content": 1,
            "static_water_body_fraction": 0,
            "bulk_density": 1.325,
        } | {key: value for key, value in given.items() if key != "at"}
        layers[name] = {
            key: np.broadcast_to(np.asarray(value, float), grid.shape)
            for key, value in fields.items()
            if value is not None
        }
    return write_smap_l3(folder, seconds(day), grid, layers, release)


def imerg(folder, start="2020-07-01", count=24, rate=1.0, version="V07B", grid=RAIN_PATCH):
    """Native files for ``count`` half hours of the same rain, in mm an hour."""
    rate = np.broadcast_to(np.asarray(rate, float), grid.shape)
    return [
        write_imerg(folder, seconds(start) + 1800 * i, grid, rate, version) for i in range(count)
    ]


def imerg_subset(path, lat, lon, rate, start="2020-07-01", dims=("time", "lon", "lat")):
    """As a subsetter writes it, through netCDF4. ``rate`` is (lat, lon)."""
    attrs = {"units": "mm/hr", "DimensionNames": "time,lon,lat"}
    rain = (("time", "lat", "lon"), np.float32(rate)[None], attrs)
    coords = {"time": [pd.Timestamp(start)], "lat": np.float32(lat), "lon": np.float32(lon)}
    xr.Dataset({"precipitationCal": rain}, coords).transpose(*dims).to_netcdf(path)
    return path


def series_cube(moisture, rain=0.0, step="12h", **static):
    """A point cube from (location, time) values, or from one series."""
    moisture = np.atleast_2d(np.array(moisture, np.float32))
    rain = np.broadcast_to(np.array(rain, np.float32), moisture.shape).copy()
    dims = ("location", "time")
    return xr.Dataset(
        {
            "soil_moisture": (dims, moisture, {"units": "m3 m-3"}),
            "precipitation": (dims, rain, {"units": "mm"}),
            **{name: ("location", np.full(len(moisture), v, "f4")) for name, v in static.items()},
        },
        {"time": pd.date_range("2020-01-01", periods=moisture.shape[1], freq=step)},
    )


def flagged(product, meaning):
    flag = product["flag"]
    return (flag & flag.flag_masks[flag.flag_meanings.split().index(meaning)]) > 0


def statuses(product):
    status = product["status"]
    names = dict(zip(status.flag_values, status.flag_meanings.split(), strict=True))
    return [names[value] for value in status.values.ravel()]


def command(*args, cwd=None):
    return Running(*args, cwd=cwd).result()


def files_of(folder):
    return {path: path.read_bytes() for path in sorted(folder.rglob("*")) if path.is_file()}


def damage(path, name):
    """Spoil a dataset's first stored chunk, so that the file opens but cannot be read."""
    import h5py

    with h5py.File(path) as file:
        chunk = file[name].id.get_chunk_info(0)
    with open(path, "r+b") as file:
        file.seek(chunk.byte_offset)
        file.write(b"\xff" * chunk.size)
