import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import smgrid
from helpers import flagged, series_cube, statuses


def smooth(cube, **options):
    return smgrid.gapfill(cube, "smoother", **options)


@pytest.fixture(scope="module")
def product(simulated):
    return smooth(simulated)


def error(estimate, truth):
    return float((estimate - truth).std("time").median())


def test_retrievals_are_kept_and_no_gap_is_left(simulated, product):
    seen, fitted = simulated.soil_moisture.notnull(), product.status == 0
    assert fitted.sum() > 40
    np.testing.assert_array_equal(product.soil_moisture.where(seen), simulated.soil_moisture)
    np.testing.assert_array_equal(flagged(product, "observed"), seen)
    for name in ("soil_moisture", "soil_moisture_smoothed", "soil_moisture_uncertainty"):
        assert (product[name].notnull().all("time") == fitted).all()


def test_it_is_nearer_the_truth_than_the_retrievals_and_the_other_fills(simulated, product):
    seen = simulated.soil_moisture.notnull()
    truth = simulated.truth.sel(time=slice("2020-04", None))  # after the snow
    smoothed = product.soil_moisture_smoothed
    assert error(smoothed.where(seen), truth) < 0.9 * error(simulated.soil_moisture, truth)
    for method in ("linear", "pqf"):
        other = smgrid.gapfill(simulated, method).soil_moisture
        assert error(smoothed.where(other.notnull()), truth) < 0.85 * error(other, truth)


def test_the_same_for_any_chunks_and_order(simulated, product):
    lazy = smooth(simulated.transpose("time", "x", "y").chunk(x=3, y=4, time=50))
    assert lazy.soil_moisture.chunks is not None
    xr.testing.assert_equal(lazy.compute().transpose("y", "x", "time"), product)


def test_stored_parameters_give_the_same_product(simulated, product):
    xr.testing.assert_equal(smooth(simulated, parameters=product), product)
    week = smooth(simulated.isel(time=slice(-14, None)), parameters=product)
    assert (week.status == product.status).all()
    with pytest.raises(smgrid.SmgridError, match="same method"):
        smooth(simulated, parameters=smgrid.gapfill(simulated))


def test_unknown_rain_is_flagged_and_widens_the_uncertainty(simulated, product):
    dry = (simulated.precipitation == 0) & simulated.soil_moisture.isnull()
    lost = dry & (np.arange(simulated.sizes["time"]) % 7 == 0) & (product.status == 0)
    result = smooth(
        simulated.assign(precipitation=simulated.precipitation.where(~lost)), parameters=product
    )
    wider = result.soil_moisture_uncertainty / product.soil_moisture_uncertainty
    assert wider.where(lost).median() > 1.1
    assert flagged(result, "rain_missing").values[lost.values].all()
    assert not flagged(product, "rain_missing").any()


def test_a_step_between_the_passes_is_found(simulated, product):
    evening = simulated.time.dt.hour == 0
    shifted = smooth(simulated.assign(soil_moisture=simulated.soil_moisture + 0.02 * evening))
    assert (shifted.pass_bias - product.pass_bias).median() == pytest.approx(-0.01, abs=0.001)
    change = shifted.soil_moisture_smoothed - product.soil_moisture_smoothed
    assert abs(change.diff("time")).median() < 0.001
    one_pass = smooth(simulated.assign(soil_moisture=simulated.soil_moisture.where(evening)))
    assert abs(one_pass.pass_bias).max() == 0


def test_pixels_that_cannot_be_fitted_say_why():
    varied = 0.2 + 0.05 * np.sin(np.arange(100) / 5)
    few = np.where(np.arange(100) < 29, varied, np.nan)
    cube = series_cube([varied, np.full(100, np.nan), np.full(100, 0.3), few, varied])
    cube.precipitation[4] = np.nan
    result = smooth(cube)
    expected = ["fitted", "no_data", "constant", "too_few_retrievals", "no_rain_data"]
    assert statuses(result) == expected
    np.testing.assert_array_equal(result.soil_moisture[1:], cube.soil_moisture[1:])
    assert result.soil_moisture_smoothed[1:].isnull().all()


@given(
    seed=st.integers(0, 10_000),
    step=st.sampled_from(["30min", "3h", "12h", "1D", "10D"]),
    spread=st.sampled_from([1e-6, 0.01, 1.0]),
    downpour=st.sampled_from([0.0, 5.0, 900.0]),
)
def test_any_series_gives_possible_values(seed, step, spread, downpour):
    random = np.random.default_rng(seed)
    moisture = (1 - spread) * random.random() + spread * random.random(120)
    moisture[random.random(120) < 0.5] = np.nan
    rain = random.choice([0, 0, 0, np.nan, downpour], 120)
    result = smooth(series_cube(moisture, rain, step))
    assert statuses(result) == ["fitted"]
    assert ((result.soil_moisture_smoothed >= 0) & (result.soil_moisture_smoothed <= 1)).all()
    assert (result.soil_moisture_uncertainty > 0).all()


@pytest.mark.parametrize(("pattern", "most"), [("random", 0.70), ("blocks", 0.63)])
def test_skill_and_coverage_on_real_pixels(conus, pattern, most):
    scores = smgrid.crossvalidate(conus, ["linear", "smoother"], pattern, seed=11)
    linear, ours = (scores.isel({"method": i}) for i in range(2))
    assert (ours.rmse / linear.rmse).median() < most
    assert 0.87 < (ours.coverage * ours.n).sum() / ours.n.sum() < 0.93


def test_silver_sword(data, tmp_path):
    series, ismn = data / "hawaii" / "smap-l3-v9", data / "hawaii" / "ismn-silver-sword.zip"
    cube = smgrid.ingest([series, ismn], tmp_path / "cube.zarr", offset="4h").load()
    product = smooth(cube.isel(location=cube.location_id.values.tolist().index(261309)))
    sensors = smgrid.read(ismn).soil_moisture
    station = sensors.isel(location=sensors.sensor.values.tolist().index("Hydraprobe-Analog-D"))
    assert product.soil_moisture_smoothed.to_series().corr(station.to_series()) > 0.78
