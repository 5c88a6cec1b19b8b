import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import differential_evolution

import reference
import smgrid
from helpers import flagged, series_cube, statuses

METHODS = ["plo", "pld", "pqo", "pqd", "pqf"]


def rerun(pixel, product, method, **changes):
    moisture, rain = pixel.soil_moisture.values, pixel.precipitation.values
    resets = {t for run in reference.dry_downs(moisture, rain) for t in run}
    resets = {"o": set(), "d": resets, "f": set(np.flatnonzero(~np.isnan(moisture)))}[method[2]]
    given = {name: product[name].item() for name in ("delta_z", "alpha", "p1", "p2", "phi")}
    curve = product.get("loss_curve", [product.loss_p1, product.loss_p2])
    return reference.simulate(
        moisture, rain, resets, curve=np.array(curve, float), **given | changes
    )


def test_published_figures_on_real_pixels(conus):
    product = smgrid.gapfill(conus, "pqd")
    fitted = np.array(statuses(product)) == "fitted"
    assert fitted.sum() == 195
    run, retrievals = product.soil_moisture[fitted], conus.soil_moisture[fitted]
    rmse = np.sqrt(((run - retrievals) ** 2).mean("time"))
    assert xr.corr(run, retrievals, "time").median() >= 0.77
    assert rmse.median() <= 0.0366
    np.testing.assert_allclose(product.rmse[fitted], rmse, 1e-4)
    share = flagged(product, "dry_down").sum("time") / conus.soil_moisture.count("time")
    assert share.median() == pytest.approx(0.24, abs=0.005)


def test_pqf_keeps_every_retrieval_and_leaves_no_gap(conus):
    product, present = smgrid.gapfill(conus), conus.soil_moisture.notnull()
    bits = [cube.soil_moisture.values[present].view(np.uint32) for cube in (product, conus)]
    np.testing.assert_array_equal(*bits)
    expected = present | ((present.cumsum("time") > 0) & (product.status == 0))
    np.testing.assert_array_equal(product.soil_moisture.notnull(), expected)
    np.testing.assert_array_equal(flagged(product, "observed"), present)
    np.testing.assert_array_equal(flagged(product, "filled"), expected & ~present)
    np.testing.assert_array_equal(
        flagged(product, "frozen"), expected & (conus.air_temperature < 273.15)
    )
    maps = ["delta_z", "alpha", "beta", "rmse"]
    xr.testing.assert_equal(product[maps], smgrid.gapfill(conus, "pqd")[maps])


@pytest.mark.parametrize("method", METHODS)
def test_real_runs_follow_from_the_stored_parameters(conus, method):
    cube = conus.isel(location=slice(0, 180, 20))
    product = smgrid.gapfill(cube, method)
    for i in range(cube.sizes["location"]):
        pixel, fit = cube.isel(location=i), product.isel(location=i)
        np.testing.assert_allclose(fit.soil_moisture, rerun(pixel, fit, method), atol=1e-6)
        assert fit.phi == np.fmax(pixel.porosity, pixel.soil_moisture.max())
    xr.testing.assert_equal(smgrid.gapfill(cube, method, parameters=product), product)


def test_stored_loss_functions_agree_with_statsmodels(conus):
    cube = conus.isel(location=slice(0, 180, 20))
    straight, smooth = smgrid.gapfill(cube, "pqd"), smgrid.gapfill(cube, "pld")
    unclipped = 0
    for i in range(cube.sizes["location"]):
        x, y = reference.limbs(cube.soil_moisture.values[i], cube.precipitation.values[i])
        assert straight.limbs[i] == len(x)
        p1, p2, low, high, beta = (
            straight[n][i].item() for n in ("p1", "p2", "loss_p1", "loss_p2", "beta")
        )
        curve = sm.nonparametric.lowess(y, x, 0.65, xvals=np.linspace(p1, p2, 65))
        np.testing.assert_allclose(smooth.loss_curve[i], np.maximum(curve, 0), atol=1e-7)
        if min(low, high) > 0:
            slope, peer = (high - low) / (p2 - p1), sm.QuantReg(y, sm.add_constant(x)).fit(beta)
            ours = reference.check_loss(x, y, low - slope * p1, slope, beta)
            assert ours <= reference.check_loss(x, y, *peer.params, beta) * (1 + 1e-5)
            unclipped += 1
    assert unclipped >= 3


