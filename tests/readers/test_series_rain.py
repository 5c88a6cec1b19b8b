"""Rain in CF series: the CDS's point series, sums over days and months, and wrong units."""

import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import smgrid
from point_files import cf

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
HOURS = pd.date_range("2020-06-01 01:00", periods=48, freq="h")
DAYS = pd.date_range("2020-06-03", periods=5)
SHOWER = np.where(np.arange(48) == 5, 0.002, -2e-8)


def point(path, name, values, units="m", times=HOURS, **attrs):
    coords = {"valid_time": times, "latitude": 10.0, "longitude": 350.0}
    array = xr.DataArray(values, coords, "valid_time", name, attrs | {"units": units})
    array.to_netcdf(path)
    return path


def zipped(path, files):
    with zipfile.ZipFile(path, "w") as archive:
        for file in files:
            archive.write(file, file.name)
    return path


@pytest.mark.parametrize("in_zip", [False, True])
def test_a_real_point_series_from_the_cds(in_zip, data, tmp_path):
    files = sorted((data / "formats-more" / "era5-land-point").iterdir())
    found = smgrid.read(zipped(tmp_path / "a.zip", files) if in_zip else files).squeeze()
    assert found.sizes["time"] == 87_696
    assert_allclose([found.lat, found.lon], [-22.9, -47.1])
    assert_allclose(found.soil_moisture.mean(), 0.31200, atol=1e-5)
    assert_allclose(found.soil_moisture.sel(time="2017-07-01 12:00"), 0.24701, atol=1e-5)
    assert_allclose(found.precipitation.sel(time="2020-02-27 04:00"), 20.746, atol=1e-3)
    year = found.precipitation.sel(time=slice("2017-01-01 01:00", "2018-01-01 00:00"))
    assert_allclose(year.sum(skipna=False), 1139.13, atol=0.02)


def test_a_download_may_hold_a_file_of_other_variables(tmp_path):
    files = [
        point(tmp_path / "wind.nc", "u10", np.ones(48), "m s**-1"),
        point(tmp_path / "rain.nc", "tp", SHOWER),
        point(tmp_path / "soil.nc", "swvl1", np.full(48, 0.3), "m**3 m**-3"),
    ]
    for index, given in enumerate((files, zipped(tmp_path / "a.zip", files))):
        cube = smgrid.ingest(given, tmp_path / f"{index}.zarr").squeeze()
        assert_allclose(cube.precipitation.sel(time=slice("2020-06-01 12", None)), [2, 0, 0, 0])
        assert cube.lon == -10
    with pytest.raises(smgrid.SmgridError, match="one of u10"):
        smgrid.read(files[0])


def test_a_cell_cut_from_an_era5_land_grid_is_still_a_running_total(tmp_path):
    running = np.cumsum(SHOWER.clip(0).reshape(2, 24), axis=1).ravel()
    path = point(tmp_path / "a.nc", "tp", running, GRIB_iDirectionIncrementInDegrees=0.1)
    assert_allclose(smgrid.read(path).precipitation[0], SHOWER.clip(0) * 1000)
    with pytest.raises(smgrid.SmgridError, match="either since 00 UTC or in each interval"):
        smgrid.read(point(tmp_path / "b.nc", "tp", running))


def test_sums_over_days_and_months_fall_in_their_intervals(tmp_path):
    path, units = tmp_path / "a.nc", {"precipitation": "m"}
    point(path, "tp", [0, 0, 0.008, 0, 0], times=DAYS)
    with pytest.raises(smgrid.SmgridError, match="either since 00 UTC or in each interval"):
        smgrid.read(path)
    rain = smgrid.ingest(path, tmp_path / "c.zarr", units=units).precipitation[0].to_series()
    assert rain[rain > 0].to_dict() == dict.fromkeys(
        pd.to_datetime(["2020-06-05 12:00", "2020-06-06 00:00"]), 4
    )
    point(path, "tp", [0.001] * 3, times=pd.date_range("2020", periods=3, freq="MS"))
    found = smgrid.read(path, units={"precipitation": "m/day"}).precipitation[0]
    assert_allclose(found, [31, 29, 31], rtol=1e-6)
    assert_array_equal(found.time, pd.date_range("2020-02", periods=3, freq="MS"))
    assert_allclose(smgrid.read(path, units=units).precipitation[0], [1, 1, 1])


@pytest.mark.parametrize("units", ["kg m-2 s-1", "m/h"])
def test_a_rate_in_the_wrong_units_is_named_however_dry_the_place(units, tmp_path):
    rain = np.where(np.arange(1000) % 200 == 0, 5.0, 0)
    path = cf(tmp_path / "a.nc", pd.date_range("2020", periods=1000), precipitation=(rain, units))
    with pytest.raises(smgrid.SmgridError, match=rf"a\.nc: precipitation \({units}\) gives"):
        smgrid.ingest(path, tmp_path / "c.zarr")


def test_rain_just_below_zero_is_none(tmp_path):
    path = cf(tmp_path / "a.nc", DAYS, precipitation=([-1e-8, -1e-8, 8, -1e-8, 0], "mm"))
    assert_allclose(smgrid.read(path).precipitation[0], [0, 0, 8, 0, 0])


def test_one_file_may_hold_a_rate_and_the_next_amounts(tmp_path):
    cf(tmp_path / "a.nc", HOURS[:24], precipitation=(24.0, "mm/day"))
    cf(tmp_path / "b.nc", HOURS[24:], precipitation=(1.0, "mm"))
    assert_allclose(smgrid.read(tmp_path).precipitation[0], np.ones(48), rtol=1e-6)
