import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dense import dense_minimum
from smgrid_kernels.interpolation import keep_and_flag, penalised_series, straight_lines
from smgrid_kernels.multigrid import penalised_grid
from smgrid_kernels.water_balance import FILLED, LONG_GAP, OBSERVED

SERIES = st.lists(st.just(np.nan) | st.floats(0, 1, width=32), min_size=2, max_size=30).map(
    lambda values: np.array([values], np.float32)
)


@given(SERIES)
def test_straight_lines_agree_with_numpy(moisture):
    straight_lines(moisture, filled := np.empty_like(moisture))
    slots, expected = np.flatnonzero(~np.isnan(moisture)), moisture[0]
    if slots.size:
        expected = np.interp(range(moisture.size), slots, moisture[0, slots], np.nan, np.nan)
    np.testing.assert_allclose(filled[0], expected, atol=1e-7)


@given(SERIES, st.sampled_from([1e-9, 1e-6, 1.0, 1000.0]))
def test_a_series_agrees_with_a_dense_solve(moisture, smoothing):
    penalised_series(moisture, smoothing, filled := np.empty_like(moisture))
    if np.count_nonzero(~np.isnan(moisture)) < 2:
        assert np.isnan(filled).all()
    else:
        np.testing.assert_allclose(filled[0], dense_minimum(moisture[0], smoothing), atol=1e-6)


@pytest.mark.parametrize("shape", [(3, 4, 7), (1, 1, 12), (5, 1, 2), (1, 3, 5)])
@pytest.mark.parametrize("smoothing", [1e-9, 1e-6, 1000.0])
def test_a_grid_agrees_with_a_dense_solve(shape, smoothing):
    random = np.random.default_rng(1)
    moisture = np.where(random.random(shape) < 0.4, random.random(shape), np.nan).astype("f4")
    solved = penalised_grid(moisture, smoothing)
    np.testing.assert_allclose(solved, dense_minimum(moisture, smoothing), atol=1e-5)


def test_flags_and_limits_by_hand():
    nan, far = np.nan, FILLED | LONG_GAP
    moisture = np.array([[nan, nan, 0.25, nan, nan, nan], [nan] * 6], np.float32)
    estimate = np.array([[-0.5, 0.5, 0.75, 1.5, 0.125, nan], [0.5] * 6], np.float32)
    filled, flags = np.empty_like(moisture), np.empty(moisture.shape, np.uint8)
    keep_and_flag(moisture, estimate, 1, filled, flags)
    np.testing.assert_array_equal(filled, [[0, 0.5, 0.25, 1, 0.125, nan], [nan] * 6])
    np.testing.assert_array_equal(flags, [[far, FILLED, OBSERVED, FILLED, far, 0], [0] * 6])
