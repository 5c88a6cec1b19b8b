"""Each real sample against netCDF4's own reading of it."""

import zipfile

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smgrid


def sample(data, pattern):
    (path,) = (data / "formats").glob(pattern)
    content = path.read_bytes()
    if content.startswith(b"PK"):
        content = zipfile.ZipFile(path).read("data_0.nc")
    return path, netCDF4.Dataset("sample", memory=content)


def direct(file, name):
    return np.ma.filled(file[name][:].astype(float), np.nan).squeeze()


@pytest.mark.parametrize(
    ("pattern", "ours", "name", "scale", "time", "named"),
    [
        ("era5-land/data_0.nc", "soil_moisture", "swvl1", 1, "2025-10-17", False),
        ("era5-land/data_0.nc", "soil_moisture", "swvl3", 1, "2025-10-17", True),
        ("era5-land/data_1.nc", "precipitation", "tp", 1000, "2025-10-17", False),
        ("era5-land/data_1.nc", "air_temperature", "t2m", 1, "2025-10-17", False),
        ("era5-land/data_2.nc", "snow_cover", "snowc", 1, "2025-10-17", True),
        ("era5-land/rean*", "precipitation", "tp", 1000, "2025-10-12", False),
        ("nldas/*", "precipitation", "APCP", 1, "1982-01-01", False),
        ("nldas/*", "air_temperature", "TMP", 1, "1982-01-01", False),
        ("gldas/*", "soil_moisture", "SoilMoi0_10cm_inst", 1 / 100, "2016-01-01T03", False),
        ("gldas/*", "soil_moisture", "SoilMoi10_40cm_inst", 1 / 300, "2016-01-01T03", True),
        ("esa-cci/*", "soil_moisture", "sm", 1, "2016-12-27", False),
    ],
)
def test_values_places_and_times(data, pattern, ours, name, scale, time, named):
    path, file = sample(data, pattern)
    found = smgrid.read(path, quality="all", variable={ours: name} if named else None)
    lat, lon = (direct(file, dim) for dim in file[name].dimensions[-2:])
    there = found[ours].sel(y=lat, x=(lon + 180) % 360 - 180, method="nearest", tolerance=6e-4)
    assert there.shape == found[ours].shape
    assert_allclose(there[..., 0], direct(file, name) * scale, rtol=1e-6)
    assert np.isfinite(there).any()
    assert found.time.values == np.datetime64(time)


def test_cci_is_screened_and_has_its_true_times(data):
    path, file = sample(data, "esa-cci/*")
    found = smgrid.read(path).isel(time=0, y=slice(None, None, -1))
    good = (direct(file, "flag") == 0) & ~np.isnan(direct(file, "sm"))
    assert_array_equal(found.soil_moisture.notnull(), good)
    seconds = found.acquisition_time.values[good].astype("M8[ms]").astype(float) / 1000
    file.set_auto_mask(False)  # some times lie just outside valid_range
    assert_allclose(seconds, direct(file, "t0")[good] * 86400, rtol=0, atol=0.01)


def test_lprm_is_transposed_and_in_percent(data):
    path, file = sample(data, "amsr2-lprm/*")
    found = smgrid.read(path).isel(y=slice(None, None, -1))
    expected = direct(file, "soil_moisture_c1").T / 100
    assert_array_equal(found.lat, file["Latitude"][:])
    assert_array_equal(found.lon, file["Longitude"][:])
    assert_allclose(found.soil_moisture.max("time"), expected, rtol=1e-6)
    row, col = np.argwhere(expected > 0)[1000]
    when = netCDF4.num2date(file["scantime"][col, row], file["scantime"].units)
    lag = found.acquisition_time[row, col].max().values - np.datetime64(when.isoformat())
    assert abs(lag) < np.timedelta64(2, "ms")


def test_daymet_in_km_lies_where_its_own_lat_and_lon_say(data):
    path, file = sample(data, "daymet/*")
    found = smgrid.read(path)
    assert_allclose(found.lat, file["lat"][:], rtol=0, atol=1e-4)
    assert_allclose(found.lon, file["lon"][:], rtol=0, atol=1e-4)
    warmest = found.maximum_air_temperature.transpose("time", "y", "x")
    assert_allclose(warmest, direct(file, "tmax") + 273.15, rtol=1e-6)
    assert found.time.values[0] == np.datetime64("1980-01-16T12")


@pytest.mark.filterwarnings("ignore:The step is shorter", "ignore:Most rain")
def test_era5_parts_that_disagree_on_longitude_make_one_cube(data, tmp_path):
    paths = sorted((data / "formats" / "era5-land").glob("data_*.nc"))
    cube = smgrid.ingest(paths, tmp_path / "cube.zarr", variable={"snow_cover": "snowc"})
    last = cube.isel(time=-1, y=slice(None, None, -1))
    files = [netCDF4.Dataset(path) for path in paths]
    assert_allclose(last.lon, files[0]["longitude"][:])
    assert_array_equal(last.soil_moisture, direct(files[0], "swvl1"))
    assert_allclose(last.precipitation, direct(files[1], "tp") * 500, rtol=1e-6)  # half the day
    assert_array_equal(last.snow_cover, direct(files[2], "snowc"))
