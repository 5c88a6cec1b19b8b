"""Gridded products with conventions of their own: real samples, and other layouts of each."""

import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import smgrid
from grid_files import by_time, grid, saved
from helpers import NINE, smap

QUARTER = {"lat": [40.25, 40.0], "lon": [-100.0, -99.75, -99.5]}
RAIN = np.arange(9, dtype="f4").reshape(3, 3)  # on (lon, lat); square, to show a missed transpose
HEADER = (
    "AlgorithmID=3B42;StartGranuleDateTime=2015-06-04T22:30:00.000Z;"
    "StopGranuleDateTime=2015-06-05T01:29:59.999Z;"
)
DAILY = "x\nearthkit.transforms.aggregate.temporal.daily_reduce(a, how={}, **{{'time_shift': {}}})"


def read(path, **options):
    """The Dataset, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = smgrid.read(path, **options)
    return found, " ".join(str(each.message) for each in caught)


def ingest(path, folder, **options):
    with warnings.catch_warnings(action="ignore"):
        return smgrid.ingest(path, folder / "cube.zarr", overwrite=True, **options).load()


def times(found):
    return [str(each)[:16] for each in found.time.values]


@pytest.mark.parametrize(
    ("folder", "name", "time", "count", "mean", "place", "value", "said"),
    [
        (
            "smap-l4",
            "soil_moisture",
            "2020-01-28T15",
            62618,
            0.22235,
            (42.043, -93.594),
            0.3378,
            "",
        ),
        (
            "era5-land-monthly",
            "precipitation",
            "2025-03",
            29,
            557.06,
            (-1.8, -49.1),
            631.84,
            "month",
        ),
        (
            "gridmet",
            "precipitation",
            "2010-05-23T07",
            483879,
            1.7825,
            (30.817, -103.308),
            115.7,
            "",
        ),
        ("smos-l3", "soil_moisture", None, 3563, 0.15451, (50.354, 26.844), 0.10636, ""),
        (
            "era5-daily",
            "precipitation",
            "2020-10-11T17",
            2145,
            3.0242,
            (16.5, 107.5),
            21.864,
            "sixth",
        ),
        (
            "c3s-monthly",
            "soil_moisture",
            "2017-08",
            172032,
            0.28509,
            (42.125, -93.625),
            0.0708,
            "month",
        ),
    ],
)
def test_real_samples(data, folder, name, time, count, mean, place, value, said):
    found, warned = read(data / "formats-more" / folder)
    found = found.sel(time=np.datetime64(time, "ns")) if time else found.squeeze("time")
    cell = found.isel(
        y=np.argmin(abs(found.lat.values - place[0])), x=np.argmin(abs(found.lon.values - place[1]))
    )
    assert found[name].count() == count
    assert_allclose([found[name].mean(), cell[name]], [mean, value], rtol=1e-3)
    assert said in warned
    if not time:
        assert cell.acquisition_time == np.datetime64("2015-05-06T03:47:08")


def test_real_months_fill_their_months_in_a_cube(data, tmp_path):
    box = [-93.7, 42.1, -93.6, 42.2]
    cube = ingest(data / "formats-more" / "c3s-monthly", tmp_path, bbox=box)
    assert times(cube)[:: len(cube.time) - 1] == ["2017-08-01T00:00", "2017-08-31T12:00"]
    assert_allclose(cube.soil_moisture, 0.0708, atol=1e-4)


def test_one_real_l4_granule_makes_a_cube_at_its_own_time(data, tmp_path):
    cube = ingest(data / "formats-more" / "smap-l4", tmp_path, bbox="-93.62,42.02,-93.57,42.06")
    assert times(cube) == ["2020-01-28T15:00"]
    assert_allclose(cube.soil_moisture, 0.3378, atol=1e-4)


def test_one_unmarked_first_of_a_month_is_warned_of(tmp_path):
    made = grid(["2021-02"], tp=(0.001, "m"))
    assert "monthly" in read(saved(made, tmp_path / "a.nc"))[1]
    found, _ = read(saved(made, tmp_path / "a_moda.nc"))
    assert_allclose(found.precipitation, 28, rtol=1e-6)


@pytest.mark.parametrize("layout", ["native", "cell_lat", "degrees", "renamed"])
def test_smap_l4_geophysical(tmp_path, layout):
    window = NINE.window(range(300, 303), range(900, 903))
    lat, lon = (
        ([40.2, 40.1, 40.0], [5.0, 5.1, 5.2]) if layout == "degrees" else (window.lat, window.lon)
    )
    path = tmp_path / ("a.h5" if layout == "renamed" else "SMAP_L4_SM_gph_20200701T013000_Vv7.h5")
    with h5py.File(path, "w") as file:
        file["Geophysical_Data/sm_surface"] = np.where(RAIN == 1, -9999, RAIN / 10)
        file["Geophysical_Data/precipitation_total_surface_flux"] = RAIN / 3600
        file["Geophysical_Data/precipitation_total_surface_flux"].attrs["units"] = "kg m-2 s-1"
        file["cell_lon"], file["cell_lat"] = np.meshgrid(np.float32(lon), np.float32(lat))
        if layout != "cell_lat":
            file["y"], file["x"] = (lat, lon) if layout == "degrees" else (window.y, window.x)
            file["time"] = [
                (
                    pd.Timestamp("2020-07-01 01:30") - pd.Timestamp("2000-01-01 12:00")
                ).total_seconds()
            ]
            file["time"].attrs["units"] = "seconds since 2000-01-01 11:58:55.816"
    found, _ = read(path)
    there = found.soil_moisture.squeeze().sortby("y", ascending=False)
    assert times(found) == ["2020-07-01T01:30"]
    assert_allclose(there, np.where(RAIN == 1, np.nan, RAIN / 10))
    assert_allclose([there.lat, there.lon], [lat, lon], atol=1e-4)
    named = {"precipitation": "Geophysical_Data/precipitation_total_surface_flux"}
    rain = read(path, variable=named)[0].precipitation.sel(time="2020-07-01T03:00")
    assert_allclose(rain.sum(), 3 * 36, rtol=1e-6)


def era5(path, stamps, values, history="", attrs=None, units="m", **place):
    made = grid(stamps, **place, tp=(by_time(values), units), swvl1=(0.3, "m**3 m**-3"))
    made.tp.attrs |= attrs or {}
    return saved(made.assign_attrs(history=history), path)


@pytest.mark.parametrize(
    "sign", [{"history": '{"stream": ["moda"]}'}, {"attrs": {"GRIB_stepType": "avgad"}}]
)
def test_monthly_means_are_metres_a_day(tmp_path, sign):
    path = era5(
        tmp_path / "a.nc", ["2020-01-01T06", "2020-02-01T06"], [0.001, 0.002], **sign, **QUARTER
    )
    found, warned = read(path)
    rain = found.precipitation[0, 0].dropna("time")
    assert times(rain) == ["2020-02-01T00:00", "2020-03-01T00:00"]
    assert_allclose(rain, [31, 58], rtol=1e-6)
    assert "monthly means, not retrievals" in warned


def test_older_monthly_means_are_known_by_their_packing(tmp_path):
    made = grid(["2021-01", "2021-02"], tp=(0.001, "m")).assign_attrs(history="grib_to_netcdf")
    packing = {"tp": {"dtype": "i2", "scale_factor": 1e-6, "_FillValue": -32767}}
    found, _ = read(saved(made, tmp_path / "a.nc", encoding=packing))
    assert_allclose(found.precipitation[0, 0], [31, 28], rtol=1e-6)


@pytest.mark.parametrize(
    ("history", "message"),
    [
        ('"stream": ["mnth"]', "by hour of day"),
        (DAILY.format("max", {"hours": -1}), "daily max|each day's max"),
    ],
)
def test_editions_that_are_no_amounts_are_refused(tmp_path, history, message):
    with pytest.raises(smgrid.SmgridError, match=message):
        smgrid.read(era5(tmp_path / "a.nc", ["2020-01-01"], [0.001], history, **QUARTER))


@pytest.mark.parametrize(("shift", "end"), [(-1, "2020-06-06T00:00"), (-7, "2020-06-06T06:00")])
def test_a_daily_mean_is_metres_an_hour_in_its_own_zone(tmp_path, shift, end):
    history = DAILY.format("mean", {"hours": shift})
    found, warned = read(era5(tmp_path / "a.nc", ["2020-06-05"], [0.001], history, **QUARTER))
    assert_allclose(found.precipitation.sel(time=end), 24, rtol=1e-6)
    assert "sixth" not in warned


@pytest.mark.parametrize("place", [{}, QUARTER], ids=["land", "plain"])
@pytest.mark.parametrize(("every", "days"), [("D", [1, 1]), ("MS", [31, 29]), ("ME", [31, 29])])
def test_rain_that_was_summed_goes_by_its_intervals(tmp_path, place, every, days):
    stamps = pd.date_range("2020-01-01", periods=2, freq=every)
    for index, stamp in enumerate(stamps):  # a file for each, so that only both show the spacing
        made = grid([stamp], **place, tp=(days[index] * (index + 1.0), "mm"))
        saved(made, tmp_path / "in" / f"{index}.nc")
    with pytest.raises(smgrid.SmgridError, match="units="):
        smgrid.read(tmp_path / "in")
    cube = ingest(tmp_path / "in", tmp_path, units={"precipitation": "mm"}, step="1d")
    assert times(cube)[0] == "2020-01-02T00:00"
    assert_allclose(cube.precipitation.mean(("y", "x")), np.repeat([1, 2], days), rtol=1e-5)


def test_cdo_sums_need_no_units(tmp_path):
    made = grid(["2020-06-05T11:30"], **QUARTER, tp=(0.024, "m"))
    made.tp.attrs["cell_methods"], made.time.attrs["bounds"] = "time: sum", "bnds"
    made["bnds"] = (("time", "two"), np.array([["2020-06-05T00", "2020-06-05T23"]], "M8[ns]"))
    made.time.encoding["units"] = "minutes since 2020-01-01"
    cube = ingest(saved(made, tmp_path / "a.nc"), tmp_path, step="1h")
    assert times(cube)[::23] == ["2020-06-05T00:00", "2020-06-05T23:00"]
    assert_allclose(cube.precipitation.mean(("y", "x")), 1, rtol=1e-5)


def test_older_gridmet_and_its_temperature(tmp_path):
    place = {
        "lat": 40 + np.arange(3) / 24,
        "lon": -100 + np.arange(3) / 24,
        "dims": ("day", "lat", "lon"),
    }
    made = grid(
        ["2000-06-05"], **place, precipitation_amount=(RAIN, "mm"), air_temperature=(300.0, "K")
    )
    made.air_temperature.attrs["standard_name"] = "tmmx"
    made = made.transpose("day", "lon", "lat").assign_attrs(author="John Abatzoglou")
    found, _ = read(saved(made, tmp_path / "a.nc"))
    assert set(found) == {"precipitation", "maximum_air_temperature"}
    assert_allclose(found.precipitation.sel(time="2000-06-06T07:00"), RAIN)


def test_the_last_ten_days_of_c3s_end_with_the_month(tmp_path):
    name = "C3S-SOILMOISTURE-L3S-SSMV-COMBINED-DEKADAL-20170821000000-TCDR-v201801.0.0.nc"
    cube = ingest(saved(grid(["2017-08-21"], sm=(0.2, "m3 m-3")), tmp_path / name), tmp_path)
    assert times(cube)[::21] == ["2017-08-21T00:00", "2017-08-31T12:00"]


def test_monthly_soil_moisture_of_no_known_product_is_warned_of(tmp_path):
    made = grid(["2017-07", "2017-08"], soil_moisture=(0.2, "m3 m-3"))
    assert "monthly" in read(saved(made, tmp_path / "a.nc"))[1]


@pytest.mark.parametrize(
    ("name", "variable", "units", "cell", "header", "end", "hours"),
    [
        ("3B42.20150605.03.7.HDF.nc4", "precipitation", "mm/hr", 0.25, "", "06-05T04:30", 3),
        ("3B42RT.2015060500.7.nc4", "precipitation", "mm/hr", 0.25, "", "06-05T01:30", 3),
        ("3B42_Daily.20150605.7.nc4", "precipitation", "mm", 0.25, "", "06-06T01:30", 1),
        ("a.nc4", "precipitation", "mm/hr", 0.25, HEADER, "06-05T01:30", 3),
        (
            "3B-DAY.MS.MRG.3IMERG.20150605-S000000-E235959.V05.nc4",
            "precipitationCal",
            "mm",
            0.1,
            "",
            "06-06T00:00",
            1,
        ),
        (
            "3B-HHR.MS.MRG.3IMERG.20150605-S013000-E015959.0090.V05B.HDF5",
            "precipitationCal",
            "mm/hr",
            0.1,
            "",
            "06-05T02:00",
            0.5,
        ),
    ],
)
def test_rain_with_no_time_axis(tmp_path, name, variable, units, cell, header, end, hours):
    centres = (np.arange(3) + 0.5) * cell
    made = xr.Dataset(
        {variable: (("lon", "lat"), RAIN, {"units": units})},
        {"lat": 10 + centres, "lon": 20 + centres},
        {"FileHeader": header},
    )
    found, _ = read(saved(made, tmp_path / name, group="Grid" if "HHR" in name else None))
    assert times(found) == [f"2015-{end}"]
    assert_allclose(found.precipitation[..., 0], RAIN.T * hours, rtol=1e-6)


def test_native_trmm(tmp_path):
    hdf = pytest.importorskip("pyhdf.SD")
    file = hdf.SD(path := str(tmp_path / "3B42.20150605.03.7.HDF"), hdf.SDC.WRITE | hdf.SDC.CREATE)
    rate = np.zeros((1440, 400), "f4")
    rate[800, 240:242] = 2, -9999.9
    array = file.create("precipitation", hdf.SDC.FLOAT32, rate.shape)
    array[:], array.units = rate, "mm/hr"
    array.endaccess()
    file.end()
    rain = read(path)[0].precipitation.sel(time="2015-06-05T04:30")
    assert rain.sel(y=10.125, x=20.125) == pytest.approx(6) == rain.sum()
    assert rain.sel(y=10.375, x=20.125).isnull()


def test_passes_near_greenwich_keep_their_own_slots(tmp_path):
    (folder := tmp_path / "in").mkdir()
    window = NINE.window(range(200, 202), range(1927, 1929))
    passes = {
        "AM": {"at": "06:20", "soil_moisture": 0.1},
        "PM": {"at": "17:40", "soil_moisture": 0.3},
    }
    smap(folder, grid=window, **passes)
    mixed = ingest(folder, tmp_path, offset="0h", bbox=(box := tuple(window.box)))
    assert_allclose(mixed.soil_moisture, 0.2)
    smap(folder, "2020-07-02", grid=window, **passes)
    with warnings.catch_warnings(action="ignore"):
        longer = smgrid.ingest(folder, tmp_path / "cube.zarr", append=True)
    assert times(longer)[0] == "2020-07-01T12:00"
    with pytest.warns(UserWarning, match="06 and 18 UTC"):
        cube = smgrid.ingest(folder, tmp_path / "new.zarr", end="2020-07-01", bbox=box)
    assert times(cube) == ["2020-07-01T06:00", "2020-07-01T18:00"]
    assert_allclose(cube.soil_moisture[0, 0], [0.1, 0.3])