@pytest.mark.parametrize("method", ["pld", "pqd"])
def test_scipy_finds_no_much_better_depth_and_slope(conus, method):
    cube = conus.isel(location=[20, 80, 140], time=slice(730))
    product = smgrid.gapfill(cube, method)
    for i in range(3):
        pixel, fit = cube.isel(location=i), product.isel(location=i)

        def rmse(x, pixel=pixel, fit=fit):
            run = rerun(pixel, fit, method, delta_z=np.exp(x[0]), alpha=x[1])
            return np.sqrt(np.nanmean((run - pixel.soil_moisture.values) ** 2))

        peer = differential_evolution(
            rmse, [np.log([20, 1000]), (0, 2)], popsize=8, polish=False, rng=0
        )
        assert fit.rmse <= 1.01 * peer.fun


@settings(max_examples=12)
@given(
    st.permutations(["y", "x", "time"]),
    st.fixed_dictionaries({"y": st.integers(2, 6), "x": st.integers(3, 10)}),
    st.sampled_from([-1, 150]),
    st.sampled_from(["pqf", "pld"]),
)
def test_any_chunks_and_order_give_the_same_values(simulated, order, blocks, steps, method):
    cube = simulated.transpose(*order).chunk(blocks | {"time": steps})
    cube["precipitation"] = cube.precipitation.transpose(*order[::-1]).chunk(x=4)
    lazy = smgrid.gapfill(cube, method)
    assert all(array.chunks for array in lazy.data_vars.values())
    assert lazy.soil_moisture.dims == tuple(order)
    product = lazy.compute()
    assert product.dtypes == lazy.dtypes
    xr.testing.assert_identical(product.transpose("y", "x", ...), smgrid.gapfill(simulated, method))


def test_a_pixel_alone_gets_the_values_that_it_gets_in_company(simulated):
    alone = smgrid.gapfill(simulated.isel(y=2, x=3))
    xr.testing.assert_identical(alone, smgrid.gapfill(simulated).isel(y=2, x=3))


def test_the_input_is_not_changed(simulated):
    before = simulated.copy(deep=True)
    smgrid.gapfill(simulated)
    xr.testing.assert_identical(simulated, before)


@pytest.mark.parametrize("method", METHODS)
def test_bad_pixels_get_a_status_and_keep_their_retrievals(simulated, method):
    good = simulated.isel(y=0, x=0)
    moisture, rain = (np.tile(good[n], (6, 1)) for n in ("soil_moisture", "precipitation"))
    moisture[1], rain[4] = np.nan, np.nan
    moisture[2] = moisture[2] * 0 + 0.3
    moisture[3, 150:] = np.nan
    moisture[3, :140] = np.nan
    moisture[5] = np.where(np.arange(400) == 7, 0.2, np.nan)
    product = smgrid.gapfill(series_cube(moisture, rain), method)
    few = "too_few_dry_downs"
    assert statuses(product) == ["fitted", "no_data", "constant", few, "no_rain_data", few]
    np.testing.assert_array_equal(product.soil_moisture[1:], moisture[1:])
    for name in ("delta_z", "alpha", "p1", "loss_p2", "rmse", "loss"):
        assert product[name][1:].isnull().all()


def test_earlier_parameters_fill_a_period_too_short_to_fit(simulated):
    earlier, later = (
        smgrid.gapfill(simulated.isel(time=slice(370))),
        simulated.isel(time=slice(370, None)),
    )
    with pytest.warns(UserWarning, match="No pixel could be fitted"):
        assert "fitted" not in statuses(smgrid.gapfill(later, min_limbs=15))
    product = smgrid.gapfill(later.chunk(x=3), parameters=earlier, min_limbs=15).compute()
    xr.testing.assert_equal(product.delta_z, earlier.delta_z)
    assert product.soil_moisture.isel(time=-1).count() == earlier.delta_z.count() > 50


