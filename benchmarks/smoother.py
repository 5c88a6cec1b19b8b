"""The smoother's fit and run for one pixel, on one core, beside SciPy's L-BFGS-B.

Real pixels, repeated to 4,384 steps. The peer minimises the same posterior, written here in
scalar numba, from the same start; it is timed on the fit alone. Then the skill on real pixels.
"""

import time

import numba
import numpy as np
from scipy.optimize import minimize

import smgrid
from common import DATA, packed_instructions, real_pixels, table, timed
from smgrid.methods.gapfill.smoother import PRIORS, calendar_of, prior_centres
from smgrid_kernels.smoother_fit import score_lanes
from smgrid_kernels.two_stores import COLUMNS, record_tape

DT, TURNS, SEEDS = 0.5, 5, 10
METHODS = ["linear", "pqf", "smoother"]
SPREADS = np.array([prior.spread for prior in PRIORS.values()])
LOGARITHMIC = np.array([prior.logarithmic for prior in PRIORS.values()])


@numba.njit(fastmath={"contract"}, error_model="numpy")
def cost(x, centres, series, tape):
    p = np.where(LOGARITHMIC, centres * np.exp(SPREADS * x), centres + SPREADS * x)
    depth, residual, top, fast, recharge, slow, on_cos, on_sin, on_wetting, on_rain = p[:10]
    rain_bias, frost_bias, warming_bias, pass_bias = p[10:14]
    q_state, q_wetting, q_drying, q_shower, r_dry, r_wet, r_rain, r_frost = p[14:] ** 2
    span, share = max(top - residual, 0.005), recharge * DT / (1 + recharge * DT)
    per_mm, s = 1 / (depth * span), residual + 0.4 * span
    b, var_s, cov, var_b = s, 0.1 * span**2, 0.05 * span**2, 0.05 * span**2
    total = x @ x
    for t in range(series.size):
        rain, doubt, raining = tape[t, 0], tape[t, 1], tape[t, 2]
        season = on_cos * tape[t, 3] + on_sin * tape[t, 4]
        unfilled = 1 / (1 + rain * per_mm * (1 + season * on_wetting / 8) ** 8)
        demand = DT * (1 + (season + on_rain * raining) / 8) ** 8
        kept, slow_kept = 1 / (1 + fast * demand), 1 / (1 + slow * demand)
        wetting = (residual + span - s) * (1 - unfilled)
        excess = s + wetting - b
        s, b = b + kept * excess, residual + slow_kept * (b + share * excess - residual)
        ss, sb = kept * unfilled, 1 - kept
        bs, bb = slow_kept * share * unfilled, slow_kept * (1 - share)
        noise = DT * (q_state + q_drying * excess**2 + q_shower * raining)
        noise += (q_wetting + doubt) * (wetting * kept) ** 2
        var_s, cov, var_b = (
            ss * ss * var_s + 2 * ss * sb * cov + sb * sb * var_b + noise,
            ss * bs * var_s + (ss * bb + sb * bs) * cov + sb * bb * var_b,
            bs * bs * var_s + 2 * bs * bb * cov + bb * bb * var_b,
        )
        if not np.isnan(series[t]):
            frost, water = tape[t, 5], s - residual
            bias = rain_bias * raining + frost_bias * frost * water
            miss = series[t] - s - bias - warming_bias * tape[t, 6] - pass_bias * tape[t, 7]
            noise = r_dry + r_wet * water**2 + r_rain * raining**2 + r_frost * frost**2
            weight = 1 / (var_s + noise)
            total += miss * miss * weight - np.log(weight)
            s, b = s + var_s * weight * miss, b + cov * weight * miss
            var_s, cov, var_b = (
                var_s * noise * weight,
                cov * noise * weight,
                var_b - cov**2 * weight,
            )
    return total / 2


def peer_arguments(pixel):
    series, rain, temperature = (
        pixel[name].values for name in ("soil_moisture", "precipitation", "air_temperature")
    )
    tape = np.empty((series.size, COLUMNS), np.float32)
    record_tape(series, rain, temperature, calendar_of(pixel), DT, tape)
    return prior_centres(series[None])[0], series, tape


def speed():
    cube = real_pixels("smoother")
    count, fit = cube.sizes["location"], smgrid.gapfill(cube, "smoother")
    arguments = [peer_arguments(cube.isel(location=i)) for i in range(count)]
    found = fit[list(PRIORS)].to_dataarray().values.T.astype(float)
    costs = []
    for values, args in zip(found, arguments, strict=True):
        x = values - args[0]
        x[LOGARITHMIC] = np.log(values[LOGARITHMIC] / args[0][LOGARITHMIC])
        costs.append(cost(x / SPREADS, *args))

    ours, peers, excess = 0.0, 0.0, np.array(costs)
    for turn in range(TURNS):
        ours += timed(smgrid.gapfill, cube, "smoother") / count / TURNS
        start = time.perf_counter()
        for i in range(turn, count, TURNS):
            excess[i] -= minimize(cost, np.zeros(len(PRIORS)), arguments[i], "L-BFGS-B").fun
        peers += (time.perf_counter() - start) / count
    table(
        f"Smoother: {count} real pixels of {cube.sizes['time']:,} steps, one core",
        [
            ("L-BFGS-B", f"{peers * 1e3:.1f} ms"),
            ("smgrid.gapfill, smoother", f"{ours * 1e3:.2f} ms"),
            ("times as fast", f"{peers / ours:.0f}"),
            ("-log posterior over the peer's: median", f"{np.median(excess):.2f}"),
            ("95th percentile", f"{np.percentile(excess, 95):.2f}"),
            ("inner loop", packed_instructions(score_lanes)),
        ],
    )


def skill():
    cube = smgrid.open_cube(DATA / "conus" / "smap_nldas.nc").load()
    rows = [("", "hidden", "pqf", "smoother", "on held-out pixels", "90% interval covers")]
    # The model's form and priors were chosen on every other one of the pixels that vary.
    held_out = np.flatnonzero(cube.soil_moisture.std("time") > 1e-4)[1::2]
    for name, given in (("", cube), ("no temperature", cube.drop_vars("air_temperature"))):
        for pattern in ("random", "blocks"):
            figures = []
            for seed in range(SEEDS):
                scores = smgrid.crossvalidate(given, METHODS, pattern, seed=seed)
                rmse = scores.rmse.where(scores.rmse.notnull().all("method")).values
                pqf, ours = rmse[1:] / rmse[0]
                smoother = scores.sel({"method": "smoother"})
                covered = (smoother.coverage * smoother.n).sum() / smoother.n.sum()
                figures.append([*map(np.nanmedian, (pqf, ours, ours[held_out])), covered])
            rows.append((name, pattern, *(f"{x:.3f}" for x in np.mean(figures, axis=0))))
    table(f"Median RMSE on hidden retrievals over linear's, as the mean of {SEEDS} seeds", rows)


if __name__ == "__main__":
    speed()
    skill()
