import re
import shlex

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import smgrid
from helpers import smap
from point_files import cf, stm, zipped
from smgrid.core.errors import spelled
from smgrid.grids.slots import Slots
from smgrid.ingestion.points import slotted
from smgrid.readers.intervals import with_intervals
from smgrid.readers.protocol import Place, TimeSeries
from smgrid.reporting.summaries import summary

NAN = np.nan
SLOTS = pd.date_range("2020-01-01", periods=5, freq="12h")


@pytest.fixture
def ingest(tmp_path):
    return lambda paths, **options: smgrid.ingest(
        paths, tmp_path / "cube.zarr", overwrite=True, **options
    ).load()


def told(cube):
    return "\n".join(text for _, text in summary(cube))


def test_station_values_at_the_slot_and_totals_before_it(tmp_path, ingest):
    flags = np.where(np.arange(49) == 24, "D06", "G")
    stm(tmp_path, np.arange(49) / 100, flags=flags)
    rain = [9, *range(1, 13), *[1] * 11, None, *[1] * 10, None, None, *[0] * 12]
    stm(tmp_path, rain, "p")
    stm(tmp_path, np.arange(49), "ta")
    cube = ingest(tmp_path).isel(location=0)
    assert_array_equal(cube.time, SLOTS)
    assert_allclose(cube.soil_moisture, [0, 0.12, NAN, 0.36, 0.48], rtol=1e-6)
    assert_allclose(cube.precipitation, [NAN, 78, 12, NAN, 0])
    assert_allclose(cube.precipitation_coverage, np.array([1, 12, 11, 10, 12]) / 12, rtol=1e-6)
    assert_allclose(cube.air_temperature - 273.15, [NAN, 6.5, 18.5, 30.5, 42.5], atol=1e-4)
    assert cube.values_removed == 1
    part = ingest(tmp_path, start="2020-01-01T12:00", end="2020-01-01T12:00")
    assert (part.precipitation.item(), part.values_removed.item()) == (78, 0)


@given(st.lists(st.floats(0, 50), min_size=30, max_size=90), st.integers(0, 719))
def test_rain_is_conserved_whatever_the_offset(rain, minutes):
    rain = np.float32([0] * 13 + rain + [0] * 13)
    track = TimeSeries(Place((), (), 0, 0), 3600.0 * np.arange(rain.size), rain)
    found = slotted(
        with_intervals(track, "precipitation"),
        "precipitation",
        "station",
        Slots(43200, 60 * minutes),
        range(-9, 99),
    )
    assert np.nansum(found.values) == pytest.approx(rain.sum(), rel=1e-5, abs=1e-6)


def test_daily_rain_is_split_with_a_warning(tmp_path, ingest):
    stm(tmp_path, [0.2] * 49)
    stm(tmp_path, [2, 4, 6], "p", step="1D")
    with pytest.warns(UserWarning, match="split evenly"):
        assert_allclose(ingest(tmp_path).precipitation[0], [1, 2, 2, 3, 3])


def test_readings_off_the_slots_are_left_out_with_advice(tmp_path, ingest):
    stm(tmp_path, [0.2] * 3, start="2020-01-01 02:00", step="1D")
    with pytest.warns(UserWarning, match=r"left out\. offset='2h'"):
        assert ingest(tmp_path).soil_moisture.count() == 0


def test_no_g_flags(tmp_path, ingest):
    with pytest.warns(UserWarning, match="flagged G"):
        assert "25 removed: not flagged G" in told(ingest(stm(tmp_path, [0.2] * 25, flags="D01")))


def test_a_series_takes_the_nearest_gauge_that_has_rain(tmp_path, ingest):
    cf(tmp_path / "a.nc", SLOTS, lat=(40, 40.3, 42), soil_moisture=(0.3, "1"))
    stm(tmp_path, [0.1] * 49, station="Near", lat=40.1)
    stm(tmp_path, [1] * 99, "p", station="Near", lat=40.1)
    stm(tmp_path, [2] * 49, "p", station="North", lat=40.4)
    stm(tmp_path, [5] * 49, "p", station="Closed", lat=40, start="2010")
    cube = ingest(tmp_path)
    assert_array_equal(cube.time, SLOTS)
    assert_allclose(cube.soil_moisture, 0.3)
    assert_allclose(cube.precipitation[:, 1], [12, 24, NAN])
    assert_allclose(cube.precipitation_distance, [11.12, 11.12, NAN], atol=0.01)
    assert re.search("2 of 3 locations .* within 25 km; the other 1 stay NaN", told(cube))
    assert ingest(tmp_path, bbox="-101,39,-99,40.05").precipitation[0, 1] == 12
    assert ingest(tmp_path, source={"soil_moisture": "ISMN"}).station.item() == "Near"
    for options, message in (
        ({"max_distance": 5}, "do not overlap in time.*rain runs from 2010"),
        ({"bbox": "-101,41,-99,43"}, "177.9 km away.*max_distance=178"),
        ({"bbox": "0,0,1,1"}, "holds no location"),
        ({"start": "2021"}, "No soil moisture falls between"),
        ({"grid": "9km"}, "grid= is for granules"),
        ({"source": {"precipitation": tmp_path / "a.nc"}}, "not an input with precipitation"),
    ):
        with pytest.raises(smgrid.SmgridError, match=message):
            ingest(tmp_path, **options)


