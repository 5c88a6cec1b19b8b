"""SM2RAIN's calibration for one pixel, on one core, beside SciPy's L-BFGS-B around NumPy.

Real pixels, filled to days by straight lines and repeated to six years. Then their skill in a
second year, when calibrated on the first.
"""

import time

import numpy as np
import xarray as xr
from scipy.optimize import minimize

import smgrid
from common import DATA, packed_instructions, table, timed
from smgrid import sm2rain
from smgrid_kernels.sm2rain_fit import drainage

DAYS, TURNS = 2192, 5
START, BOUNDS = [80, 10, 2], [(1, 800), (0, 2000), (1, 50)]


def objective(x, before, after, rain):
    z, a, b = x
    estimate = (z * (after - before) + a * (after**b + before**b) / 2) * (after - before > 1e-4)
    return np.sqrt(np.mean((estimate - rain) ** 2))


def peer_arguments(moisture, rain):
    s = (moisture - np.nanmin(moisture)) / (np.nanmax(moisture) - np.nanmin(moisture))
    known = ~np.isnan(s[1:] + s[:-1] + rain[1:])
    return s[:-1][known], s[1:][known], rain[1:][known]


def speed(real):
    days = sm2rain.daily(real, "linear")[["soil_moisture", "precipitation"]]
    cube = days.isel(time=np.arange(DAYS) % days.sizes["time"])
    cube["time"] = xr.date_range("2015-04-01", periods=DAYS)
    cube = cube.isel(location=(sm2rain.calibrate(cube).status == 0).values)
    count = cube.sizes["location"]
    series = (cube[name].values.astype(float) for name in ("soil_moisture", "precipitation"))
    arguments = [peer_arguments(*pixel) for pixel in zip(*series, strict=True)]
    block = cube.isel(location=np.arange(5 * count) % count)  # about the size of a chunk
    block = block.map(lambda array: array.copy(data=np.ascontiguousarray(array)), keep_attrs=True)

    ours, peers, best = 0.0, 0.0, np.empty(count)
    for turn in range(TURNS):
        ours += timed(sm2rain.calibrate, block) / (5 * count) / TURNS
        start = time.perf_counter()
        for i in range(turn, count, TURNS):
            best[i] = minimize(objective, START, arguments[i], "L-BFGS-B", bounds=BOUNDS).fun
        peers += (time.perf_counter() - start) / count
    found = sm2rain.calibrate(cube)[["z", "a", "b"]].to_dataarray().values.T
    ratio = np.array([objective(x, *args) for x, args in zip(found, arguments, strict=True)]) / best
    table(
        f"SM2RAIN: {count} real pixels of {DAYS:,} days, one core",
        [
            ("L-BFGS-B", f"{peers * 1e3:.1f} ms"),
            ("smgrid.sm2rain.calibrate", f"{ours * 1e3:.3f} ms"),
            ("times as fast", f"{peers / ours:.0f}"),
            ("RMSE equal (to 1e-8) or lower at", f"{np.mean(ratio <= 1 + 1e-8):.1%}"),
            ("worst RMSE over the peer's", f"{ratio.max():.9f}"),
            ("inner loop", packed_instructions(drainage)),
        ],
    )


def skill(real):
    rows = [("fill", "filter", "days", "pixels", "R, first year", "R", "RMSE", "PBIAS")]
    for method in ("dct", "linear"):
        days = sm2rain.daily(real, method)
        for window in (1, 3):
            for kind in (None, "constant", "variable"):
                fit = sm2rain.calibrate(days, window, filter=kind, until="2016-03-31")
                names = ("pearson", "holdout_pearson", "holdout_rmse", "holdout_pbias")
                medians = (f"{fit[name].median().item():.2f}" for name in names)
                rows.append((method, kind, window, fit.holdout_rmse.count().item(), *medians))
    table("Medians in the second year, after calibration on the first", rows)


if __name__ == "__main__":
    pixels = smgrid.open_cube(DATA / "conus" / "smap_nldas.nc").load()
    speed(pixels)
    skill(pixels)
