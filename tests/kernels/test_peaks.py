import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import find_peaks

from smgrid_kernels.peaks import count_events, mark_peaks


def peaks_of(values):
    marks = np.ones(len(values), bool)
    mark_peaks(np.array(values, np.float32), marks)
    return np.flatnonzero(marks).tolist()


@given(st.lists(st.sampled_from([0, 1, 2, 3, np.nan]), max_size=60))
def test_peaks_are_scipys_with_plateaus_at_their_left_edge(values):
    _, found = find_peaks(np.array(values, float), plateau_size=1)
    assert peaks_of(values) == found["left_edges"].tolist()


def test_without_plateaus_peaks_are_scipys():
    values = np.random.default_rng(0).permutation(500)
    assert peaks_of(values) == find_peaks(values)[0].tolist()


def test_shelves_ends_and_gaps_are_not_peaks():
    assert peaks_of([5, 1, 2, 2, 3, 3, 3, 1, 4, np.nan, 4, 1, 2, 2]) == [4]


def test_events_by_hand():
    nan = np.nan
    #           edge  hit      miss  false neither gap     too light
    rain =     [9, 0, 1, 9, 0, 1, 0, 9, 0, 1, 0, 9, 0,   0, 0.25, 0]  # fmt: skip
    station =  [1, 1, 2, 1, 1, 2, 1, 1, 1, 1, 1, 2, nan, 1, 2,    1]  # fmt: skip
    product =  [1, 1, 2, 3, 1, 1, 1, 2, 1, 1, 1, 2, 1,   1, 2,    1]  # fmt: skip
    counts = np.zeros((1, 2, 4), np.int64)
    count_events(*np.float32([[product], [station], [rain]]), 0.25, np.array([1.0]), counts)
    assert counts[0].tolist() == [[1, 1, 1, 1], [1, 0, 1, 0]]
