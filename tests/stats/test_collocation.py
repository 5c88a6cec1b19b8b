import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import smgrid
from helpers import needs_pytesmo, statuses
from reference import hat_by_slsqp, off_diagonal_squares


def products(values):
    return xr.DataArray(values, dims=("location", "product", "time")[-np.ndim(values) :])


def noisy(errors, steps=400, seed=0):
    random = np.random.default_rng(seed)
    return random.normal(0.25, 0.06, steps) + np.c_[errors] * random.normal(
        size=(len(errors), steps)
    )


@pytest.mark.parametrize("count", range(3, 11))
def test_known_errors_are_recovered(count):
    errors = np.linspace(0.015, 0.04, count)
    values = noisy(errors, 40_000) + 0.01 * np.c_[:count]  # a bias is no random error
    found = smgrid.three_cornered_hat(products(values))
    np.testing.assert_allclose(found.error_std, errors, rtol=0.04)
    np.testing.assert_allclose(found.relative_uncertainty, 100 * found.error_std / values.mean(1))


def test_three_products_give_the_classical_formula_on_their_common_times():
    values = noisy([0.02, 0.03, 0.04])
    values[0, :50] = values[2, 40:70] = np.nan
    x, y, z = values[:, 70:]
    xy, xz, yz = (np.var(each, ddof=1) for each in (x - y, x - z, y - z))
    found = smgrid.three_cornered_hat(products(values))
    np.testing.assert_allclose(2 * found.error_std**2, [xy + xz - yz, xy + yz - xz, xz + yz - xy])
    assert found.n == 330


@pytest.mark.parametrize("count", [3, 4, 6, 9])
def test_where_the_constraint_binds_it_reaches_slsqp(count):
    values = noisy(np.linspace(0.002, 0.03, count), seed=count)
    values[-1] += 1.5 * (values[-2] - values[0])
    values[1] -= 0.8 * (values[-1] - values[0])
    found = smgrid.three_cornered_hat(products(values))
    assert statuses(found) == ["constrained"]
    ours, lowest = off_diagonal_squares(values, found.error_std.values**2)
    assert lowest > -1e-12
    assert ours == pytest.approx(off_diagonal_squares(values, hat_by_slsqp(values))[0], rel=1e-4)


@given(st.integers(0, 9999), st.integers(3, 10))
def test_order_does_not_matter_and_the_covariance_is_possible(seed, count):
    random = np.random.default_rng(seed)
    values = 0.3 + 0.01 * random.normal(size=(count, count)) @ random.normal(size=(count, 60))
    order = random.permutation(count)
    first, second = (
        smgrid.three_cornered_hat(products(v)).error_std for v in (values, values[order])
    )
    np.testing.assert_allclose(first[order], second, rtol=1e-6, atol=1e-9)
    assert off_diagonal_squares(values, first.values**2)[1] > -1e-12


@needs_pytesmo
def test_collocation_agrees_with_pytesmo():
    from pytesmo.metrics import tcol_metrics

    values = noisy([0.02, 0.03, 0.025]) * np.c_[[1, 2.5, 0.6]]
    snr, error, beta = tcol_metrics(*values)
    found = smgrid.triple_collocation(products(values))
    np.testing.assert_allclose(found.error_std, error / beta, rtol=1e-9)
    np.testing.assert_allclose(found.snr, snr, rtol=1e-9)
    five = smgrid.triple_collocation(products(noisy([0.02, 0.03, 0.025, 0.01, 0.04], 40_000)))
    np.testing.assert_allclose(five.error_std, [0.02, 0.03, 0.025, 0.01, 0.04], rtol=0.04)


def test_bad_pixels_get_a_status_and_chunks_change_nothing():
    values = np.float32([noisy([0.02, 0.03, 0.04], seed=seed) for seed in range(5)])
    values[1, 0, 29:] = np.nan
    values[2, 1] = values[2, 0] + 0.05
    values[3, 0] = (values[3, 1] + values[3, 2]) / 2 + 0.01 * (values[3, 0] - 0.25)
    values[4, 2] = 0.2
    hat, triple = (
        smgrid.three_cornered_hat(products(values)),
        smgrid.triple_collocation(products(values)),
    )
    assert statuses(hat)[:4] == ["solved", "too_few_times", "identical_products", "constrained"]
    assert hat.error_std.notnull().all("product").values.tolist()[:4] == [True, False, False, True]
    reasons = ["too_few_times", "identical_products", "negative_variance", "no_common_signal"]
    assert statuses(triple.isel(product=0)) == ["solved", *reasons]
    lazy = smgrid.three_cornered_hat(products(values).T.chunk(location=2, product=1, time=99))
    assert lazy.error_std.chunks
    xr.testing.assert_equal(lazy.transpose("location", ...), hat)
    with pytest.raises(smgrid.SmgridError, match="Three or more"):
        smgrid.three_cornered_hat(products(values[:, :2]))


def test_two_products_that_share_an_error_look_better_and_the_third_worse():
    values = noisy([0.03, 0.03, 0.03], 200_000)
    values[:2] = noisy([0.03 * 0.5**0.5] * 3, 200_000)[:2]
    values[:2] += np.random.default_rng(1).normal(0, 0.03 * 0.5**0.5, 200_000)
    for method in (smgrid.three_cornered_hat, smgrid.triple_collocation):
        found = method(products(values)).error_std
        np.testing.assert_allclose(found, [0.0212, 0.0212, 0.0367], atol=0.0007)
