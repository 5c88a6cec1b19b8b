import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import reference
from smgrid_kernels.lowess import lowess
from smgrid_kernels.quantile import quantile_lines

LEVELS = np.arange(1, 20) / 20


def assert_optimal(x, y):
    lines = np.empty((19, 2))
    quantile_lines(x, y, LEVELS, lines)
    for level, line in zip(LEVELS, lines, strict=True):
        dual = linprog(-y, A_eq=[np.ones_like(x), x], b_eq=[0, 0], bounds=(level - 1, level))
        assert reference.check_loss(x, y, *line, level) == pytest.approx(-dual.fun, 1e-7, 1e-9)


def scatter(seed, size):
    random = np.random.default_rng(seed)
    x = random.uniform(0.05, 0.45, size).astype("f4").astype(float)
    return x, 0.1 * x * random.lognormal(0, 0.7, size)


@given(st.integers(0, 10**6), st.integers(2, 90))
def test_quantile_lines_reach_the_linear_programme(seed, size):
    assert_optimal(*scatter(seed, size))


@given(st.lists(st.tuples(st.integers(1, 6), st.integers(1, 4)), min_size=1, max_size=40))
def test_quantile_lines_with_tied_repeated_and_collinear_points(points):
    x, y = np.array([*points, (7, 2)], float).T
    assert_optimal(x / 20, y / 100)


def test_quantile_lines_on_real_limbs(conus):
    for pixel in range(0, 180, 15):
        series = conus.isel(location=pixel)
        assert_optimal(*reference.limbs(series.soil_moisture.values, series.precipitation.values))


@given(st.integers(0, 10**6), st.integers(20, 70), st.sampled_from([0, 3]))
def test_lowess_agrees_with_statsmodels(seed, size, passes):
    x, y = scatter(seed, size)
    x[::7] = x[0]
    at, fitted = np.linspace(x.min() - 0.01, x.max(), 9), np.empty(9)
    lowess(x, y, 0.65, passes, at, fitted)
    np.testing.assert_allclose(fitted, sm.nonparametric.lowess(y, x, 0.65, passes, xvals=at), 1e-7)


def test_lowess_returns_a_straight_line_unchanged():
    x, at, fitted = np.linspace(0.1, 0.4, 12), np.array([0.05, 0.2, 0.4]), np.empty(3)
    lowess(x, 0.1 * x + 0.01, 0.65, 3, at, fitted)
    np.testing.assert_allclose(fitted, [0.015, 0.03, 0.05])


def test_lowess_of_two_distinct_values_is_finite():
    fitted = np.empty(3)
    lowess(
        np.tile([0.2, 0.3], 6),
        np.tile([0.01, 0.03], 6),
        0.65,
        3,
        np.array([0.2, 0.25, 0.3]),
        fitted,
    )
    np.testing.assert_allclose(fitted[[0, 2]], [0.01, 0.03])
    assert 0.01 <= fitted[1] <= 0.03
