import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import smgrid
from helpers import needs_pytesmo
from smgrid import SmgridError


@pytest.fixture(scope="module")
def pair():
    random = np.random.default_rng(1)
    truth = random.uniform(0.1, 0.4, (3, 4, 300))
    values = np.float32([truth * 0.8 + random.normal(0.07, 0.03, truth.shape), truth.round(2)])
    values[random.random(values.shape) < 0.2] = np.nan
    coords = {"time": pd.date_range("2020", periods=300), "lat": ("y", [40.0, 41, 42])}
    return [xr.DataArray(v, coords, ("y", "x", "time"), attrs={"units": "m3 m-3"}) for v in values]


@needs_pytesmo
def test_agrees_with_scipy_and_pytesmo(pair):
    from pytesmo import metrics as peer

    ours = smgrid.metrics(*pair)
    for pixel in np.ndindex(3, 4):
        both = np.array([array.values[pixel] for array in pair], float)
        x, y = np.ascontiguousarray(both[:, np.isfinite(both).all(axis=0)])
        expected = {
            "n": x.size,
            "mad": peer.aad(x, y),
            "mbd": peer.bias(x, y),
            "rmse": peer.rmsd(x, y),
            "ubrmse": peer.ubrmsd(x, y),
            "nse": peer.nash_sutcliffe(y, x),
            "wia": peer.index_of_agreement(y, x),
            "ts": abs(stats.ttest_rel(x, y).statistic),
            "pearson": stats.pearsonr(x, y).statistic,
            "spearman": stats.spearmanr(x, y).statistic,
            "sbf": stats.linregress(y, x).slope,
            "ksi": stats.wasserstein_distance(x, y) / (1.63 / x.size**0.5 * np.ptp([x, y])),
        }
        assert {k: ours[k].values[pixel] for k in expected} == pytest.approx(expected, abs=1e-9)


def test_agrees_with_scores(pair):
    from scores import continuous as peer

    x, y = (array.astype(float).where((pair[0] + pair[1]).notnull()) for array in pair)
    ours = smgrid.metrics(*pair)
    for name, function in {
        "mad": peer.mae,
        "mbd": peer.additive_bias,
        "rmse": peer.rmse,
        "pbias": peer.pbias,
        "nse": peer.nse,
        "pearson": peer.correlation.pearsonr,
    }.items():
        np.testing.assert_allclose(ours[name], function(x, y, reduce_dims=["time"]), atol=1e-9)


@pytest.mark.parametrize(
    ("n", "mbd", "sd", "u95", "ts"),
    [(722, -0.133, 0.057, 0.305, 61.8), (455, -0.133, 0.064, 0.316, 43.6)],
)
def test_reproduces_rows_of_lus_table_3_to_their_rounding(n, mbd, sd, u95, ts):
    reference = xr.DataArray(np.linspace(0.2, 0.4, n), dims="time")
    ours = smgrid.metrics(reference + mbd + sd * stats.zscore(np.sin(np.arange(n))), reference)
    assert (ours["u95"], ours["ts"]) == pytest.approx((u95, ts), rel=0.02)


def test_a_large_offset_costs_no_accuracy(pair):
    x, y = (array.astype(float) for array in pair)
    names = ["ubrmse", "pearson", "sbf"]
    shifted = smgrid.metrics(x + 1e7, y - 1e6, indicators=names)
    xr.testing.assert_allclose(shifted, smgrid.metrics(x, y)[names], rtol=1e-7)


@pytest.mark.parametrize("chunks", [{"y": 1}, {"time": 70, "x": 3}])
def test_lazy_input_in_any_order_gives_the_same_numbers(pair, chunks):
    lazy = smgrid.metrics(pair[0].chunk(chunks), pair[1].transpose("time", "x", "y").chunk(y=2))
    assert all(array.chunks for array in lazy.values())
    eager = smgrid.metrics(*pair)
    xr.testing.assert_identical(lazy.compute(), eager)
    assert lazy.dtypes == eager.dtypes
    assert (eager["rmse"].units, eager["n"].dtype, eager["lat"].size) == ("m3 m-3", np.int64, 3)


def test_images_stored_time_first_in_several_batches():
    random = np.random.default_rng(2)
    x, y = (xr.DataArray(v, dims=("time", "y", "x")) for v in random.random((2, 3000, 9, 11), "f4"))
    expected = xr.corr(x.astype(float), y.astype(float), "time")
    np.testing.assert_allclose(smgrid.metrics(x, y)["pearson"], expected, atol=1e-12)


def test_broadcasts_and_pools(pair):
    x, y = (array.astype(float) for array in pair)
    np.testing.assert_allclose(smgrid.metrics(x[0, 0], y)["mbd"], (x[0, 0] - y).mean("time"))
    pooled = smgrid.metrics(x, y.chunk(x=1), ["x", "time"], indicators="mad")
    assert list(pooled) == ["mad"]
    np.testing.assert_allclose(pooled["mad"], abs(x - y).mean(["x", "time"]))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda y: y.isel(time=slice(1, None)), "time has 300 and 299 values"),
        (lambda y: y.isel(time=slice(None, None, -1)), "time has other labels"),
        (lambda y: y.isel(x=[0]), "x has 4 and 1"),
        (lambda y: y.isel(y=[2, 0, 1]), "lat in different orders"),
        (lambda y: y.isel(time=0), "Cannot score along"),
        (lambda y: y.values, "must be an xarray.DataArray"),
        (lambda y: y.astype(str), "real numbers"),
    ],
)
def test_what_does_not_line_up_is_refused(pair, spoil, message):
    with pytest.raises(SmgridError, match=message):
        smgrid.metrics(pair[0], spoil(pair[1]))


def test_unknown_indicators_and_mixed_units(pair):
    with pytest.raises(SmgridError, match="no indicator 'bias'"):
        smgrid.metrics(*pair, indicators=["bias"])
    with pytest.warns(UserWarning, match="only the correlations"):
        smgrid.metrics(pair[0], pair[1].assign_attrs(units="%"))