def test_parameters_from_shorter_steps_drain_no_more_than_the_excess(simulated):
    earlier = smgrid.gapfill(simulated.isel(y=0, x=0)).drop_dims("time").reset_coords(drop=True)
    given = {"alpha": 2, "p1": 0.1, "p2": 0.3, "phi": 0.5, "loss_p1": 0.01, "loss_p2": 0.02}
    cube = series_cube([0.45, np.nan], step="1D").isel(location=0)
    product = smgrid.gapfill(cube, parameters=earlier.assign(given))
    assert (product.alpha, product.soil_moisture[1]) == pytest.approx((1, 0.3 - 0.02))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda p: p.isel(x=slice(1, None)), "other pixels"),
        (lambda p: p.isel(y=slice(None, None, -1)), "other pixels"),
        (lambda p: p.drop_vars("delta_z"), "no delta_z"),
        (lambda p: p.assign(loss_curve=p.loss_p1), "LOWESS"),
    ],
)
def test_unsuitable_parameters(simulated, change, cause):
    with pytest.raises(smgrid.SmgridError, match=cause):
        smgrid.gapfill(simulated, parameters=change(smgrid.gapfill(simulated)))


def scaled(name, factor, **attrs):
    return lambda c: c.assign({name: (c[name] * factor).assign_attrs(c[name].attrs | attrs)})


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda c: c.drop_vars("precipitation"), "no precipitation"),
        (lambda c: c.drop_isel(time=5), "uneven.*2020-01-17T12:00 is followed by 2020-01-18T12:00"),
        (lambda c: c.isel(time=slice(None, None, -1)), "does not ascend"),
        (lambda c: c.isel(time=[0]), "single time step"),
        (lambda c: c.drop_vars("time"), "UTC dates"),
        (scaled("soil_moisture", 100), "soil_moisture holds.*percent"),
        (scaled("soil_moisture", 100, units="%"), "soil_moisture is in '%'"),
        (scaled("porosity", 100), "porosity holds"),
        (scaled("precipitation", 2, units="mm/day"), "precipitation is in 'mm/day'"),
        (lambda c: c.fillna(-9999), "-9999.*must be NaN"),
        (lambda c: c.assign(air_temperature=c.precipitation.drop_attrs() * 0 + 12), "273.15"),
        (lambda c: c.assign(porosity=c.truth), "porosity has dimensions"),
        (lambda c: smgrid.gapfill(c).assign(precipitation=c.precipitation), "already gap-filled"),
        (lambda c: "cube.zarr", "no such file"),
        (lambda c: c.soil_moisture.values, "not ndarray"),
    ],
)
def test_bad_cubes(simulated, change, cause):
    with pytest.raises(smgrid.SmgridError, match=cause):
        smgrid.gapfill(change(simulated))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "cubic"}, "no method 'cubic'"),
        ({"limbs": 3}, "no option 'limbs'"),
        ({"min_limbs": 2.5}, "whole number"),
        ({"max_rain": np.nan}, "must be a number"),
        ({"max_delta_z": 5}, "above min_delta_z, which is 20, not 5"),
    ],
)
def test_bad_options(simulated, options, cause):
    with pytest.raises(smgrid.SmgridError, match=cause):
        smgrid.gapfill(simulated, **options)


def test_options_take_effect(simulated):
    usual = smgrid.gapfill(simulated)
    bounded = smgrid.gapfill(simulated, min_delta_z=30, max_delta_z=40).delta_z
    assert 30 <= bounded.min() <= bounded.max() <= 40 < usual.delta_z.median()
    for option in ({"min_run": 4}, {"max_gap_days": 1}, {"max_rain": 0}):
        fewer = flagged(smgrid.gapfill(simulated, **option), "dry_down").sum()
        assert fewer < flagged(usual, "dry_down").sum()


def test_the_fill_is_closer_to_the_simulated_truth_than_the_last_retrieval(simulated):
    product = smgrid.gapfill(simulated)
    held = simulated.soil_moisture.to_series().groupby(["y", "x"]).ffill().to_xarray()
    gaps = flagged(product, "filled") & (simulated.time.dt.month > 3)
    ours, naive = (
        ((v - simulated.truth).where(gaps) ** 2).mean() for v in (product.soil_moisture, held)
    )
    assert ours < 0.8 * naive
