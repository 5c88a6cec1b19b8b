import json
import signal
import sys

import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from sklearn.ensemble import RandomForestRegressor
from sklearn.neighbors import KNeighborsRegressor
from typer.testing import CliRunner

import mao_2019
import seamless_3km
import smgrid
from helpers import NINE, flagged
from smgrid import SmgridError
from smgrid.cli.app import app
from smgrid.cube import write
from smgrid.methods.downscale import smooth
from smgrid.methods.downscale.models import disaggregated
from smgrid.methods.downscale.regions import Nest, Region
from smgrid.synthetic.fine import simulated_pair
from smgrid_kernels.emission import emit, retrieve

SCENE = ["soil_moisture", "brightness_temperature", "backscatter_vv", "backscatter_vh"]


@pytest.fixture(scope="module")
def pair():
    return simulated_pair(NINE.window(range(270, 276), range(900, 920)), "2020-05-01", 50)


@pytest.fixture(scope="module")
def day(pair):
    """A late day that has a scene and a gap."""
    cover = pair[1].soil_moisture.notnull().mean(["y", "x"])
    return str(cover.time[30:44][abs(cover[30:44] - 0.6).argmin("time")].values)[:10]


def on(day, coarse, fine, method="two-layer", **options):
    return smgrid.downscale(coarse, fine, method, start=day, end=day, score=False, **options)


def test_single_channel_gives_nasa_s_own_retrieval(data):
    (path,) = (data / "formats" / "smap-l2").iterdir()
    swath = smgrid.read(path, quality="all")
    ours = smgrid.single_channel(swath).max("time").values
    with h5py.File(path) as file:
        nasa = {name: field[()] for name, field in file["Soil_Moisture_Retrieval_Data"].items()}
    good = nasa["retrieval_qual_flag_option2"] == 0
    first_row = round((7314540.8306386 - swath.y.values[0]) / 36032.220840584 - 0.5)
    first_column = round((swath.x.values[0] + 17367530.4451615) / 36032.220840584 - 0.5)
    cells = nasa["EASE_row_index"][good] - first_row, nasa["EASE_column_index"][good] - first_column
    assert good.sum() == 592
    np.testing.assert_allclose(ours[cells], nasa["soil_moisture_option2"][good], atol=2e-4)
    with pytest.raises(SmgridError, match="clay_fraction holds"):
        smgrid.single_channel(swath.assign(clay_fraction=swath.clay_fraction * 100))


def test_a_cell_with_an_impossible_input_has_no_retrieval(pair):
    cells = pair[0].isel(time=9, y=0).copy(deep=True)
    expected = smgrid.single_channel(cells).values
    first = np.flatnonzero(~np.isnan(expected))[0]
    clay = cells.clay_fraction.broadcast_like(cells.soil_moisture).copy()
    clay[first], expected[first] = 1.5, np.nan
    np.testing.assert_array_equal(smgrid.single_channel(cells.assign(clay_fraction=clay)), expected)


@given(st.floats(0.001, 0.9), st.floats(0, 1.5), st.floats(0, 0.7), st.floats(20, 45))
def test_retrieval_undoes_emission(moisture, opacity, clay, angle):
    surface, brightness = np.array([[290, opacity, 0.05, 0.1, clay, angle]]), np.empty(1)
    emit(np.array([moisture]), surface, brightness)
    retrieve(brightness, surface, found := np.empty(1))
    assert found[0] == pytest.approx(moisture, abs=1e-6)
    retrieve(np.array([291.0]), surface, found)  # brighter than a black body
    assert np.isnan(found[0])


def test_disaggregation_by_hand():
    brightness, coarse_vv = np.array([[270.0, np.nan, 260, 250]]), np.array([0.1, 0.5, 0.2, 0.3])
    vh = np.tile(np.c_[[0.01, 0.02, 0.02, 0.03]], 4)
    vv = coarse_vv + (vh - 0.02) * [4, 4, 4, 8] + np.c_[[0, 0.02, -0.02, 0]]
    # beta is -100. gamma is 5, the slope of all four days, so the last keeps 3 of its own 8.
    np.testing.assert_allclose(
        disaggregated(brightness, vv[None], vh[None]), [[253, 248, 252, 247]]
    )
    assert np.isnan(disaggregated(brightness[:, 2:], vv[None, :, 2:], vh[None, :, 2:])).all()


