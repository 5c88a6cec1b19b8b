"""The kernel beside a plain count of each value's sample."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from smgrid_kernels.climatology import compare_with_base


def counted(series, days, first, stop, reach):
    """The percentile and anomaly of each value, one at a time."""
    base, when = series[first:stop].astype(float), days[first:stop]
    base, when = base[np.isfinite(base)], when[np.isfinite(base)]
    results = np.full((2, series.size), np.nan)
    for slot in np.flatnonzero(np.isfinite(series)):
        year, apart = np.divmod(when - days[slot] + 182, 365)
        near = np.abs(apart - 182) <= reach
        if len(set(year[near])) >= 3 and np.ptp(when) >= 730 + reach:
            sample, value = base[near], series[slot]
            rank = np.clip(
                ((sample < value).sum() + (sample <= value).sum()) / 2, 0.5, near.sum() - 0.5
            )
            results[:, slot] = 100 * rank / sample.size, value - sample.mean()
    return results


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    reach=st.sampled_from([0, 1, 15, 16, 91]),
    decimals=st.sampled_from([0, 1, 7]),
    missing=st.sampled_from([0, 0.5, 0.95]),
    first=st.integers(0, 50),
    stop=st.integers(120, 200),
)
def test_any_series_is_ranked_as_by_counting(seed, reach, decimals, missing, first, stop):
    random = np.random.default_rng(seed)
    # The days crowd about the year's end, and many come twice.
    days = np.sort(365 * random.integers(1, 7, 200) + random.normal(0, 3 + reach, 200).astype(int))
    values = random.normal(size=(2, 200)).round(decimals).astype(np.float32)  # with -0 and 0
    values[random.random(values.shape) < missing] = np.nan
    values[0, 7] = np.inf
    percentiles, anomalies = np.empty_like(values), np.empty_like(values)
    classes = np.empty(values.shape, np.int8)
    compare_with_base(values, days, first, stop, reach, percentiles, anomalies, classes)
    for pixel, series in enumerate(values):
        percentile, anomaly = counted(series, days, first, stop, reach)
        np.testing.assert_allclose(percentiles[pixel], percentile, atol=1e-5)
        np.testing.assert_allclose(anomalies[pixel], anomaly, atol=1e-6)
        level = 4 - np.searchsorted([2, 5, 10, 20, 30], percentile)
        np.testing.assert_array_equal(classes[pixel], np.where(np.isnan(percentile), -2, level))
