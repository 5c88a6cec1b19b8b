"""A file that is cut at any length is refused, or gives only values that the whole file has."""

import warnings
import zipfile

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import smgrid
from grid_files import grid, pfb, saved, tiff
from helpers import imerg, smap
from point_files import cf, stm, zipped
from smgrid.readers.netcdf3 import check_whole
from smgrid.readers.problems import UnusableError

HOURS = pd.date_range("2020-07-01", periods=30, freq="h")
WET = np.random.default_rng(0).integers(101, 499, 30) / 1000
TABLE = pd.DataFrame({"time": HOURS, "rain": (WET * 100).round(1), "sm": WET})
MAPS = grid(HOURS[:4], soil_moisture=(WET[:12].reshape(3, 4), "m3 m-3"))
PLANE = np.resize(WET, (40, 40)).astype("f4")
CUTS = 4  # at random, beside those in the last bytes


def written(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def in_zip(path):
    with zipfile.ZipFile(path.with_suffix(".zip"), "w") as archive:
        archive.write(path, path.name)
    return path.with_suffix(".zip")


def workbook(folder):
    TABLE.to_excel(folder / "a.xlsx", index=False)
    return folder / "a.xlsx"


def series(folder):
    return cf(folder / "a.nc", HOURS, soil_moisture=(WET, "m3 m-3"))


def classic_series(folder):
    return saved(xr.load_dataset(series(folder)), folder / "b.nc", format="NETCDF3_CLASSIC")


def hourly_uscrn(folder):
    fields = "{:%Y%m%d %H%M} 20200701 0000 2.6 -100.00 40.00 20 20 20 20 {:.1f}" + " 0" * 15
    lines = [
        f"12345 {fields.format(time, wet * 10)}{f' {wet:.3f}' * 5}{' 20.5' * 5}\n"
        for time, wet in zip(HOURS, WET, strict=True)
    ]
    return written(folder / "CRNH0203-2020-KS_Hill.txt", "".join(lines))


def only_file(folder):
    return next(path for path in folder.rglob("*") if path.is_file())


FORMATS = {
    "NetCDF-3": lambda f: saved(
        MAPS[["time", "lat", "lon", "soil_moisture"]], f / "a.nc", format="NETCDF3_64BIT"
    ),
    "NetCDF-3 records": lambda f: saved(
        MAPS, f / "a.nc", format="NETCDF3_CLASSIC", unlimited_dims=["time"]
    ),
    "NetCDF-3 series": classic_series,
    "NetCDF-4": lambda f: saved(MAPS, f / "a.nc"),
    "NetCDF-4 series": series,
    "zip of grids": lambda f: in_zip(saved(MAPS, f / "a.nc")),
    "zip of series": lambda f: in_zip(series(f)),
    "SMAP HDF5": lambda f: (smap(f), only_file(f))[1],
    "IMERG HDF5": lambda f: (imerg(f, count=1), only_file(f))[1],
    "GeoTIFF": lambda f: tiff(f / "wet.tif", PLANE),
    "tiled GeoTIFF": lambda f: tiff(
        f / "wet.tif", PLANE, tiled=True, blockxsize=16, blockysize=16, compress="lzw"
    ),
    "ParFlow": lambda f: written(f / "press.init.pfb", pfb(PLANE[None].astype(float))),
    "xlsx": workbook,
    "CSV": lambda f: written(f / "a.csv", TABLE.to_csv(index=False)),
    "CSV that ends in time": lambda f: written(
        f / "a.csv", TABLE.iloc[:, ::-1].to_csv(index=False)
    ),
    "ISMN": lambda f: stm(f, WET),
    "ISMN CEOP": lambda f: stm(f, WET, ceop=True),
    "ISMN zip": lambda f: (stm(f, WET), zipped(f, f / "a.zip"))[1],
    "USCRN": hourly_uscrn,
}


def assert_cuts_are_safe(path, **options):
    content = path.read_bytes()
    with warnings.catch_warnings(action="ignore"):
        whole = smgrid.read(path, **options)
    assert any(array.notnull().any() for array in whole.values())
    lengths = {len(content) - lost for lost in (1, 3, 4, 5, 9)}
    lengths |= {*np.random.default_rng(len(content)).integers(0, len(content), CUTS)}
    for length in lengths:
        path.write_bytes(content[:length])
        with warnings.catch_warnings(record=True, action="always") as said:
            try:
                found = smgrid.read(path, **options)
            except smgrid.SmgridError:
                continue
        if any("may be cut short" in str(each.message) for each in said):
            continue
        for name, array in found.items():
            same = whole[name].sel(time=found.time) if "time" in array.dims else whole[name]
            assert ((array == same) | array.isnull()).all(), f"{name} at {length}/{len(content)}"


@pytest.mark.parametrize("kind", FORMATS)
def test_a_cut_file_is_refused_or_read_rightly(kind, tmp_path):
    assert_cuts_are_safe(FORMATS[kind](tmp_path))


def test_a_table_with_no_last_line_end(tmp_path, recwarn):
    text = TABLE.to_csv(index=False, float_format="%.3f").rstrip()
    assert smgrid.read(written(tmp_path / "a.csv", text)).sizes["time"] == 30
    assert not recwarn
    with pytest.raises(smgrid.SmgridError, match=r"ends in '0\.' with no line end.* truncated"):
        smgrid.read(written(tmp_path / "a.csv", text[:-3]))
    with pytest.warns(UserWarning, match="ends in '1' with no line end"):
        smgrid.read(written(tmp_path / "a.csv", "date,rain\n2020-01-01,2.5\n2020-01-02,1"))


@pytest.mark.parametrize("records", [(), ("i2",), ("i1", "f8")])
@pytest.mark.parametrize("version", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
def test_netcdf_3_is_whole_only_with_its_last_value(version, records, tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format=f"NETCDF3_{version}") as file:
        file.title = "odd"
        file.createDimension("x", 3)
        file.createDimension("time", None)
        file.createVariable("fixed", "i2", "x")[:] = 0x4141
        file["fixed"].valid_range = np.array([0, 30_000], "i2")
        for kind in records:
            values = np.frombuffer(b"A" * 9 * int(kind[1]), kind).reshape(3, 3)
            file.createVariable(kind, kind, ("time", "x"))[:] = values
    content = (tmp_path / "a.nc").read_bytes()
    end = content.rindex(b"A") + 1
    check_whole("", content[:end])
    for length in range(4, end):
        with pytest.raises(UnusableError, match="truncated"):
            check_whole("", content[:length])