def test_features_match_xarray(pair):
    coarse, fine = pair
    nest = Nest.of(coarse, fine, False)
    region = Region.of(nest.coarse, nest.fine, nest.ancillaries, 1.0)
    cells, days = np.arange(18 * 60), np.full(18 * 60, 40)
    found = region.radar_history(cells, days, 30) | region.land(cells, days)
    vv, past = fine.backscatter_vv, slice(10, 40)
    parents = {"y": np.arange(18) // 3, "x": np.arange(60) // 3}
    clear = fine.land_surface_temperature[..., 26:41].to_series().groupby(["y", "x"], sort=False)
    expected = {
        "vv mean": vv[..., past].mean("time"),
        "vv spread": vv[..., past].std("time"),
        "vv coarse mean": vv.coarsen(y=3, x=3).mean()[..., past].mean("time").isel(parents),
        "rain_2_days_ago": coarse.precipitation[..., 38].isel(parents),
        "land_surface_temperature": clear.last().to_numpy().reshape(18, 60),
        "elevation": fine.elevation,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(region.as_map(found[name]), values, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("method", ["two-layer", "one-layer", "one-layer-radar", "residual"])
def test_no_later_day_and_nothing_that_comes_with_a_scene_leaks(pair, day, method):
    coarse, fine = pair
    later = fine.time > np.datetime64(f"{day}T12")
    forest = {"regressor": RandomForestRegressor(3, min_samples_leaf=5, max_features=0.5)}
    expected = on(day, coarse, fine, method, **forest)
    assert flagged(expected, "modelled").mean() > 0.2

    def spoil(cube):
        return cube.assign({k: v.where(~later, 0.3) for k, v in cube.items() if "time" in v.dims})

    spoilt = spoil(fine).assign(surface_temperature=fine.soil_moisture.shift(time=-1))
    xr.testing.assert_equal(on(day, spoil(coarse), spoilt, method, **forest), expected)
    # Nor does the day's own radar, or its being one of many days.
    today = fine.time.dt.strftime("%F") == day
    quiet = fine.assign({name: fine[name].where(~today, 0.5) for name in SCENE[2:]})
    many = smgrid.downscale(coarse.chunk(y=2), quiet.chunk(x=7), method, score=False, **forest)
    xr.testing.assert_equal(many.sel(time=[expected.time.values[0]]).compute(), expected)


def test_hidden_values_change_no_prediction(pair, day):
    (coarse, fine), moment = pair, np.datetime64(f"{day}T12", "ns")
    hidden = fine.soil_moisture.sel(time=moment, drop=True).notnull() & (fine.y > fine.y[8])
    held = hidden & (fine.time == moment)
    other = fine.assign({name: fine[name].where(~held, fine[name] / 2) for name in SCENE})
    first, second = (
        mao_2019.predict(coarse, each, moment, hidden, "two-layer") for each in (fine, other)
    )
    xr.testing.assert_equal(first, second)
    assert flagged(first, "modelled").values[hidden.transpose("y", "x").values].all()


@pytest.mark.parametrize("regressor", ["linear", "xgboost", KNeighborsRegressor()])
def test_observed_values_pass_and_the_mean_can_be_kept(pair, day, regressor):
    coarse, fine = (cube.sel(time=[f"{day}T12"]).soil_moisture for cube in pair)
    result = on(day, *pair, regressor=regressor, keep_mean=True, region_cells=30)
    np.testing.assert_array_equal(result.soil_moisture.where(flagged(result, "observed")), fine)
    cells = result.coarsen(y=3, x=3)
    free = (cells.max().flag > 1) & (cells.max().flag < 128)
    assert free.sum() > 20
    assert abs(cells.mean().soil_moisture.values - coarse.values)[free].max() < 1e-6


def test_a_linear_world_is_recovered_exactly(pair, day):
    coarse, fine = pair
    parents = coarse.soil_moisture.values.repeat(3, 0).repeat(3, 1)
    truth = (
        0.5 * parents + fine.clay.values[..., None] / 2 + 0.02 * fine.land_cover.values[..., None]
    )
    fine = fine.assign(soil_moisture=fine.soil_moisture * 0 + truth)
    for training in ("spatial", "temporal"):
        result = smgrid.downscale(coarse, fine, "one-layer", regressor="linear", training=training)
        modelled = flagged(result, "modelled").values
        assert modelled.mean() > 0.1
        assert np.median(np.abs(result.soil_moisture.values - truth)[modelled]) < 1e-6


def test_what_cannot_be_modelled_falls_back_with_its_reason(pair, day):
    coarse, fine = pair
    repeated = on(day, coarse, fine, "repeat").soil_moisture
    no_radar = fine.assign(backscatter_vv=fine.backscatter_vv * np.nan)
    unseen = fine.assign(soil_moisture=fine.soil_moisture * np.nan)
    for reason, cube in (("no_radar", no_radar), ("no_training", unseen)):
        result = on(day, coarse, cube)
        assert (flagged(result, reason) == flagged(result, "coarse_value")).all()
        assert not flagged(result, "modelled").any()
    xr.testing.assert_equal(on(day, coarse, no_radar).soil_moisture, repeated)
    holed = on(day, coarse, fine.assign(clay=fine.clay.where(fine.y > fine.y[3])))
    assert (
        flagged(holed, "ancillary_missing") == flagged(holed, "modelled") & (fine.y <= fine.y[3])
    ).all()

    radar_only = smgrid.downscale(coarse, unseen, "active-passive")
    modelled = flagged(radar_only, "modelled")
    assert (modelled <= fine.backscatter_vv.notnull()).all()
    assert xr.corr(radar_only.soil_moisture.where(modelled), fine.soil_moisture) > 0.6


def test_bad_pairs_are_refused_and_ragged_edges_are_cut(pair):
    coarse, fine = pair
    cases = {
        "do not nest": fine.assign_coords(x=fine.x + 1000),
        "do not overlap": fine.assign_coords(x=fine.x + 300 * np.diff(fine.x).mean()),
        "share no slot": fine.assign_coords(time=fine.time + np.timedelta64(1, "h")),
        "no backscatter_vh": fine.drop_vars("backscatter_vh"),
    }
    for message, cube in cases.items():
        with pytest.raises(SmgridError, match=message):
            smgrid.downscale(coarse, cube)
    with pytest.raises(SmgridError, match="coarse cube: soil_moisture holds"):
        smgrid.downscale(coarse.assign(soil_moisture=coarse.soil_moisture * 100), fine, "repeat")
    cut = smgrid.downscale(coarse, fine.isel(y=slice(1, None), x=slice(-1)), "repeat")
    xr.testing.assert_equal(
        cut, smgrid.downscale(coarse, fine, "repeat").isel(y=slice(3, None), x=slice(-3))
    )


def test_the_command_and_the_seamless_recipe(pair, day, client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    twice = xr.date_range("2020-05-01", periods=100, freq="12h")
    coarse, fine = (cube.reindex(time=twice) for cube in pair)
    coarse["precipitation"] = coarse.precipitation.fillna(0)
    smgrid.write(coarse, "coarse.zarr")
    smgrid.write(fine, "fine.zarr")
    cubes, on_cluster = ["coarse.zarr", "fine.zarr"], ["--scheduler", client.scheduler.address]
    period = ["--start", day, "--end", day]

    line = ["downscale", *cubes, "-o", "out.zarr", *period, *on_cluster]
    assert "Modelled" in CliRunner().invoke(app, line, catch_exceptions=False).output
    stored = smgrid.open_cube("out.zarr")
    np.testing.assert_array_equal(stored.soil_moisture, on(day, *pair).soil_moisture)

    line = ["recipe", *cubes, "seamless", "--method", "linear", *period, *on_cluster]
    monkeypatch.setattr(sys, "argv", line)
    seamless_3km.main()
    seamless = smgrid.open_cube("seamless/linear-3km.zarr").load()
    assert seamless.sizes["time"] == 2
    assert seamless.soil_moisture.notnull().all()
    assert flagged(seamless, "modelled").any(["y", "x"]).all()


def test_the_hold_out_experiments(pair, tmp_path, monkeypatch):
    for name, cube in zip("cf", pair, strict=True):
        smgrid.write(cube, tmp_path / name)
    line = [*(str(tmp_path / name) for name in ("c", "f", "out")), "--days", "1"]
    monkeypatch.setattr(sys, "argv", ["recipe", *line])
    mao_2019.main()
    result = xr.load_dataset(tmp_path / "out" / "downscaling.nc")
    assert set(result.experiment.values) == {"overlap", "ratio", "lag"}
    np.testing.assert_allclose(result.importance.sum("feature"), 1)
    page = (tmp_path / "out" / "report.html").read_text()
    assert all(words in page for words in ("simulated", "hidden truth", "What predicts", "1:2"))


def test_paths_and_other_coordinate_names_give_the_same_values(pair, day, tmp_path):
    names, options = {"lat": "latitude", "lon": "longitude"}, {"regressor": "linear"}
    expected = on(day, *pair, "one-layer", **options)
    assert flagged(expected, "modelled").any()
    coarse, fine = (cube.rename(names).transpose("time", ...) for cube in pair)
    smgrid.write(coarse, tmp_path / "coarse.zarr")
    fine = fine.assign_coords(time=fine.indexes["time"].tz_localize("UTC").tz_convert("Asia/Tokyo"))
    found = on(day, tmp_path / "coarse.zarr", fine, "one-layer", **options)
    xr.testing.assert_equal(found, expected.rename(names))


def test_a_grid_of_latitude_and_longitude_is_downscaled():
    def grid(values, latitude, longitude):
        coords = {"latitude": latitude, "longitude": longitude}
        days = np.array(["2020-06-01", "2020-06-02"], "M8[ns]")
        return xr.DataArray(values, coords, name="soil_moisture").expand_dims(time=days)

    coarse = grid([[0.1, 0.2], [0.3, 0.4]], [41.5, 40.5], [-100.5, -99.5])
    scene = np.full((4, 4), np.nan)
    scene[0, 3] = 0.25
    fine = grid(scene, 41.75 - np.arange(4) / 2, -100.75 + np.arange(4) / 2)
    found = smgrid.downscale(coarse, fine, "repeat")
    assert found.soil_moisture.dims == ("latitude", "longitude", "time")
    xr.testing.assert_equal(found.coords.to_dataset(), fine.coords.to_dataset())
    expected = [[0.1, 0.1, 0.2, 0.25], [0.1, 0.1, 0.2, 0.2], *[[0.3, 0.3, 0.4, 0.4]] * 2]
    np.testing.assert_allclose(found.soil_moisture[..., 1], expected, rtol=1e-6)


def test_single_channel_takes_a_granule_a_store_and_any_layout(data, pair, tmp_path):
    (path,) = (data / "formats" / "smap-l2").iterdir()
    xr.testing.assert_equal(smgrid.single_channel(path), smgrid.single_channel(smgrid.read(path)))
    cube = pair[0].isel(time=slice(8, 12)).rename(lat="latitude", lon="longitude")
    expected = smgrid.single_channel(cube)
    assert expected.count() > 0
    assert "latitude" in expected.coords
    smgrid.write(cube, tmp_path / "cube.zarr")
    xr.testing.assert_equal(smgrid.single_channel(tmp_path / "cube.zarr"), expected)
    points = smgrid.single_channel(cube.stack(cell=("y", "x")))
    xr.testing.assert_equal(points, expected.stack(cell=("y", "x")))


def cubes_of(truth, seen, factor=3):
    """A (y, x, time) array as a coarse cube, and as a fine one that has only what is ``seen``."""
    coords = {
        dim: np.arange(size, dtype=float) for dim, size in zip("yx", truth.shape, strict=False)
    }
    coords["time"] = xr.date_range("2020-06-01", periods=truth.shape[2])
    fine = xr.DataArray(np.float32(truth), coords).to_dataset(name="soil_moisture")
    return fine.coarsen(y=factor, x=factor).mean(), fine.where(np.broadcast_to(seen, truth.shape))


def holdout_of(product):
    return json.loads(product.attrs["smgrid_downscale"])["holdout"]


@given(st.integers(0, 99), st.integers(2, 5))
def test_the_surface_keeps_each_mean_and_stays_possible(seed, factor):
    random = np.random.default_rng(seed)
    coarse = np.float32(random.choice([0.02, 0.05, 0.5, np.nan], (5, 6)))
    fine = smooth.moisture_surface(coarse, factor)
    np.testing.assert_allclose(fine.reshape(5, factor, 6, factor).mean((1, 3)), coarse, atol=1e-6)
    assert not (fine < 0.02 - 1e-6).any()


def test_smooth_restores_a_wave_and_regions_leave_no_seam():
    y, x, _ = np.indices((60, 90, 2))
    truth = 0.25 + 0.1 * np.sin(x / 7) * np.cos(y / 9)
    whole, cut = (
        smgrid.downscale(*cubes_of(truth, False), "smooth", region_cells=side).soil_moisture
        for side in (192, 15)
    )
    assert abs(whole - truth)[6:-6, 6:-6].max() < 1e-3  # repeating is out by 0.014
    assert abs(whole - cut).max() < 5e-5


@pytest.mark.parametrize("lasting", [True, False])
def test_residual_learns_a_lasting_pattern_and_nothing_from_noise(lasting):
    random, (y, x, day) = np.random.default_rng(0), np.indices((45, 60, 12))
    pattern = 0.02 * random.normal(size=(45, 60, 1 if lasting else 12))
    truth, seen = (
        0.25 + 0.05 * np.sin(x / 9 + day) * np.cos(y / 9) + pattern,
        (x + 20 * day) % 60 < 30,
    )
    coarse, fine = cubes_of(truth, seen)
    fine = fine.assign({name: (("y", "x"), random.normal(size=(45, 60))) for name in "abc"})
    options = {"start": "2020-06-12", "region_cells": 30}
    ours, plain = (smgrid.downscale(coarse, fine, m, **options) for m in ("residual", "smooth"))
    errors = [(each.soil_moisture[..., 0] - truth[..., -1]).std() for each in (ours, plain)]
    assert errors[0] / errors[1] < (0.25 if lasting else 1.02)
    scores = holdout_of(ours)["ubrmse"]
    assert (scores["residual"] < 0.3 * scores["smooth"]) == lasting
    # The steps across the regions' edge, beside those across the other coarse cells' edges.
    steps = abs((ours - plain).soil_moisture.diff("x")).mean(["y", "time"])[2::3]
    assert steps[9] < 1.3 * np.delete(steps.values, 9).max() + 1e-4


def test_a_run_scores_itself_on_cells_that_it_has_not_seen_and_warns_if_it_lost():
    y, x, day = np.indices((48, 48, 3))
    coarse, fine = cubes_of(0.1 + 0.004 * x + 0.001 * y + 0.01 * day, y < 36)
    # One neighbour would have no error at all on its own training cells.
    with pytest.warns(UserWarning, match="one-layer lost to smooth .* method='smooth'"):
        product = smgrid.downscale(coarse, fine, "one-layer", regressor=KNeighborsRegressor(1))
    scores = holdout_of(product)
    assert scores["scenes"] == 3
    assert 0.2 < scores["n"] / fine.soil_moisture.count() < 0.5
    assert scores["ubrmse"]["repeat"] == pytest.approx(
        np.hypot(0.004, 0.001) * (2 / 3) ** 0.5, 1e-3
    )
    assert holdout_of(smgrid.downscale(coarse, fine * np.nan, "smooth"))["n"] == 0


def test_runs_of_days_are_written_through_the_disk_and_resume(pair, tmp_path, monkeypatch):
    expected = smgrid.downscale(*pair, "smooth", region_cells=24, score=False)
    for name, cube in zip("cf", pair, strict=True):
        smgrid.write(cube, tmp_path / name)
    lazy = smgrid.downscale(tmp_path / "c", tmp_path / "f", "smooth", region_cells=24, score=False)
    with monkeypatch.context() as patch:
        patch.setattr(write, "_write_blocks", lambda *_: signal.default_int_handler(2, None))
        with pytest.raises(KeyboardInterrupt):
            smgrid.write(lazy, tmp_path / "out")
    pieces = sorted(tmp_path.glob("out.partial/*/scratch/runs/soil_moisture-*/c/0/0/*"))
    assert len(pieces) > 6
    pieces[0].unlink()
    kept = pieces[1].stat().st_mtime_ns
    with monkeypatch.context() as patch:
        patch.setattr(write, "seal", lambda *_: signal.default_int_handler(2, None))
        with pytest.raises(KeyboardInterrupt):
            smgrid.write(lazy, tmp_path / "out")
    assert pieces[1].stat().st_mtime_ns == kept
    smgrid.write(lazy, tmp_path / "out")
    xr.testing.assert_equal(smgrid.open_cube(tmp_path / "out").load(), expected)


def test_persisted_inputs_give_the_same_values(pair, day, client):
    held = [cube.chunk(x=9).persist() for cube in pair]
    xr.testing.assert_equal(on(day, *held, "smooth").compute(), on(day, *pair, "smooth"))


def test_on_real_smap_residual_beats_smooth_and_smooth_beats_repeat(data, tmp_path):
    cube = smgrid.ingest(data / "formats" / "smap-l3", tmp_path / "iowa")
    truth = cube.soil_moisture[:42, :84, ::2].values
    _, x, day = np.indices(truth.shape)
    pair, errors = cubes_of(truth, (x - 28 * day) % 84 < 42), []
    for method in ("repeat", "smooth", "residual"):
        found = smgrid.downscale(*pair, method, history_days=8, start="2020-06-09", score=False)
        modelled = found.soil_moisture.where(~flagged(found, "observed"))
        errors.append((modelled - truth[..., 8:]).std())
    assert errors[2] <= errors[1] < 0.76 * errors[0]
