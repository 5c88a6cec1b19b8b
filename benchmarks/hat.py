"""The three-cornered hat for one pixel, on one core, beside SciPy's SLSQP.

Simulated products with errors that are partly shared, so that the constraint often binds. Both
times include the covariance. ``metrics.py`` times the other fourteen indicators.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr

import smgrid
from common import table, timed

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from reference import hat_by_slsqp, off_diagonal_squares

PIXELS, DAYS, PEERS = 1000, 1096, 100


def simulate(count):
    random = np.random.default_rng(count)
    mixing = np.eye(count) + 0.3 * random.normal(size=(PIXELS, count, count))
    errors = mixing @ random.normal(size=(PIXELS, count, DAYS))
    errors *= random.uniform(0.005, 0.05, (PIXELS, count, 1))
    return np.float32(random.normal(0.25, 0.06, (PIXELS, 1, DAYS)) + errors)


def compare(count):
    products = xr.DataArray(simulate(count), dims=("location", "product", "time"))
    found, sample = smgrid.three_cornered_hat(products), products.values[:PEERS].astype(float)
    ours = min(timed(smgrid.three_cornered_hat, products) for _ in range(3)) / PIXELS
    theirs = []
    peers = timed(lambda: theirs.extend(map(hat_by_slsqp, sample))) / PEERS
    excess = [
        off_diagonal_squares(values, own**2)[0] - off_diagonal_squares(values, other)[0]
        for values, own, other in zip(sample, found.error_std.values, theirs, strict=False)
    ]
    relative = np.max(excess / np.square(theirs).sum(axis=1))
    times = (f"{peers * 1e6:.0f}", f"{ours * 1e6:.1f}", f"{peers / ours:.0f}")
    return (count, *times, f"{(found.status == 1).mean().item():.0%}", f"{relative:.0e}")


if __name__ == "__main__":
    header = ("products", "SLSQP, µs", "smgrid", "ratio", "constrained", "worst excess objective")
    table(f"The hat on {DAYS:,} days, one core", [header, *map(compare, (3, 5, 10))])
