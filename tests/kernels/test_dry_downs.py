import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import reference
from smgrid_kernels.dry_downs import collect_limbs, mark_dry_downs

N = np.nan


def marks_of(moisture, rain=0.0):
    moisture = np.array([moisture], np.float32)
    marks = np.zeros(moisture.shape, np.uint8)
    mark_dry_downs(moisture, np.full(moisture.shape, rain, np.float32), 14, 0.1, 3, marks)
    return marks[0]


@pytest.mark.parametrize(
    ("moisture", "rain", "expected"),
    [
        ([0.3, 0.2, 0.1], 0, [1, 2, 2]),
        ([0.3, 0.2, 0.25], 0, [0, 0, 0]),
        ([0.3, 0.2, 0.2, 0.1], 0, [0, 0, 0, 0]),  # a tie is no fall
        ([0.3, 0.2, 0.1], [9, 0, 0], [1, 2, 2]),  # that rain fell before the first
        ([0.3, 0.2, 0.1], [0, 0, 0.2], [0, 0, 0]),
        ([0.3, 0.2, 0.1], [0, 0.1, 0.1], [1, 2, 2]),  # the limit is for each pair, and inclusive
        ([0.3, N, 0.2, 0.1], [0, 0.06, 0.06, 0], [0, 0, 0, 0]),
        ([0.3, N, 0.2, 0.1], [0, N, 0, 0], [0, 0, 0, 0]),  # unknown is not dry
        ([0.3, 0.2, *[N] * 13, 0.1], 0, [1, 2, *[0] * 13, 2]),  # seven days
        ([0.3, 0.2, *[N] * 14, 0.1], 0, [0] * 17),
        ([0.3, 0.2, 0.1, 0.4, 0.3, 0.2], 0, [1, 2, 2, 1, 2, 2]),
        ([N, N], 0, [0, 0]),
    ],
)
def test_hand_worked_runs(moisture, rain, expected):
    assert marks_of(moisture, rain).tolist() == expected


def test_limbs_are_drops_per_day_and_do_not_join_two_runs():
    moisture = np.array([0.5, N, 0.375, 0.25, 0.375, 0.25, N, N, N, 0.125], np.float32)
    start, loss = np.empty(10), np.empty(10)
    assert collect_limbs(moisture, marks_of(moisture), 0.5, start, loss) == (4, 0.125, 0.5)
    assert start[:4].tolist() == [0.5, 0.375, 0.375, 0.25]
    assert loss[:4].tolist() == [0.125, 0.25, 0.25, 0.0625]


@given(st.integers(0, 10**6))
def test_agrees_with_plain_python(seed):
    random = np.random.default_rng(seed)
    moisture = (0.5 - np.cumsum(random.integers(-1, 3, 120)) / 400).astype("f4")
    moisture[random.random(120) < random.random()] = N
    rain = random.choice([0, 0.05, 3, N], 120, p=[0.85, 0.1, 0.03, 0.02]).astype("f4")
    expected = np.zeros(120)
    for run in reference.dry_downs(moisture, rain):
        expected[run], expected[run[0]] = 2, 1
    np.testing.assert_array_equal(marks_of(moisture, rain), expected)
