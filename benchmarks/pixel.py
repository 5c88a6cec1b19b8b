"""The whole job for one pixel, on one core, beside SciPy's differential evolution.

Real pixels, repeated to 4,384 steps. The peer is timed on its search alone: it is handed its
dry-downs and quantile lines. Set NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES= to see AVX2.
"""

import time

import numba
import numpy as np
from scipy.optimize import differential_evolution

import smgrid
from common import STEPS, packed_instructions, real_pixels, table, timed
from smgrid_kernels.dry_downs import collect_limbs, mark_dry_downs
from smgrid_kernels.quantile import quantile_lines
from smgrid_kernels.search import score_lanes

DT, FLOOR = 0.5, 0.02
BETAS = np.arange(1, 20) / 20
TURNS = 5  # the two take turns, so that a busy moment on the machine falls on both


@numba.njit
def objective(x, moisture, rain, marks, first, p1, p2, phi, at_p1, at_p2):
    per_mm, alpha, row = 1 / x[0], x[1], min(max(round(x[2] * 20) - 1, 0), 18)
    low, high = at_p1[row], at_p2[row]
    slope_a, slope_b = low / max(p1 - FLOOR, 1e-9), (high - low) / (p2 - p1)
    state, squares, count = moisture[first], 0.0, 1
    for t in range(first + 1, moisture.size):
        if state > phi:
            state = phi
        else:
            if state < p1:
                loss = slope_a * max(state - FLOOR, 0.0)
            elif state <= p2:
                loss = low + slope_b * (state - p1)
            else:
                loss = high + alpha * (state - p2)
            state = max(state + rain[t] * per_mm - DT * loss, FLOOR)
        if not np.isnan(moisture[t]):
            if marks[t]:
                state = moisture[t]
            squares += (state - moisture[t]) ** 2
            count += 1
    return np.sqrt(squares / count)


def peer_arguments(pixel):
    moisture, rain = pixel.soil_moisture.values[None], pixel.precipitation.values[None]
    marks, x, y = np.zeros(moisture.shape, np.uint8), np.empty(STEPS), np.empty(STEPS)
    mark_dry_downs(moisture.copy(), rain.copy(), 14, 0.1, 3, marks)
    count, p1, p2 = collect_limbs(moisture[0].copy(), marks[0], DT, x, y)
    lines = np.empty((19, 2))
    quantile_lines(x[:count], y[:count], BETAS, lines)
    ends = [np.maximum(lines[:, 0] + lines[:, 1] * p, 0) for p in (p1, p2)]
    phi = float(np.fmax(pixel.porosity, np.nanmax(moisture)))
    first = int(np.argmax(~np.isnan(moisture[0])))
    return moisture[0].astype(float), rain[0].astype(float), marks[0], first, p1, p2, phi, *ends


def main():
    cube = real_pixels("pqf")
    count = cube.sizes["location"]
    arguments = [peer_arguments(cube.isel(location=i)) for i in range(count)]
    objective(np.array([100, 1, 0.5]), *arguments[0])

    block = cube.isel(location=np.arange(5 * count) % count)  # about the size of a chunk
    ours, peers, best = 0.0, 0.0, np.empty(count)
    bounds = [(20, 1000), (0, 1 / DT), (0.025, 0.975)]
    for turn in range(TURNS):
        ours += timed(smgrid.gapfill, block, "pqf") / (5 * count) / TURNS
        start = time.perf_counter()
        for i in range(turn, count, TURNS):
            best[i] = differential_evolution(
                objective, bounds, arguments[i], polish=False, rng=i
            ).fun
        peers += (time.perf_counter() - start) / count

    fit = smgrid.gapfill(cube, "pqf")
    found = np.column_stack([fit.delta_z, fit.alpha, fit.beta]).astype(float)
    ratio = np.array([objective(x, *args) for x, args in zip(found, arguments, strict=True)]) / best
    table(
        f"One pixel: {count} real pixels of {STEPS:,} steps, one core",
        [
            ("differential evolution", f"{peers * 1e3:.1f} ms"),
            ("smgrid.gapfill, pqf", f"{ours * 1e3:.3f} ms"),
            ("times as fast", f"{peers / ours:.0f}"),
            ("RMSE over the peer's: median", f"{np.median(ratio):.4f}"),
            ("95th percentile", f"{np.percentile(ratio, 95):.4f}"),
            ("worst", f"{ratio.max():.4f}"),
            ("inner loop", packed_instructions(score_lanes)),
        ],
    )


if __name__ == "__main__":
    main()
