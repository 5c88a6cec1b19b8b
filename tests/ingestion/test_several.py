"""Soil moisture from one file, with rain from another."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import smgrid
from point_files import cf, stm
from smgrid.cli.app import app
from smgrid.ingestion.source_cube import recorded_cubes

HOURS = pd.date_range("2020-01-01", periods=97, freq="h")
SLOTS = HOURS[12:-12:12]


def table(path, times, **columns):
    pd.DataFrame({"time": times.strftime("%Y-%m-%dT%H:%MZ"), **columns}).to_csv(path, index=False)
    return path


def soil(folder, **columns):
    return table(folder / "soil.csv", SLOTS, soil_moisture=0.2, **columns)


def rain(folder, times=HOURS, **columns):
    return table(folder / "rain.csv", times, precipitation=np.arange(len(times)) / 8, **columns)


def said(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*arguments, **options)
    return result, "\n".join(str(w.message) for w in caught if w.category is UserWarning)


TOTALS = [(78 + 144 * i) / 8 for i in range(7)]  # eighths: 1 + 2 + ... + 12, then 13 + ... + 24


@pytest.mark.parametrize(
    ("ours", "theirs", "warning"),
    [
        ({"lat": 40, "lon": 5}, {"lat": 40.03, "lon": 5}, "^$"),
        ({"lat": 40, "lon": 5}, {"lat": 40.2, "lon": 5}, "from 22.2 km"),
        ({"lat": 40, "lon": 5}, {}, "distance between them is not checked"),
        ({}, {"lat": 40, "lon": 5}, "distance between them is not checked"),
        ({"site": "Field"}, {"site": "Airport"}, "distance between them is not checked"),
        ({"site": "A", "lat": 40, "lon": 5}, {"site": "A", "lat": 40.2, "lon": 5}, "22.2 km"),
    ],
)
def test_rain_is_put_on_the_soils_step_and_period(tmp_path, ours, theirs, warning):
    files = [rain(tmp_path, **theirs), soil(tmp_path, **ours)]
    for cube, text in (said(smgrid.open_cube, files), said(smgrid.ingest, files, tmp_path / "c")):
        assert_array_equal(cube.time, SLOTS)
        assert_allclose(cube.precipitation[0], TOTALS)
        assert re.search(warning, text)


@pytest.mark.parametrize("name", [{}, {"site": "A"}])
def test_rain_from_afar_is_refused_until_it_is_allowed(tmp_path, name):
    files = [soil(tmp_path, lat=40, lon=5, **name), rain(tmp_path, lat=41, lon=5, **name)]
    with pytest.raises(smgrid.SmgridError, match=r"rain\.csv is 111\.2 km away.*max_distance=112"):
        smgrid.gapfill(files, "linear")
    with pytest.warns(UserWarning, match="from 111.2 km"):
        assert_allclose(smgrid.open_cube(files, max_distance=112).precipitation[0], TOTALS)


def test_rain_for_part_of_the_period_or_for_none(tmp_path):
    files = [soil(tmp_path, site="A"), rain(tmp_path, HOURS[:37], site="A")]
    with pytest.warns(UserWarning, match="4 of 7 slots have no rain"):
        assert_allclose(smgrid.open_cube(files).precipitation[0], TOTALS[:3] + [np.nan] * 4)
    rain(tmp_path, HOURS + pd.Timedelta("30D"), site="A")
    with pytest.raises(smgrid.SmgridError, match="do not overlap"):
        smgrid.open_cube(files)


def test_a_sites_sensors_share_its_rain_and_one_gauge_serves_no_unplaced_sites(tmp_path):
    for name in "AB":
        stm(tmp_path / "in", [0.2] * 97, sensor=name)
    cube, _ = said(smgrid.open_cube, [tmp_path / "in", rain(tmp_path)], step="12h")
    assert_allclose(cube.precipitation[:, 1:8], [TOTALS, TOTALS])
    stm(tmp_path / "in", [0.2] * 97, station="Other", lat=45)
    with pytest.raises(smgrid.SmgridError, match=r"rain\.csv has a site with no latitude"):
        smgrid.open_cube([tmp_path / "in", tmp_path / "rain.csv"])


def test_a_reanalysis_gives_its_rain_to_a_probe_and_not_its_soil(tmp_path):
    model = tmp_path / "model.nc"
    cf(model, HOURS, soil_moisture=(0.4, "m3 m-3"), precipitation=(1.0, "mm"))
    files = [soil(tmp_path, lat=40, lon=-100), model]
    cube, text = said(smgrid.open_cube, files)
    assert_allclose(cube.soil_moisture, 0.2)
    assert_allclose(cube.precipitation, 12)
    assert re.search(r"soil moisture is taken from \S*soil\.csv", text)
    cube, _ = said(smgrid.open_cube, files, source={"soil_moisture": model})
    assert_allclose(cube.soil_moisture, 0.4)


def test_two_files_fill_as_their_joined_table_does(data, tmp_path, monkeypatch):
    whole = pd.read_csv(data / "conus" / "three_sites.csv")
    monkeypatch.chdir(tmp_path)
    wet, fall = (next(c for c in whole if re.match(n, c)) for n in ("soil|sm", "prec|rain"))
    whole.drop(columns=fall).to_csv("a.csv", index=False)
    whole[["time", "lat", "lon", fall]].assign(lat=whole["lat"] + 0.02).to_csv("b.csv", index=False)
    done = CliRunner().invoke(app, "gapfill a.csv b.csv -o filled.zarr --method linear")
    assert (done.exit_code, done.stderr) == (0, "")
    (again,) = recorded_cubes(smgrid.open_cube("filled.zarr"))
    joined = smgrid.open_cube(whole)
    assert_array_equal(again.precipitation, joined.precipitation)
    assert_array_equal(again.soil_moisture, joined.soil_moisture)
    assert whole[wet].count() == again.soil_moisture.count()


def test_grids_are_sent_to_ingest(data, tmp_path):
    with pytest.raises(smgrid.SmgridError, match=r"is a grid.*smgrid\.ingest"):
        smgrid.gapfill([soil(tmp_path), data / "formats" / "era5-land" / "data_0.nc"])


def test_two_ismn_stations_of_one_name(tmp_path):
    for year, lat, mm in (("2019", 40.0, 1), ("2020", 40.5, 2), ("2021", 40.001, 3)):
        for code, value in (("sm", mm / 10), ("p", mm)):
            stm(tmp_path / year, [value] * 3, code, start=year, lat=lat)
    with pytest.warns(UserWarning, match=r"at 40, -100 and at 40\.5, -100.* 56 km apart"):
        found = smgrid.read(tmp_path)
    assert_allclose(found.lat, [40, 40.5])
    assert_allclose(found.precipitation.sum("time"), [12, 6])
    assert_allclose(found.soil_moisture.count("time"), [6, 3])


def test_a_short_record_does_not_win_a_pixel_without_a_word():
    truth, noise = np.random.default_rng(0).uniform(0.1, 0.3, (2, 400))
    sensors = [truth + noise, np.where(np.arange(400) < 100, truth, np.nan)]
    coords = {"time": pd.date_range("2020", periods=400), "sensor": ("location", ["long", "short"])}
    coords |= {"lat": ("location", [40.0, 40.0]), "lon": ("location", [5.0, 5.0])}
    station = xr.Dataset({"soil_moisture": (("location", "time"), sensors)}, coords)
    product = station.isel(location=[0]).copy(data={"soil_moisture": [truth]})
    result, text = said(smgrid.validate, product, station)
    assert result.sensor.item() == "short"
    fewest = int(re.search(r"short is chosen.*long in the same.*min_pairs=(\d+)", text)[1])
    result, text = said(smgrid.validate, product, station, min_pairs=fewest)
    assert (result.sensor.item(), text) == ("long", "")


def test_smap_from_appeears_takes_only_the_rain_of_open_meteo(data, tmp_path):
    smap = data / "tables" / "districts-SPL3SMP-E-006-results.csv"
    hours = pd.date_range("2026-08-30", "2026-10-03", freq="h").strftime("%Y-%m-%dT%H:%M")
    (weather := tmp_path / "open-meteo.csv").write_text(
        "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n"
        "22.18,90.1,3.0,21600,Asia/Dhaka,GMT+6\n\n"
        "time,precipitation (mm),soil_moisture_0_to_7cm (m³/m³)\n"
        + "".join(f"{hour},{int(hour.endswith('08:00'))},0.3\n" for hour in hours),
        encoding="utf-8",
    )
    cube, _ = said(smgrid.open_cube, [smap, weather])
    assert float(cube.soil_moisture.mean()) == pytest.approx(0.47624, abs=1e-5)
    assert_allclose(cube.precipitation[0], cube.time.dt.hour == 12)  # 08:00 in Dhaka is 02 UTC
