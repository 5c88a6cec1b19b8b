"""``smgrid.metrics`` on one core, beside pytesmo and SciPy called for each pixel.

Simulated float32 series of 4,384 steps, with a tenth of the reference missing. The peers are
timed on their scores alone: they are handed float64 pairs with the gaps already dropped.
"""

import time

import numpy as np
import xarray as xr
from pytesmo import metrics as pytesmo
from scipy import stats

import smgrid
from common import table

PIXELS, STEPS, PEER_PIXELS = 1024, 4384, 64
TURNS = 5  # the two take turns, so that a busy moment on the machine falls on both


def four(x, y):
    return {
        "mbd": pytesmo.bias(x, y),
        "rmse": pytesmo.rmsd(x, y),
        "ubrmse": pytesmo.ubrmsd(x, y),
        "pearson": pytesmo.pearson_r(x, y),
    }


def every(x, y):
    scores = four(x, y)
    mbd, rmse, sd, n = scores["mbd"], scores["rmse"], scores["ubrmse"], len(x)
    mad, mean, span = pytesmo.aad(x, y), y.mean(), max(x.max(), y.max()) - min(x.min(), y.min())
    ksi = stats.wasserstein_distance(x, y) / (1.63 / np.sqrt(n) * span)
    return scores | {
        "n": n,
        "mad": mad,
        "u95": 1.96 * np.hypot(sd, rmse),
        "ts": np.sqrt(n - 1) * abs(mbd) / sd,
        "spearman": pytesmo.spearman_r(x, y),
        "sbf": scores["pearson"] * x.std() / y.std(),
        "nse": pytesmo.nash_sutcliffe(y, x),
        "lce": 1 - mad / np.abs(y - mean).mean(),
        "wia": pytesmo.index_of_agreement(y, x),
        "ksi": ksi,
        "cpi": (ksi + rmse) / 2,
        "nrmse": rmse / mean,
        "pbias": 100 * mbd / mean,
    }


def compare(label, peer, estimate, reference):
    series = (array.transpose(..., "time").values[:PEER_PIXELS] for array in (estimate, reference))
    pairs = [
        (x[~np.isnan(y)].astype(float), y[~np.isnan(y)].astype(float))
        for x, y in zip(*series, strict=True)
    ]
    names = list(peer(*pairs[0]))
    smgrid.metrics(estimate, reference, indicators=names)  # compiles
    ours, theirs = [], []
    for _ in range(TURNS):
        start = time.process_time()
        scores = smgrid.metrics(estimate, reference, indicators=names)
        middle = time.process_time()
        expected = [peer(x, y) for x, y in pairs]
        ours.append((middle - start) / PIXELS * 1e6)
        theirs.append((time.process_time() - middle) / PEER_PIXELS * 1e6)
    gap = max(
        np.abs(scores[name].values[:PEER_PIXELS] - [row[name] for row in expected]).max()
        for name in names
    )
    own, other = np.median(ours), np.median(theirs)
    return label, f"{own:.1f}", f"{other:.0f}", f"{other / own:.1f}", f"{gap:.0e}"


def main():
    random = np.random.default_rng(0)
    truth = random.uniform(0.1, 0.4, (PIXELS, STEPS))
    estimate, reference = (
        xr.DataArray(np.float32(truth + random.normal(bias, 0.02, truth.shape)), dims=("p", "time"))
        for bias in (0.01, 0)
    )
    reference.values[random.random(truth.shape) < 0.1] = np.nan
    images = [a.T.copy(data=np.ascontiguousarray(a.values.T)) for a in (estimate, reference)]
    rows = [
        ("indicators", "smgrid, µs a pixel", "peers", "ratio", "largest difference"),
        compare("bias, RMSE, ubRMSE, R (target 10)", four, estimate, reference),
        compare("the same, stored time first", four, *images),
        compare("all 17 (target 3)", every, estimate, reference),
    ]
    table(f"Scores for {PIXELS} pixels x {STEPS} steps, beside pytesmo and SciPy", rows)


if __name__ == "__main__":
    main()
