"""Real records are left in peace, and the same records are caught once they are spoilt."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import smgrid
from grid_files import grid, saved

LITTLE, MUCH, BEFORE = "yet the soil is wetted", "hardly any place", "before its rain"


def warned(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **options)
    return " ".join(str(each.message) for each in caught if "Check the" in str(each.message))


@pytest.fixture(scope="module", params=["CER_1hour_2011", "K10_1hour_2007", "VOB_1hour_2008"])
def hourly(data, request):
    days, wetness, rain = np.loadtxt(data / "sm2rain" / f"{request.param}.txt").T
    times = pd.to_datetime(np.rint((days - 719529) * 24), unit="h", utc=True)
    return pd.DataFrame({"time": times, "sm": 0.45 * wetness, "rain": rain})


def test_hourly_probes(hourly):
    assert not warned(smgrid.open_cube, hourly)
    assert LITTLE in warned(smgrid.open_cube, hourly.assign(rain=hourly.rain / 1000))
    assert MUCH in warned(smgrid.open_cube, hourly.assign(rain=hourly.rain * 100))
    for hours, side in ((5, "before"), (9, "before"), (-5, "after"), (-9, "after")):
        text = warned(smgrid.open_cube, hourly.assign(rain=hourly.rain.shift(hours)), step="12h")
        assert any(f"{abs(hours - lag)} h {side} its rain" in text for lag in (0, 1))


def test_daily_rain_a_day_late(data, tmp_path):
    scan = xr.open_dataset(data / "scan" / "daily.nc").isel(depth=0, station=slice(8))
    table = scan[["soil_moisture", "precipitation"]].to_dataframe().reset_index()
    table = table[["station", "time", "soil_moisture", "precipitation"]]
    assert not warned(smgrid.open_cube, table)
    assert not warned(smgrid.ingest, table, tmp_path / "cube")  # rain moves to the end of its date
    late = table.assign(precipitation=table.precipitation.shift(1))
    assert BEFORE in warned(smgrid.open_cube, late)
    assert BEFORE in " ".join(smgrid.inspect(late)["warnings"][0])


def test_smap_in_a_netcdf_cube(data, conus, tmp_path):
    assert not warned(smgrid.open_cube, data / "conus" / "smap_nldas.nc")
    rain = conus.precipitation
    driest = rain.mean("time").argsort().values[:10]
    for name, cube, expected in (
        ("desert", conus.isel(location=driest), ""),
        ("metres", conus.assign(precipitation=rain.copy(data=rain.values / 1000)), LITTLE),
        ("late", conus.assign(precipitation=rain.shift(time=2)), BEFORE),
    ):
        cube.drop_encoding().to_netcdf(tmp_path / f"{name}.nc")
        text = warned(smgrid.open_cube, tmp_path / f"{name}.nc")
        assert expected in text if expected else not text


def test_a_year_without_rain_is_no_fault_while_the_soil_stays_dry():
    days = pd.date_range("2020", periods=400)
    noise = np.random.default_rng(0).normal(0.03, 0.005, days.size)
    assert not warned(smgrid.open_cube, pd.DataFrame({"date": days, "sm": noise, "rain": 0.001}))


def test_an_ingest_of_grids(tmp_path):
    days = pd.date_range("2020", periods=20)
    file = grid(days, soil_moisture=(0.2, "m3 m-3"), precipitation=(900.0, "mm"))
    path = saved(file, tmp_path / "model.nc")
    assert MUCH in warned(smgrid.ingest, path, tmp_path / "cube", step="1d")
