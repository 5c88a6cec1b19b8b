import re

import numba
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import reference
import smgrid
from helpers import flagged, series_cube
from smgrid_kernels.search import score_lanes

N = np.nan
GIVEN = {"delta_z": 100, "alpha": 0.5, "p1": 0.12, "p2": 0.32, "phi": 0.5, "beta": 0.5}
GIVEN |= {"loss_p1": 0.01, "loss_p2": 0.05}


def run(moisture, rain=0.0, method="pqf", step="12h", **changes):
    values = {name: ("location", np.float32([value])) for name, value in (GIVEN | changes).items()}
    parameters = xr.Dataset(values).assign(status=("location", np.uint8([0])))
    return smgrid.gapfill(series_cube(moisture, rain, step), method, parameters).isel(location=0)


@pytest.mark.parametrize(
    ("start", "rain", "after", "loss"),
    [
        (0.07, 0, 0.0675, 0.5),  # A: halfway from the floor to p1, so L = 0.005
        (0.22, 0, 0.205, 3.0),  # B: L = 0.03
        (0.22, 4, 0.245, 3.0),  # 4 mm in 100 mm of soil adds 0.04
        (0.42, 0, 0.37, 10.0),  # C: L = 0.05 + 0.5 * 0.1
    ],
)
def test_one_step_by_hand(start, rain, after, loss):
    product = run([start, N], [99, rain])
    np.testing.assert_allclose(product.soil_moisture, [start, after], 1e-6)
    np.testing.assert_allclose(product.loss, [N, loss], 1e-5)


def test_a_daily_step_loses_twice_as_much():
    assert run([0.22, N], step="1D").soil_moisture[1] == pytest.approx(0.19)


def test_water_above_phi_is_kept_flagged_and_gone_a_step_later():
    product = run([0.22, N, N], [0, 50, 7])
    np.testing.assert_allclose(product.soil_moisture, [0.22, 0.705, 0.5], 1e-6)
    assert flagged(product, "saturated").values.tolist() == [False, True, False]
    assert product.loss[2] == pytest.approx((7 + 20.5) / 0.5)


def test_p1_at_the_floor_has_no_segment_a():
    product = run([0.022, N, N], [0, 0, 2], p1=0.02, loss_p2=0.01)
    np.testing.assert_allclose(product.soil_moisture, [0.022, 0.02, 0.035], 1e-6)


def test_unknown_rain_flags_values_until_the_next_reset():
    moisture, rain = [N, 0.2, N, N, N, 0.3, N], [N, N, 0, N, 0, 0, 0]
    assert flagged(run(moisture, rain), "rain_missing").values.tolist() == [0, 0, 0, 1, 1, 0, 0]
    once = run(moisture, rain, "pqo")
    assert flagged(once, "rain_missing").values.tolist() == [0, 0, 0, 1, 1, 1, 1]
    assert flagged(once, "retrieval_replaced").values.tolist() == [0, 0, 0, 0, 0, 1, 0]
    assert once.flag[0] == 0
    assert once.soil_moisture[0].isnull()


def test_a_gap_is_long_after_seven_days():
    product = run([0.2, *[N] * 16, 0.2, N])
    assert np.flatnonzero(flagged(product, "long_gap")).tolist() == [15, 16]


@given(
    st.integers(0, 10**6),
    st.sampled_from(["pqo", "pqd", "pqf"]),
    st.sampled_from([0.015, 0.02, 0.0201, 0.12]),
)
def test_runs_agree_with_plain_python_and_conserve_water(seed, method, p1):
    random = np.random.default_rng(seed)
    moisture = np.where(random.random(80) < 0.4, random.uniform(0.01, 0.5, 80), N).astype("f4")
    moisture[3] = 0.3
    rain = random.choice([0, 3, 40, N], 80, p=[0.8, 0.12, 0.05, 0.03]).astype("f4")
    product = run(moisture, rain, method, p1=p1)

    in_runs = {t for each in reference.dry_downs(moisture, rain) for t in each}
    resets = {"pqo": set(), "pqd": in_runs, "pqf": set(np.flatnonzero(~np.isnan(moisture)))}
    given = {name: product[name].item() for name in ("delta_z", "alpha", "p1", "p2", "phi")}
    expected = reference.simulate(moisture, rain, resets[method], curve=[0.01, 0.05], **given)
    np.testing.assert_allclose(product.soil_moisture, expected, atol=1e-6)

    filled = flagged(product, "filled").values[1:]
    stored = 100 * np.diff(product.soil_moisture)
    balance = np.nan_to_num(rain[1:]) - 0.5 * product.loss.values[1:]
    np.testing.assert_allclose(stored[filled], balance[filled], atol=1e-4)


@pytest.mark.parametrize("method", ["pqo", "pqd", "pld"])
def test_the_search_recovers_a_known_depth(method):
    random = np.random.default_rng(1)
    rain = np.where(random.random(240) < 0.08, random.uniform(2, 12, 240), 0)
    seed = np.r_[0.2, np.full(239, N)]
    known = {"delta_z": 120, "alpha": 0.1, "p1": 0.02, "p2": 0.6, "phi": 0.6, "curve": [0, 0.058]}
    truth = reference.simulate(seed, rain, set(), **known)
    product = smgrid.gapfill(series_cube(truth, rain, porosity=0.6), method)
    assert product.delta_z.item() == pytest.approx(120, rel=0.04)
    assert product.rmse.item() < 0.003


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
def test_the_inner_loop_is_vectorised():
    # A kernel from the disk cache has no code to show, so this copy is compiled afresh.
    fresh = numba.jit(**score_lanes.targetoptions)(score_lanes.py_func)
    single = numba.float32
    fresh.compile(straight := (single[::1], single[:, ::1], single, single, numba.none))
    code = fresh.inspect_llvm(straight)
    assert len(re.findall(r"fmul contract <\d+ x float>", code)) >= 4
    assert "fmul contract float" not in code
