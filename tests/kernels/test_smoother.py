"""The filter and the pass back, against one dense Gaussian solve of the same model."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from smgrid.methods.gapfill.smoother import PRIORS
from smgrid_kernels import two_stores as model
from smgrid_kernels.smoother_fit import score_lanes
from smgrid_kernels.smoother_run import finish, run

STEPS = 40
# With no noise that depends on the state, the model is linear and Gaussian.
GIVEN = {name: prior.centre for name, prior in PRIORS.items()} | {
    "residual": 0.05,
    "saturation": 0.45,
    "season_cos": -0.5,
    "season_sin": 0.2,
    "rain_bias": 0.01,
    "pass_bias": 0.004,
    "frost_bias": 0,
    "wetting_noise": 0,
    "drying_noise": 0,
    "wet_noise": 0,
}


@pytest.fixture(scope="module")
def case():
    random = np.random.default_rng(0)
    rain = np.where(random.random(STEPS) < 0.3, random.exponential(8, STEPS), 0)
    series = np.where(np.arange(STEPS) % 7 < 5, random.normal(0.2, 0.02, STEPS), np.nan)
    angle = np.linspace(1, 2, STEPS)
    calendar = np.column_stack([np.cos(angle), np.sin(angle), (-1) ** np.arange(STEPS)])
    return [np.float32(each) for each in (series, rain, random.normal(277, 4, STEPS), calendar)]


def dense(series, rain, temperature, calendar):
    """The mean and covariance of a retrieval at every step, from the manual's equations."""
    p, dt = GIVEN, 0.5
    span, share = p["saturation"] - p["residual"], p["recharge_rate"] * dt
    share /= 1 + share
    raining = rain / (rain + 0.3)
    season = p["season_cos"] * calendar[:, 0] + p["season_sin"] * calendar[:, 1]
    demand = (1 + (season + p["rain_drying"] * raining) / 8) ** 8
    soak = rain * (1 + p["season_wetting"] * season / 8) ** 8 / (p["delta_z"] * span)

    # Each store as a row of weights on (1, two first errors, one error for each step).
    one, shocks = np.eye(STEPS + 3)[0], np.eye(STEPS + 3)[3:]
    first = np.linalg.cholesky(span**2 * np.array([[0.1, 0.05], [0.05, 0.05]]))
    s, b = (np.r_[p["residual"] + 0.4 * span, row, np.zeros(STEPS)] for row in first)
    surface = []
    for t in range(STEPS):
        excess = s + (p["saturation"] * one - s) * soak[t] / (1 + soak[t]) - b
        noise = np.sqrt(dt * (p["state_noise"] ** 2 + p["shower_noise"] ** 2 * raining[t]))
        s = b + excess / (1 + p["drying_rate"] * dt * demand[t]) + noise * shocks[t]
        above = b + share * excess - p["residual"] * one
        b = p["residual"] * one + above / (1 + p["slow_drying_rate"] * dt * demand[t])
        surface.append(s)
    weights = np.array(surface)

    warming = np.r_[0, temperature[2:] - temperature[:-2], 0]
    frost = np.clip((276.15 - temperature) / 6, 0, 1)
    bias = p["rain_bias"] * raining + p["warming_bias"] * warming + p["pass_bias"] * calendar[:, 2]
    noise = np.hypot(p["retrieval_noise"], np.hypot(p["rain_noise"] * raining, 0.014 * frost))
    return weights[:, 0] + bias, weights[:, 1:] @ weights[:, 1:].T, noise**2


def test_the_priors_are_in_the_kernels_order():
    names = [name.upper().removesuffix("_RATE").replace("DELTA_Z", "DEPTH") for name in PRIORS]
    assert [getattr(model, name) for name in names] == list(range(model.COUNT))


def test_the_smoother_is_the_gaussian_conditional(case):
    series, rain, temperature, calendar = case
    mean, covariance, noise = dense(*case)
    seen = ~np.isnan(series)
    inverse = np.linalg.inv((covariance + np.diag(noise))[seen][:, seen])
    gain, surprise = covariance[:, seen] @ inverse, (series - mean)[seen]
    variance = np.diag(covariance - gain @ covariance[seen]) + noise
    left_out = inverse @ surprise / np.diag(inverse)

    smoothed, deviation, rmse = *np.empty((2, 1, STEPS), np.float32), np.empty(1, np.float32)
    forcing = (series[None], rain[None], temperature[None], calendar, 0.5)
    run(*forcing, np.array([list(GIVEN.values())]), smoothed, deviation, rmse)
    of_pass = GIVEN["pass_bias"] * calendar[:, 2]
    np.testing.assert_allclose(smoothed[0], mean - of_pass + gain @ surprise, atol=1e-6)
    np.testing.assert_allclose(deviation[0], np.sqrt(variance + of_pass**2), rtol=1e-5)
    assert rmse[0] == pytest.approx(np.sqrt(np.mean(left_out**2)), rel=1e-5)


def test_the_lanes_give_the_gaussian_likelihood(case):
    series, rain, temperature, calendar = case
    mean, covariance, noise = dense(*case)
    seen = ~np.isnan(series)
    joint = multivariate_normal(mean[seen], (covariance + np.diag(noise))[seen][:, seen])
    expected = -joint.logpdf(series[seen]) - seen.sum() / 2 * np.log(2 * np.pi)

    table = np.zeros(model.ROWS * model.LANES, np.float32)
    tape, slopes = np.empty((STEPS, model.COLUMNS), "f4"), np.empty((model.LANES, 2 * STEPS), "f4")
    model.record_tape(series, rain, temperature, calendar, 0.5, tape)
    for lane in range(model.LANES):
        model.set_lane(table, lane, np.array(list(GIVEN.values())), 0.5)
    assert score_lanes(table, series, tape, slopes) == pytest.approx(expected, abs=1e-3)


def test_flags_by_hand():
    nan = np.nan
    moisture = np.float32([[nan, nan, nan, 0.2, nan, nan, 0.3, nan, nan, nan]])
    rain = np.float32([[0, 0, 0, 0, 0, 0, nan, 0, 0, 0]])
    smoothed = np.float32([[0.1, 0.1, 0.1, 0.21, 0.6, 0.3, 0.29, 0.0, 0.1, 0.1]])
    filled, flags = np.empty_like(moisture), np.empty(moisture.shape, np.uint8)
    finish(moisture, rain, np.float32([[0.02, 0.5]]), 2, smoothed, filled, flags)
    expected = [0.1, 0.1, 0.1, 0.2, 0.5, 0.3, 0.3, 0.02, 0.1, 0.1]
    np.testing.assert_array_equal(filled[0], np.float32(expected))
    # observed 1, filled 4, saturated 8, rain missing 16, long gap 32
    assert flags[0].tolist() == [36, 4, 4, 1, 28, 20, 1, 4, 4, 36]
