"""``dct`` on one core, beside pytesmo's ``dctpls``, with a fifth of the retrievals hidden.

The peer runs twice: at smgrid's smoothing, and as it comes, choosing its own with robust weights.
"""

import tempfile
import time
import warnings

import dask
import numpy as np
from pytesmo.interpolate.dctpls import smoothn

import smgrid
from common import DATA, simulated_land, table

SMOOTHING = 1e-6


def fills(cube):
    values = cube["soil_moisture"].values.astype(float)
    yield (
        "smgrid",
        lambda: smgrid.gapfill(cube, "dct", dct_smoothing=SMOOTHING).soil_moisture.values,
    )
    yield "dctpls, same smoothing", lambda: smoothn(values, SMOOTHING, isrobust=False)[0]
    yield "dctpls, its defaults", lambda: smoothn(values)[0]
    yield "straight lines", lambda: smgrid.gapfill(cube, "linear").soil_moisture.values


def compare(name, cube):
    truth = cube["soil_moisture"].values
    hidden = np.isfinite(truth) & (np.random.default_rng(0).random(truth.shape) < 0.2)
    rest = cube.assign(soil_moisture=cube["soil_moisture"].where(~hidden))
    smgrid.gapfill(rest.isel(time=slice(16)), "dct")  # compiles
    results = {}
    for label, fill in fills(rest):
        start = time.process_time()
        results[label] = fill()[hidden] - truth[hidden], time.process_time() - start
    shared = np.isfinite([errors for errors, _ in results.values()]).all(axis=0)
    rows = [("", "seconds", "over smgrid's", "RMSE")]
    for label, (errors, seconds) in results.items():
        ratio, rmse = seconds / results["smgrid"][1], np.sqrt(np.mean(errors[shared] ** 2))
        rows.append((label, f"{seconds:.2f}", f"{ratio:.1f}", f"{rmse:.4f}"))
    table(f"{name}, {' x '.join(map(str, truth.shape))}", rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        iowa = smgrid.ingest(DATA / "formats" / "smap-l3", f"{scratch}/cube").load()
    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings(action="ignore"):
        compare("Real SMAP over Iowa", iowa)
        compare("Simulated", simulated_land(64, 64, 732))
