"""``profile`` as a user meets it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import smgrid
from helpers import flagged, series_cube, statuses
from smgrid.cli.app import app
from smgrid.core.variables import LAYERS
from smgrid.methods.profile.model import PARAMETERS


@pytest.fixture(scope="module")
def cube(simulated):
    return simulated.drop_vars("truth").isel(y=slice(2), x=slice(3))


@pytest.fixture(scope="module")
def product(cube):
    return smgrid.profile(cube)


def test_every_slot_has_three_layers_that_vary_less_with_depth(product):
    assert set(statuses(product)) == {"fitted"}
    layers = product[list(LAYERS)].to_dataarray()
    assert ((layers > 0) & (layers < 0.6)).all()
    assert (layers.diff("time").std("time").diff("variable") < 0).all()


def test_chunks_and_the_order_of_dimensions_change_nothing(cube, product):
    lazy = smgrid.profile(cube.transpose("time", "x", "y").chunk(x=2, y=1, time=50))
    assert lazy["soil_moisture_100cm"].chunks
    xr.testing.assert_equal(lazy.compute().transpose("y", "x", ...), product)


def parameters(product):
    return np.stack([product[f"profile_{name}"] for name in PARAMETERS], -1)


def run(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False).output


def test_the_command_writes_and_extends_a_store(cube, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    smgrid.write(cube.isel(time=slice(300)), "first.zarr")
    smgrid.write(cube, "all.zarr")
    run("profile first.zarr -o p.zarr")
    before = smgrid.open_cube("p.zarr").compute()
    assert "100 slot(s)" in run("profile all.zarr -o p.zarr --append")
    after = smgrid.open_cube("p.zarr").compute()
    assert after["soil_moisture_100cm"].count() == 6 * 400
    np.testing.assert_array_equal(parameters(after), parameters(before))
    for name in LAYERS:  # the smoother looks ahead, so the last weeks may change
        np.testing.assert_allclose(after[name][..., :200], before[name][..., :200], atol=1e-4)


def test_stored_parameters_give_the_same_values_and_another_model_is_refused(cube, product):
    xr.testing.assert_equal(smgrid.append(product, cube), product)
    with pytest.raises(smgrid.SmgridError, match="profile model 99"):
        smgrid.append(product.assign_attrs(smgrid_profile='{"model": 99}'), cube)


def test_a_record_that_grows_backwards_finds_its_first_state_again(cube, product):
    summer = smgrid.profile(cube.isel(time=slice(250, None)))
    ours, own = parameters(smgrid.append(summer, cube)), parameters(summer)
    np.testing.assert_array_equal(ours[..., :5], parameters(product)[..., :5])
    np.testing.assert_array_equal(ours[..., 5:], own[..., 5:])


def test_land_with_no_retrievals_has_the_model_alone_and_the_sea_has_nothing(cube, product):
    cube = cube.copy(deep=True)
    cube["soil_moisture"][0, :2] = cube["porosity"][0, 1] = cube["precipitation"][0, 2] = np.nan
    ours = smgrid.profile(cube)
    assert statuses(ours)[:4] == ["model_alone", "no_data", "no_rain_data", "fitted"]
    assert ours["soil_moisture_30cm"][0].count("time").values.tolist() == [400, 0, 0]
    assert flagged(ours, "model_alone").sum("time").values.ravel().tolist() == [400] + [0] * 5
    assert not ours["flag"][0, 1:].any()
    xr.testing.assert_equal(ours.isel(y=1), product.isel(y=1))
    with pytest.warns(UserWarning, match="some of them may be sea"):
        smgrid.profile(cube.drop_vars("porosity"))


def test_a_gap_in_the_rain_is_flagged_and_bridged_by_the_retrievals(cube, product):
    gap = (np.arange(400) >= 200) & (np.arange(400) < 320)
    ours = smgrid.profile(cube.assign(precipitation=cube["precipitation"].where(~gap)))
    assert flagged(ours, "rain_missing")[..., gap].all()
    ours, whole = (each["soil_moisture_30cm"][..., gap] for each in (ours, product))
    assert xr.corr(ours, whole, "time").min() > 0.7


@pytest.mark.parametrize(("lat", "driest"), [(40.0, (7, 8, 9)), (-40.0, (1, 2, 3))])
def test_with_no_temperature_the_soil_is_driest_in_its_own_summer(lat, driest):
    cube = series_cube(np.full(365, np.nan), 2.0, "1D").assign_coords(lat=("location", [lat]))
    with pytest.warns(UserWarning, match="soil model's alone"):
        deep = smgrid.profile(cube)["soil_moisture_100cm"]
    assert deep.idxmin("time").dt.month.item() in driest


def test_what_the_model_cannot_run_on_is_refused(cube, product):
    for given, words in (
        (cube.drop_vars("precipitation"), "no precipitation, which drives"),
        (cube.isel(time=slice(None, None, 4)), "step of 2 days"),
        (cube.assign(soil_moisture=100 * cube["soil_moisture"]), "divide it by 100"),
        (product, "already gap-filled"),
    ):
        with pytest.raises(smgrid.SmgridError, match=words):
            smgrid.profile(given)


def test_a_real_probe_keeps_its_readings_and_predicts_its_deeper_sensors(data):
    scan = xr.load_dataset(data / "scan" / "daily.nc").isel(station=0)
    table = scan.isel(depth=0).to_dataframe()[["soil_moisture", "precipitation", "lat", "lon"]]
    ours = smgrid.profile(table.reset_index()).squeeze("location")
    seen = ours["soil_moisture"].values[flagged(ours, "observed").values]
    np.testing.assert_array_equal(seen, table["soil_moisture"].dropna())
    truth = pd.Series(scan["soil_moisture"].values.T @ [0.075, 0.075, 0.2, 0.4, 0.25])
    error = truth - ours["soil_moisture_100cm"].values
    assert error.std() < 0.8 * (truth - table["soil_moisture"].ewm(halflife=7).mean().values).std()


def test_real_smap_beats_the_exponential_filter_in_each_layer(data, conus):
    scan = xr.load_dataset(data / "scan" / "beside_smap.nc")
    cube = conus.isel(location=scan["pixel"].values)
    ours = smgrid.profile(cube).rename(location="station")
    warm = cube["air_temperature"].rolling(time=6, min_periods=1).mean().values > 277.15
    thickness = ([1], [7.5, 7.5, 15], [7.5, 7.5, 20, 40, 25])
    # pytesmo's filter on the same pairs, from benchmarks/profile_skill.py
    for name, cm, peer in zip(LAYERS, thickness, (0.704, 0.671, 0.661), strict=True):
        truth = scan["soil_moisture"][:, : len(cm)].dot(xr.DataArray(cm, dims="depth")).where(warm)
        r = xr.corr(ours[name], truth, "time").where(truth.count("time") >= 100)
        assert r.mean() > peer + 0.08


def test_a_deeper_sensor_is_never_taken_for_the_surface(cube):
    site = cube.isel(y=0, x=0).to_dataframe().reset_index()
    table = site[["time", "precipitation", "lat", "lon"]].assign(VWC50CM=site["soil_moisture"] / 2)
    with pytest.raises(smgrid.SmgridError, match="Give a sensor at about 5 cm"):
        smgrid.profile(table)
    table["VWC5CM"] = site["soil_moisture"]
    with pytest.warns(UserWarning, match="leaves out 1 sensor below 8 cm"):
        ours = smgrid.profile(table)
    with pytest.warns(UserWarning, match="leaves out 1 sensor"):
        xr.testing.assert_equal(smgrid.append(ours, table), ours)
    assert ours["depth_to"].values.tolist() == [pytest.approx(0.05)]


def test_rain_that_explains_nothing_hands_the_weight_to_the_retrievals(conus):
    cube = conus.isel(location=slice(0, 200, 20))
    unrelated = cube.assign(precipitation=cube["precipitation"].roll(time=730))
    good, bad = (smgrid.profile(each)["retrieval_weight"].median() for each in (cube, unrelated))
    assert 0.3 < good < 0.6
    assert bad > 0.85


def test_model_1_keeps_its_values():
    """Stored products are extended with it. Other values need another version."""
    days = np.arange(400)
    cube = series_cube(np.full(400, np.nan), 20.0 * (days % 9 == 0), "1D")
    cube["air_temperature"] = "time", 281 - 14 * np.cos(days / 58)
    with pytest.warns(UserWarning, match="soil model's alone"):
        ours = smgrid.profile(cube.assign_coords(lat=("location", [45.0])))
    values = ours[list(LAYERS)].to_dataarray()[:, 0, [90, 220]]
    expected = [[0.33308, 0.173466], [0.329204, 0.193771], [0.339369, 0.210928]]
    np.testing.assert_allclose(values, expected, atol=1e-5)
