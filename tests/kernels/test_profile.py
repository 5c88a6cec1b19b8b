"""The soil model and its join, against published values, an ODE solver and cases worked by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from smgrid_kernels import profile_join, profile_model

# Capacity, drainage, evaporation, and then a scale that leaves the wetness as it is.
SOIL = np.array([[50, 60, 150], [0.2, 0.1, 0.03], [1, 0.5, 0.4], [0, 0, 0], [1, 1, 1.0]])
NO_EVAPORATION = SOIL * [[1], [1], [0], [1], [1]]


def simulate(rain, celsius, step=1.0, soil=SOIL, start=(0.5, 0.5, 0.5, 0, 0)):
    """At 20° S, with the sun of 3 September throughout."""
    rain = np.array([rain], np.float32)
    kelvin = (np.zeros_like(rain) + celsius + 273.15).astype(np.float32)
    stores, place = np.empty((3, *rain.shape), np.float32), np.float32([-20])
    days, state = np.full(rain.size, 246), np.float32([start])
    wanted, warmth = np.array([True]), np.empty_like(rain)
    profile_model.simulate(rain, kelvin, place, days, step, soil, wanted, state, stores, warmth)
    return stores[:, 0]


def test_radiation_is_that_of_example_8_of_fao_56_and_none_in_the_polar_night():
    assert profile_model.radiation(-20.0, 246) == pytest.approx(32.2, abs=0.05)
    assert profile_model.radiation(80.0, 355) == profile_model.radiation(-80.0, 172) == 0


@pytest.mark.parametrize("step", [1 / 24, 0.5, 1.0])
def test_the_error_against_the_differential_equations_shrinks_with_the_step(step):
    def change(day, wetness):
        water, rates = 10.0 * (day < 3), []
        for s, capacity, drainage, evaporation in zip(wetness, *SOIL[:3], strict=True):
            taken, drained = water * (1 - s), drainage * s**5 * capacity
            rates.append((taken - drained - evaporation * 32.2 * 25 / 245 * s) / capacity)
            water += drained - taken
        return rates

    exact = solve_ivp(change, (0, 10), [0.5] * 3, t_eval=range(1, 11), max_step=0.02).y
    a_day = round(1 / step)
    ours = simulate(np.repeat([10 * step] * 3 + [0] * 7, a_day), 20, step)
    np.testing.assert_allclose(ours[:, a_day - 1 :: a_day], exact, atol=0.03 * step)


def test_snow_reaches_the_soil_only_as_it_melts():
    melt = 5 * profile_model.MELT
    snowy = simulate([1.5 * melt, 0, 0, 0, 0], np.array([-5, -5, 5, 5, 5]), soil=NO_EVAPORATION)
    rainy = simulate([0, 0, melt, melt / 2, 0], 5, soil=NO_EVAPORATION)
    np.testing.assert_allclose(snowy, rainy, atol=1e-5)


def test_unknown_rain_is_the_usual_rain_and_not_a_drought():
    start = (0.5, 0.5, 0.5, 0, 3)
    assert (simulate([np.nan] * 9, 20, start=start) == simulate([3] * 9, 20, start=start)).all()


@given(st.lists(st.floats(0, 10_000), min_size=1, max_size=20), st.floats(-60, 60))
def test_the_stores_stay_in_bounds_and_never_gain_more_than_fell(rain, celsius):
    stores = simulate(rain, celsius)
    assert ((stores >= 0) & (stores <= 1)).all()
    assert (SOIL[0] @ (stores - 0.5) <= np.cumsum(rain) + 1e-3).all()


@pytest.mark.parametrize(
    ("weight", "warmth", "expected"),
    [
        (0, 10, (0.2, 0.2, 0.2)),
        (0.5, 10, (0.2375, 0.2375, 0.2125)),
        (1, 10, (0.31, 0.275, 0.225)),
        (0.5, -1, (0.2, 0.2, 0.2)),
    ],
)
def test_a_retrieval_corrects_each_store_as_worked_by_hand(weight, warmth, expected):
    """The model has 0.2 and the series 0.3. Each filter passes half of a change in one step."""
    half = 1 / np.log(2)
    terms = np.array([[[0, 1, 0.5, 0.5, half], [0, 1, 0.25, 1, half], [0, 1, 0, 0.5, half]]])
    series = (np.float32([[value]]) for value in (0.31, 0.3, 0, warmth))
    stores, flags = np.full((3, 1, 1), 0.2, np.float32), np.zeros((1, 1), np.uint8)
    profile_join.join(
        *series, 1.0, terms, np.float32([weight]), np.array([[0, 0.6]]), stores, flags
    )
    means = np.cumsum(np.multiply(expected, [5, 25, 70])) / [5, 30, 100]
    np.testing.assert_allclose(stores.ravel(), means, atol=1e-6)
