import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from smgrid.stats.metrics import INDICATORS, score_block


def scores(estimate, reference):
    values = score_block(
        np.array(estimate, float), np.array(reference, float), names=(*INDICATORS,)
    )
    return dict(zip(INDICATORS, values, strict=True))


def test_every_indicator_by_hand():
    # Differences 1, 0, 2, 1; the reference has mean 2.5 and squared anomalies that sum to 5.
    rmse, ksi = 1.5**0.5, 1 / (1.63 / 2 * 4)
    assert scores([2, 2, np.nan, 5, 5, 1], [1, 2, 9, 3, 4, np.inf]) == pytest.approx(
        {"n": 4, "mad": 1, "mbd": 1, "rmse": rmse, "ubrmse": 0.5**0.5, "u95": 1.96 * 2**0.5}
        | {"ts": 6**0.5, "pearson": 6 / 45**0.5, "spearman": 4 / 20**0.5, "sbf": 1.2}
        | {"nse": -0.2, "lce": 0, "wia": 1 - 6 / 30, "ksi": ksi, "cpi": (ksi + rmse) / 2}
        | {"nrmse": rmse / 2.5, "pbias": 40}
    )


@pytest.mark.parametrize("values", [[], [np.nan] * 3])
def test_no_pairs_give_a_count_and_nothing_else(values):
    result = scores(values, [1.0] * len(values))
    assert result.pop("n") == 0
    assert np.isnan(list(result.values())).all()


def test_a_constant_reference_has_no_correlation_however_it_rounds():
    result = scores(np.linspace(0, 1, 101), [0.1] * 101)
    undefined = [name for name, value in result.items() if np.isnan(value)]
    assert undefined == ["pearson", "spearman", "sbf", "nse", "lce"]


@given(st.lists(st.tuples(st.integers(-3, 3), st.integers(-3, 3)), max_size=30))
def test_ties_rank_as_in_scipy(pairs):
    x, y = np.array([(0, 1), (1, 0), *pairs], float).T
    result, span = scores(x, y), np.ptp([x, y])
    assert result["spearman"] == pytest.approx(stats.spearmanr(x, y)[0], abs=1e-12)
    area = result["ksi"] * 1.63 / np.sqrt(x.size) * span
    assert area == pytest.approx(stats.wasserstein_distance(x, y), abs=1e-12)