def test_retrievals_go_by_their_true_time_and_are_averaged(tmp_path, ingest):
    days = pd.date_range("2020-01-01", periods=3)
    t0 = 18262 + np.array([0.45, 0.55, 2.0])
    cf(tmp_path / "a.nc", days, sm=([0.1, 0.2, 0.4], None), flag=(0, None), t0=(t0, None))
    cube = ingest(tmp_path).isel(location=0)
    assert_array_equal(cube.time, SLOTS[1:])
    assert_allclose(cube.soil_moisture, [0.15, NAN, NAN, 0.4], rtol=1e-6)
    assert_array_equal(cube.retrieval_count, [2, 0, 0, 1])


def test_the_error_for_two_sources_shows_flags_that_work(tmp_path, ingest):
    cf(tmp_path / "in put" / "a.nc", SLOTS, swvl1=(0.1, None))
    cf(tmp_path / "b.nc", SLOTS, SoilMoi0_10cm_inst=(20.0, "kg m-2"))
    with pytest.raises(smgrid.SmgridError, match="2 inputs give soil moisture") as caught:
        ingest(tmp_path)
    pairs = [word for word in shlex.split(spelled(caught.value.text, True)) if "=" in word]
    found = [ingest(tmp_path, source=dict([pair.split("=")])).soil_moisture[0, 0] for pair in pairs]
    assert_allclose(sorted(found), [0.1, 0.2])


def test_running_totals_and_rates(tmp_path, ingest):
    hours = pd.date_range("2020-01-01", periods=49, freq="1h")
    running = ((hours.hour.to_numpy() - 1) % 24 + 1) / 1000
    era5 = {"swvl1": (0.3, None), "tp": (running, "m")}
    land = cf(tmp_path / "land.nc", hours, attrs={"product": "ERA5-LAND"}, **era5)
    assert_allclose(ingest(land).precipitation[0], [NAN, 12, 12, 12, 12], rtol=1e-5)
    assert_allclose(smgrid.read(land).precipitation[0, :3], [NAN, 1, 1], rtol=1e-5)
    mornings = {"swvl1": (0.3, None), "tp": (0.006, "m")}
    daily = cf(tmp_path / "daily.nc", hours[6::24], attrs={"product": "ERA5-Land"}, **mornings)
    assert smgrid.read(daily).precipitation.count() == 0
    with pytest.raises(smgrid.SmgridError, match=r"ambiguous; add units=.'precipitation': '"):
        ingest(cf(tmp_path / "untitled.nc", hours, **era5))
    gldas = {"SoilMoi0_10cm_inst": (np.arange(17.0), None), "Rainf_tavg": (1 / 3600, "kg m-2 s-1")}
    cube = ingest(cf(tmp_path / "gldas.nc", hours[::3], **gldas), offset="1h")
    assert_allclose(cube.precipitation[0, 1:4], 12, rtol=1e-5)
    assert_allclose(cube.soil_moisture[0], [0, 0.04, 0.08, 0.12, 0.16], rtol=1e-6)


@pytest.mark.parametrize("rows", [1, 2])
def test_time_bounds_place_rain(tmp_path, ingest, rows):
    path = cf(tmp_path / "a.nc", SLOTS, lat=(40, 41)[:rows], precipitation=(np.arange(5.0), "mm"))
    with netCDF4.Dataset(path, "a") as file:
        file.createDimension("ends", 2)
        file["time"].bounds = "edges"
        file.createVariable("edges", "f8", ("time", "ends"))[:] = file["time"][:][:, None] + [0, 12]
    cube = ingest(path)
    assert_array_equal(cube.time, SLOTS + pd.Timedelta("12h"))
    assert_allclose(cube.precipitation, [np.arange(5)] * rows)


def test_skip_bad_reaches_inside_a_zip(tmp_path, ingest):
    stm(tmp_path / "in", [0.2] * 25)
    stm(tmp_path / "in", [0.2, "x"], sensor="Broken")
    archive = zipped(tmp_path / "in", tmp_path / "a.zip")
    with pytest.raises(smgrid.SmgridError, match=r"a\.zip/.*Broken.*skip_bad=True"):
        ingest(archive)
    assert not list(tmp_path.glob("cube*"))
    with pytest.warns(UserWarning, match="Skipped 1 file"):
        assert ingest(archive, skip_bad=True).sensor.item() == "Probe-A"
    with pytest.raises(smgrid.SmgridError, match="overwrite=True"):
        smgrid.ingest(archive, tmp_path / "cube.zarr")
    with pytest.raises(smgrid.SmgridError, match=r"a\.zip: .*cannot join granules"):
        ingest([archive, smap(tmp_path)])


@pytest.mark.filterwarnings("error")
def test_names_stay_text_through_write_and_gapfill(tmp_path, client):
    names = ["007", "<script>", "=1+1", "Sodankylä"]
    for name in names:
        stm(tmp_path / "in", [0.2] * 49, station=name)
        stm(tmp_path / "in", [0] * 49, "p", station=name)
    cube = smgrid.ingest(tmp_path / "in", tmp_path / "cube.zarr")
    smgrid.write(smgrid.gapfill(cube), tmp_path / "filled.zarr")
    assert smgrid.open_cube(tmp_path / "filled.zarr").station.values.tolist() == names


def test_silver_sword_gives_the_reference_correlations(data, tmp_path):
    stations = data / "hawaii" / "ismn-silver-sword.zip"
    cube = smgrid.ingest([data / "hawaii" / "smap-l3-v9", stations], tmp_path / "a", offset="4h")
    cube = cube.load().isel(location=cube.location_id.values == 261309)
    truth = smgrid.read(stations).soil_moisture[3].reset_coords(drop=True)
    for method, reference in (("pqf", 0.69), ("pqd", 0.73)):
        filled = smgrid.gapfill(cube, method=method).soil_moisture[0].reset_coords(drop=True)
        assert xr.corr(filled, truth).item() == pytest.approx(reference, abs=0.025)
