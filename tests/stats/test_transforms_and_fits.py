import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from helpers import needs_pytesmo
from smgrid.stats import transforms
from smgrid.stats.additive import fit_additive
from smgrid.stats.metrics import intervals


@needs_pytesmo
def test_rescaling_agrees_with_pytesmo():
    from pytesmo import scaling

    random = np.random.default_rng(0)
    ours, theirs = random.gamma(2, 10, 500), random.beta(2, 5, 500)
    options = {"minobs": None, "linear_edge_scaling": False}
    expected = scaling.cdf_match(ours, theirs, percentiles=transforms.PERCENTILES, **options)
    np.testing.assert_allclose(transforms.rescale(ours, theirs, "cdf")[0], expected, rtol=1e-6)
    found = transforms.rescale(ours, theirs, "mean-variance")[0]
    np.testing.assert_allclose(found, scaling.mean_std(ours, theirs), rtol=1e-6)

    few = np.where(np.arange(500) < 29, ours, np.nan)
    scaled, status = transforms.rescale(np.array([ours // 10, few, ours * 0]), theirs, "cdf")
    assert status.tolist() == [1, 2, 3]
    assert (np.diff(scaled[0][np.argsort(ours)]) >= 0).all()
    assert scaled[0].mean() == pytest.approx(theirs.mean(), abs=0.02)


def test_anomalies_agree_with_pandas_and_lose_the_season():
    random, time = np.random.default_rng(0), pd.date_range("2017-01-01", periods=1095)
    season, weather = 0.1 * np.sin(2 * np.pi * time.day_of_year / 365), random.normal(0, 0.01, 1095)
    series = pd.Series(season + weather).where(random.random(1095) < 0.5)
    expected = series - series.rolling(35, center=True, min_periods=5).mean()
    np.testing.assert_allclose(transforms.from_moving_mean(series.values, 1), expected, atol=1e-7)
    found = transforms.from_climatology(series.values, time.day_of_year.values)
    assert np.nanstd(found - weather) < 0.003


@pytest.mark.parametrize("memory", [0.0, 0.8])
def test_intervals_cover_95_percent_of_autocorrelated_series(memory):
    shocks = np.random.default_rng(0).normal(size=(2, 1500, 600))
    truth, error = lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks)[..., 100:]
    truth[:, ::5] = np.nan
    bounds = intervals(truth + error + 0.3, truth).reshape(-1, 3, 2)
    true = [0.3, 1.0, np.sqrt(0.5)]
    covered = ((bounds[..., 0] < true) & (true < bounds[..., 1])).mean(axis=0)
    np.testing.assert_allclose(covered, 0.95, atol=0.02)


def test_the_additive_model_recovers_known_contributions():
    random = np.random.default_rng(0)
    factors = np.c_[random.uniform(-1, 1, (20_000, 3)), np.ones(20_000)]
    terms = np.array([np.sin(np.pi * factors[:, 0]), 1.5 * factors[:, 1] ** 2])
    response = terms.sum(axis=0) + random.normal(0, 0.3**0.5, 20_000)
    model = fit_additive(factors, response)
    np.testing.assert_allclose(model.shares, [0.5, 0.2, 0, 0], atol=0.015)  # variances, of 1
    assert model.adjusted_r2 == pytest.approx(0.7, abs=0.01)
    np.testing.assert_allclose(model.effects[0], np.sin(np.pi * model.levels[0]), atol=0.05)
