"""Made-up granules, whole or cut as NASA's OPeNDAP server cuts them.

A cell's value depends only on its place on the globe and on the time, so a subset and a whole
granule agree. Subsets are written through netCDF4, as the server's are.
"""

import itertools

import netCDF4
import numpy as np
import pandas as pd

from smgrid.grids.grid import EASE, TENTH_DEGREE, degree_lattice
from smgrid.readers.formats.smap_l3 import subset_paths

MERRA = degree_lattice(0.5, 0.625, 0.5, 0.5)
NLDAS = degree_lattice(0.125, 0.125).window(range(920, 1144), range(440, 904))
FILL = np.float32(-9999.9)


def pattern(window, moment):
    """From 0 to 1, on (y, x)."""
    rows, cols = np.array(window.rows)[:, None], np.array(window.cols)
    return ((rows * 37 + cols * 101 + moment * 7) % 97 / 97).astype("f4")


def _name(stem, window, whole):
    if window == whole:
        return f"{stem}.nc4"
    rows, cols = window.rows, window.cols
    return f"{stem}.r{rows[0]}-{rows[-1]}.c{cols[0]}-{cols[-1]}.nc4"


def _axes(group, window, times, units, dtype="f4"):
    for name, values, kind in (
        ("time", times, "i4"),
        ("lon", window.lon, dtype),
        ("lat", window.lat, dtype),
    ):
        group.createDimension(name, len(values))
        group.createVariable(name, kind, (name,))[:] = values
    group["time"].units = units


def _fill(group, name, dims, units, window, known, maps):
    """Only the cells in ``known`` are written, which keeps a whole granule small."""
    chunks = [min(len(group.dimensions[dim]), 100) for dim in dims]
    array = group.createVariable(name, "f4", dims, zlib=True, fill_value=FILL, chunksizes=chunks)
    array.units = units
    for part in (part for each in known or [window] if (part := each & window).size):
        rows, cols = part.within(window)
        if dims[1] == "lon":
            array[:, cols, rows] = np.transpose(maps(part), (0, 2, 1))
        else:
            array[:, rows, cols] = maps(part)


def half_hours(folder, start, window, count=1, run="", version="V07B", known=None, scale=1.0):
    """One file of IMERG. With several half hours, it is named as a series from Giovanni."""
    first = int(pd.Timestamp(start).timestamp()) // 1800
    stem = f"3B-HHR{run}.MS.MRG.3IMERG.{pd.Timestamp(start):%Y%m%d-S%H%M%S}.{version}"
    path = folder / _name(stem, window, TENTH_DEGREE)
    path = path.with_suffix(".giovanni.nc4") if count > 1 else path
    moments = range(first, first + count)
    with netCDF4.Dataset(path, "w") as file:
        grid = file.createGroup("Grid")
        _axes(grid, window, np.array(moments) * 1800, "seconds since 1970-01-01 00:00:00 UTC")
        where = (grid, "precipitation", ("time", "lon", "lat"), "mm/hr", window, known)
        _fill(*where, lambda part: [pattern(part, moment) * scale for moment in moments])
    return path


def imerg_day(folder, day, window, run="", known=None, scale=1.0):
    stem = f"3B-DAY{run}.MS.MRG.3IMERG.{pd.Timestamp(day):%Y%m%d}-S000000-E235959.V07B"
    number = (pd.Timestamp(day) - pd.Timestamp("1980-01-06")).days
    with netCDF4.Dataset(path := folder / _name(stem, window, TENTH_DEGREE), "w") as file:
        _axes(file, window, [number], "days since 1980-01-06 00:00:00Z")
        dims = ("time", "lon", "lat")
        rain = (file, "precipitation", dims, "mm/day", window, known)
        _fill(*rain, lambda part: [pattern(part, number) * scale])
        count = (file, "precipitation_cnt", dims, "count", window, known)
        _fill(*count, lambda part: np.full((1, *part.shape), 48))
    return path


def nldas_hour(folder, end, window, known=None):
    stem = f"NLDAS_FORA0125_H.A{pd.Timestamp(end):%Y%m%d.%H%M}.020"
    hour = int(pd.Timestamp(end).timestamp()) // 3600
    with netCDF4.Dataset(path := folder / _name(stem, window, NLDAS), "w") as file:
        _axes(file, window, [hour], "hours since 1970-01-01 00:00:00")
        dims = ("time", "lat", "lon")
        _fill(file, "Rainf", dims, "kg m-2", window, known, lambda part: [pattern(part, hour)])
        _fill(file, "Tair", dims, "K", window, known, lambda part: [280 + pattern(part, hour)])
    return path


def merra_day(folder, day, window, known=None, maps=None):
    stem = f"MERRA2_400.tavg1_2d_slv_Nx.{pd.Timestamp(day):%Y%m%d}"
    with netCDF4.Dataset(path := folder / _name(stem, window, MERRA), "w") as file:
        file.Filename = f"{stem}.nc4"
        _axes(file, window, np.arange(24) * 60, f"minutes since {day} 00:30:00", "f8")
        maps = maps or (lambda part: [280 + pattern(part, hour) for hour in range(24)])
        _fill(file, "T2M", ("time", "lat", "lon"), "K", window, known, maps)
    return path


def smap_day(folder, day, window, swaths):
    """``swaths`` is the windows that both passes see. All else is fill, the indices too."""
    whole, numbers = EASE["9km"], itertools.count(1)
    stem = f"SMAP_L3_SM_P_E_{pd.Timestamp(day):%Y%m%d}_R19240_001"
    noon = (pd.Timestamp(day) - pd.Timestamp("2000-01-01")).total_seconds()
    with netCDF4.Dataset(path := folder / _name(stem, window, whole), "w") as file:
        for full in subset_paths(True):
            group, name = file.createGroup(full.split("/")[1]), full.split("/")[2]
            dims = [group.createDimension(f"dim{next(numbers)}", n).name for n in window.shape]
            kind = "u2" if "flag" in name or "index" in name else "f8" if "time" in name else "f4"
            fill, chunks = 65534 if kind == "u2" else -9999, [min(n, 50) for n in window.shape]
            array = group.createVariable(name, kind, dims, fill_value=fill, chunksizes=chunks)
            for part in (part for swath in swaths if (part := swath & window).size):
                values = {
                    "tb_time_seconds": noon + 40_000 * name.endswith("_pm"),
                    "EASE_row_index": np.array(part.rows)[:, None],
                    "EASE_column_index": np.array(part.cols),
                    "retrieval_qual_flag": 2 * (pattern(part, 5) > 0.9),
                    "surface_flag": 0,
                    "static_water_body_fraction": 0,
                }.get(name.removesuffix("_pm"), 0.1 + pattern(part, len(name)) / 3)
                array[part.within(window)] = np.broadcast_to(values, part.shape)
    return path
