import json
import shlex

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import smgrid
from grid_files import LAMBERT, by_time, daymet, era5, grid, saved
from helpers import BOX, PATCH, imerg, smap
from smgrid.core.errors import spelled

pytestmark = pytest.mark.filterwarnings("ignore:Most (rain|air)", "ignore:.*has no time bounds")
DAYS = pd.date_range("2020-07-01", periods=3)
AROUND = {"lat": np.arange(40.0625, 43, 0.125), "lon": np.arange(-97.9375, -94, 0.125)}


@pytest.fixture
def ingest(tmp_path):
    def run(paths, name="cube", **options):
        return smgrid.ingest(paths, tmp_path / f"{name}.zarr", **options).load()

    return run


def pieces(made, folder, *cuts):
    edges = zip((0, *cuts), (*cuts, None), strict=True)
    return [saved(made.isel(valid_time=slice(a, b)), folder / f"{a}.nc") for a, b in edges]


@pytest.mark.parametrize("every", [1, 6, 12])
def test_a_mm_an_hour_of_running_totals_is_twelve_a_slot(tmp_path, ingest, every):
    made = era5().isel(valid_time=slice(None, None, every))
    cube = ingest(pieces(made, tmp_path, 48 // every)).isel(time=slice(1, None))
    assert cube.sizes == {"y": 3, "x": 4, "time": 8}
    assert_allclose(cube.precipitation, 12, rtol=1e-5)
    assert_allclose(cube.soil_moisture[0, 0], [0.22, 0.1] * 4, rtol=1e-6)  # at 12 and at 00
    if every == 1:
        assert_allclose(cube.air_temperature[0, 0], [275.5, 287.5] * 4)


@pytest.mark.parametrize(
    ("cuts", "order"),
    [((48,), (0, 1)), ((48,), (1, 0)), ((29, 66), (0, 2, 1)), ((30, 31), (0, 1, 2))],
)
def test_era5_appends_equal_one_ingest_with_the_old_files_gone(tmp_path, ingest, cuts, order):
    rain = np.random.default_rng(0).exponential(size=(120, 3, 4))
    paths = pieces(era5(rain=rain), tmp_path, *cuts)
    whole = ingest(paths, "whole")
    expected = rain[24:].reshape(8, 12, 3, 4).sum(1)[:, ::-1].transpose(1, 2, 0)
    assert_allclose(whole.precipitation[..., 1:], expected, rtol=1e-5)
    for turn, index in enumerate(order):
        cube = ingest(paths[index], append=turn > 0)
        paths[index].unlink()
    xr.testing.assert_allclose(cube, whole, rtol=1e-5)
    assert json.loads(cube.smgrid_ingest)["inputs"] == json.loads(whole.smgrid_ingest)["inputs"]


def test_era5_cut_by_the_end_is_completed(tmp_path, ingest):
    paths = pieces(era5(), tmp_path, 48)
    ingest(paths, end="2020-01-31")
    xr.testing.assert_allclose(ingest(paths, append=True), ingest(paths, "whole"))


def test_a_box_larger_than_the_source_stays_nan_outside(tmp_path, ingest):
    cube = ingest(saved(era5(hours=13), tmp_path / "a.nc"), bbox="-101,39,-99,41", grid="9km")
    last = cube.isel(time=-1)
    inside = (abs(cube.lat - 40.1) < 0.1) & (abs(cube.lon + 99.85) < 0.15)
    outside = (abs(cube.lat - 40.1) > 0.2) | (abs(cube.lon + 99.85) > 0.25)
    for name, value in (("precipitation", 12), ("soil_moisture", 0.22), ("air_temperature", 275.5)):
        assert_allclose(last[name].values[inside], value, rtol=1e-5)
        assert np.isnan(last[name].values[outside]).all()


def test_nldas_hours_end_at_their_stamps_and_one_nan_blanks_nothing(tmp_path, ingest):
    hours = pd.date_range("2020-07-01 01:00", periods=24, freq="h")
    made = grid(hours, **AROUND, Rainf=(by_time(np.arange(24.0)), "kg m-2"), Tair=(0.0, "K"))
    made["Tair"] = (made.Tair + 280 + 10 * (made.lon + 96)).assign_attrs(units="K")
    made.Rainf[:, 12, 16] = np.nan
    cube = ingest(saved(made, tmp_path / "a.nc"), bbox=BOX, grid="36km")
    assert_allclose(cube.precipitation[0, 0], [66, 210], rtol=1e-6)
    fine = ingest(tmp_path / "a.nc", "fine", bbox=BOX)
    assert_allclose(fine.air_temperature[0, :, 0], 280 + 10 * (fine.lon + 96), rtol=1e-6)


def test_gldas_rates_cover_the_three_hours_before(tmp_path, ingest):
    times = pd.date_range("2020-07-01 03:00", periods=8, freq="3h")
    moisture = (by_time(np.arange(20.0, 28)), "kg m-2")
    made = grid(times, Rainf_tavg=(1 / 3600, "kg m-2 s-1"), SoilMoi0_10cm_inst=moisture)
    cube = ingest(saved(made, tmp_path / "a.nc")).isel(y=0, x=0)
    assert_allclose(cube.precipitation, [12, 12], rtol=1e-6)
    assert_allclose(cube.soil_moisture, [0.23, 0.27], rtol=1e-6)
    assert "porosity" not in cube


@pytest.mark.parametrize("name", ["SMsurf", "SMs"])
def test_gleam_s_day_stands_at_both_its_slots(tmp_path, ingest, name):
    made = grid(DAYS[:2], **{name: (by_time([0.1, 0.2]), "m3/m3")}).transpose("time", "lon", "lat")
    cube = ingest(saved(made, tmp_path / f"{name}_2020_GLEAM_v3.8a.nc"))
    assert cube.time[0] == DAYS[0]
    assert_allclose(cube.soil_moisture[0, 0], [0.1, 0.1, 0.2, 0.2])


def test_daymet_loses_the_last_day_of_a_leap_year_and_is_split_evenly(tmp_path, ingest):
    saved(daymet(["2020-12-29T12", "2020-12-30T12"], by_time([2.0, 4])), tmp_path / "in" / "a.nc")
    saved(daymet(["2021-01-01T12"], 6.0), tmp_path / "in" / "b.nc")
    with pytest.warns(UserWarning, match="split evenly"):
        cube = ingest(tmp_path / "in")
    assert cube.time[0] == np.datetime64("2020-12-29T12")
    assert_allclose(cube.precipitation[2, 2], [1, 1, 2, 2, np.nan, np.nan, 3, 3], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The step is shorter")
def test_projected_rain_keeps_its_place_and_volume(tmp_path, ingest):
    wet = np.zeros((80, 80))
    wet[20:25, 50:55] = 100
    made = daymet(["2020-07-01T12"], wet, size=80)
    rain = ingest(saved(made, tmp_path / "a.nc")).precipitation.sum("time")
    project = pyproj.Proj(pyproj.CRS.from_cf(LAMBERT))
    lon, lat = project(made.x[52] * 1000, made.y[22] * 1000, inverse=True)
    assert rain.sum() * 9.008055**2 == pytest.approx(
        2500 / project.get_factors(lon, lat).areal_scale, rel=0.002
    )
    assert (rain * rain.lat).sum() / rain.sum() == pytest.approx(lat, abs=0.04)
    assert (rain * rain.lon).sum() / rain.sum() == pytest.approx(lon, abs=0.04)


def test_the_user_says_which_input_and_an_append_remembers(tmp_path, ingest):
    def add(day):
        hours = pd.date_range(f"{day} 01:00", periods=24, freq="h")
        made = grid(hours, **AROUND, soil_moisture=(0.4, "m3/m3"), pr=(0.1, None))
        saved(made, folder / "model" / f"{day}.nc")
        smap(folder, day)

    (folder := tmp_path / "in").mkdir()
    add("2020-07-01")
    own = {"variable": {"precipitation": "pr"}, "units": {"precipitation": "cm/h"}, "bbox": BOX}
    with pytest.raises(smgrid.SmgridError, match="2 inputs give soil moisture") as error:
        ingest(folder, **own)
    (flag,) = (word for word in shlex.split(spelled(error.value.text, True)) if "SMAP" in word)
    ingest(folder, source=dict([flag.split("=")]), **own)
    add("2020-07-02")
    with pytest.raises(smgrid.SmgridError, match="another units="):
        ingest(folder, append=True, units={"precipitation": "mm"})
    cube = ingest(folder, append=True)
    assert_allclose(cube.precipitation, 12, rtol=1e-6)
    assert_allclose(cube.soil_moisture[0, 0], [0.25, np.nan] * 2)
    xr.testing.assert_allclose(
        cube, ingest(folder, "whole", source={"soil_moisture": "SMAP L3"}, **own)
    )


def test_unknown_files_that_disagree_are_refused_even_in_an_append(tmp_path, ingest):
    def add(day):
        for name, value in (("a", 0.1), ("b", 0.3)):
            saved(grid(day, soil_moisture=(value, "m3/m3")), tmp_path / name / f"{day}.nc")

    add("2020-07-01")
    both = [tmp_path / "a", tmp_path / "b"]
    with pytest.raises(
        smgrid.SmgridError, match=r"different values.*source=.'soil_moisture': '\S*/b"
    ):
        ingest(both)
    ingest(both, source={"soil_moisture": both[1]})
    add("2020-07-02")
    assert_allclose(ingest(both, append=True).soil_moisture[0, 0], [0.3, np.nan, 0.3])


@pytest.mark.filterwarnings("ignore:The step is shorter")
@pytest.mark.parametrize("bounded", [False, True])
def test_daily_rain_of_an_unknown_product(tmp_path, ingest, bounded):
    made = grid(DAYS, rr=(by_time([2.0, 4, 6]), "mm"))
    if bounded:  # the day before each stamp
        made["edges"] = (("time", "two"), np.c_[DAYS - pd.Timedelta("1D"), DAYS])
        made.time.attrs["bounds"], made.time.encoding["units"] = "edges", "days since 2020-01-01"
    with pytest.warns(UserWarning, match="split evenly" if bounded else "24 h that begin on"):
        cube = ingest(saved(made, tmp_path / "a.nc"), variable={"precipitation": "rr"})
    assert cube.time[0] == np.datetime64("2020-06-30T12" if bounded else "2020-07-01T12")
    assert_allclose(cube.precipitation[1, 1], [1, 1, 2, 2, 3, 3], rtol=1e-6)


def test_ancillaries_by_mean_and_majority_in_one_go_or_later(tmp_path, ingest):
    lat, lon = (np.arange(a, b, 0.005).round(3) for a, b in ((41, 42.2), (-96.2, -95.4)))
    classes = np.where(np.arange(lon.size) % 3, 7, 1)
    made = grid("2020", lat, lon, z=(-100 * lon, "m"), lc=(classes, None), porosity=(0.4, "1"))
    maps = saved(made.isel(time=0, drop=True), tmp_path / "maps.nc")
    slow = saved(grid(DAYS[:2], **AROUND, v=(by_time([0.5, 0.6]), "1")), tmp_path / "slow.nc")
    names = {"elevation": "z", "land_cover": "lc", "ndvi": "v"}
    own = {"variable": names, "units": {"land_cover": "class"}}
    cube = ingest([smap(tmp_path), maps, slow], bbox=BOX, **own)
    assert_allclose(cube.elevation[0], -100 * PATCH.lon, atol=0.05)
    assert (cube.land_cover == 7).all()
    assert_allclose(cube.porosity, 0.4)
    assert_allclose(cube.ndvi[0, 0], [0.5, 0.5, 0.6, 0.6])
    ingest(smap(tmp_path), "later", bbox=BOX)
    xr.testing.assert_equal(ingest([maps, slow], "later", append=True, **own), cube)


def test_a_zarr_store_that_grows_is_appended(tmp_path, ingest):
    made, store = (
        grid(DAYS, soil_moisture=(by_time([0.1, 0.2, 0.3]), "m3/m3")),
        tmp_path / "in.zarr",
    )
    made.isel(time=[0, 1]).to_zarr(store, consolidated=False)
    ingest(store)
    made.isel(time=[2]).to_zarr(store, append_dim="time", consolidated=False)
    xr.testing.assert_equal(ingest(store, append=True), ingest(store, "whole"))


def test_the_cube_says_that_its_granules_are_simulated(tmp_path, ingest):
    real = saved(grid(DAYS, **AROUND, soil_moisture=(0.2, "m3/m3")), tmp_path / "a.nc")
    assert "comment" not in ingest(real, bbox=BOX).attrs
    said = "Simulated by smgrid. Not an observation."
    assert ingest(imerg(tmp_path, count=1), append=True).comment == said
    assert ingest(smap(tmp_path), "other", bbox=BOX).comment == said
