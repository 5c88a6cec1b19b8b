"""The smoother on probes, and what the water balance says of them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import smgrid
from helpers import series_cube, statuses
from smgrid.methods.gapfill import probes
from smgrid.methods.gapfill.smoother import PROBE_PARAMETERS
from smgrid_kernels import probe as model


def simulated_probe(days=90):
    """Hourly soil moisture and rain from a bucket that is not the smoother's model."""
    random = np.random.default_rng(1)
    storms = (random.random(24 * days) < 0.008) * random.exponential(3, 24 * days)
    rain = np.convolve(storms, np.ones(4))[: storms.size]
    moisture, state = np.empty(rain.size), 0.2
    for t in range(rain.size):
        state = min(state + rain[t - 2] / 150, 0.45) - 0.05 * (state - 0.05) ** 2
        moisture[t] = state
    return moisture + random.normal(0, 0.001, rain.size), rain


def with_gaps(moisture, rain, hours, gap_days):
    """A cube of steps of ``hours`` with a fifth hidden, and its whole soil moisture."""
    whole = moisture[hours - 1 :: hours]
    rain = rain[: whole.size * hours].reshape(-1, hours).sum(axis=1)
    hidden = np.arange(whole.size) * hours // (24 * gap_days) % 5 == 2
    return series_cube(np.where(hidden, np.nan, whole), rain, f"{hours}h"), whole


def error_over_linear(cube, product, whole):
    line = cube.soil_moisture[0].to_series().interpolate().values
    return np.linalg.norm(product.soil_moisture[0] - whole) / np.linalg.norm(line - whole)


@pytest.fixture(scope="module")
def hourly():
    cube, whole = with_gaps(*simulated_probe(), 1, 3)
    return cube, smgrid.gapfill(cube, "smoother"), whole


def test_gaps_are_filled_well_and_join_the_readings(hourly):
    cube, product, whole = hourly
    assert error_over_linear(cube, product, whole) < 0.4
    hidden = cube.soil_moisture[0].isnull().values
    miss = abs(product.soil_moisture[0].values - whole)
    assert miss[hidden & ~(np.roll(hidden, 1) & np.roll(hidden, -1))].mean() < 0.002
    assert 0.8 < (miss < 1.645 * product.soil_moisture_uncertainty[0].values)[hidden].mean() < 1


@pytest.mark.parametrize(("hours", "gap_days"), [(1, 10), (6, 1), (24, 3)])
def test_it_beats_a_line_on_a_real_probe(data, hours, gap_days):
    _, saturation, rain = np.loadtxt(data / "sm2rain" / "CER_1hour_2011.txt").T
    cube, whole = with_gaps(0.45 * saturation, rain, hours, gap_days)
    assert error_over_linear(cube, smgrid.gapfill(cube, "smoother"), whole) < 0.85


def test_steps_under_an_hour():
    moisture, rain = simulated_probe(45)
    cube, whole = with_gaps(np.repeat(moisture, 4), np.repeat(rain / 4, 4), 1, 12)
    cube["time"] = pd.date_range("2020-01-01", periods=whole.size, freq="15min")
    assert error_over_linear(cube, smgrid.gapfill(cube, "smoother"), whole) < 0.6


def test_stored_parameters_give_the_same_product(hourly, tmp_path):
    cube, product, _ = hourly
    smgrid.write(product, tmp_path / "product.zarr")
    again = smgrid.append(tmp_path / "product.zarr", cube)
    for name in ("soil_moisture", "soil_moisture_uncertainty", *PROBE_PARAMETERS):
        np.testing.assert_array_equal(again[name], product[name])


def test_a_product_from_before_the_probe_model_keeps_its_own(hourly, monkeypatch):
    cube = hourly[0]
    with monkeypatch.context() as patch:
        patch.setattr(probes, "are_probes", lambda moisture, _: np.zeros(len(moisture), bool))
        old = smgrid.gapfill(cube, "smoother").drop_vars(PROBE_PARAMETERS)
    again = smgrid.append(old, cube)
    xr.testing.assert_equal(again.drop_vars(PROBE_PARAMETERS), old)
    assert not again.soil_moisture.equals(hourly[1].soil_moisture)


def test_each_site_gets_its_own_model(hourly):
    cube, product, whole = hourly
    retrievals = np.where(np.arange(whole.size) % 48 == 0, whole, np.nan)
    both = series_cube([retrievals, cube.soil_moisture[0]], cube.precipitation[0], "1h")
    result = smgrid.gapfill(both.chunk(location=1), "smoother").compute()
    assert statuses(result) == ["fitted", "fitted"]
    assert result.delta_z.notnull().values.tolist() == [True, False]
    np.testing.assert_array_equal(result.soil_moisture[1], product.soil_moisture[0])


def test_daily_noise_tells_a_satellite_from_a_probe(conus):
    daily = simulated_probe(300)[0][::24]
    noisy = daily + np.random.default_rng(0).normal(0, 0.04, daily.size)
    assert probes.are_probes(np.float32([daily, noisy]), 1.0).tolist() == [True, False]
    smap = np.ascontiguousarray(conus.soil_moisture.transpose(..., "time"))
    assert not probes.are_probes(smap, 0.5).any()


def test_a_daily_probe_with_scattered_gaps_is_still_a_probe(data):
    moisture = xr.load_dataset(data / "scan" / "daily.nc").soil_moisture.sel(depth=0.5)
    values = np.ascontiguousarray(moisture.transpose(..., "time"), np.float32)
    values[np.random.default_rng(0).random(values.shape) < 0.2] = np.nan
    assert probes.are_probes(values, 1.0).mean() > 0.9


def test_where_rain_is_unknown_the_fill_is_nearly_a_line(hourly):
    cube, product, whole = hourly
    blind = cube.assign(precipitation=cube.precipitation.where(cube.soil_moisture.notnull()))
    result = smgrid.gapfill(blind, "smoother", product)
    assert error_over_linear(cube, result, whole) == pytest.approx(1, abs=0.05)


def test_snow_is_released_by_degree_days():
    water = np.array([5.0, 5, 0, 1, 0])
    model.melt(water, np.array([-2.0, -1, 1, 2, 9]), 1.0)
    assert water.tolist() == [0, 0, 3, 7, 1]


@pytest.mark.parametrize("method", ["pqf", "pqo"])
def test_the_water_balance_names_the_smoother_and_stays_below_one(hourly, method):
    cube = hourly[0].copy(deep=True)
    cube.precipitation[0, np.flatnonzero(cube.soil_moisture[0].isnull())[5]] = 400
    with pytest.warns(UserWarning, match="record of a probe.*method='smoother'"):
        product = smgrid.gapfill(cube, method, max_delta_z=100)
    assert product.soil_moisture.max() == 1


@pytest.mark.parametrize("method", [lambda cube: smgrid.gapfill(cube, "smoother"), smgrid.profile])
def test_a_product_has_the_dimensions_of_its_cube_and_no_more(simulated, method):
    """Programs transpose products by name, and turn them into tables."""
    grid = simulated.isel(y=[0, 1], x=[0, 1])
    for cube in (grid, grid.stack(location=("y", "x")).reset_index("location")):
        assert dict(method(cube).sizes) == dict(cube.sizes)
