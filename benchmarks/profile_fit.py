"""Fit the profile model's constants on 64 SCAN stations, and cross-validate them by station.

Each station is used five ways: with its 5 cm probe, with the model alone, and with a satellite
simulated from the probe, under true, spoilt and unrelated rain. The stations beside SMAP
pixels play no part. It prints the constants for smgrid/methods/profile/model.py.
"""

import warnings

import numpy as np
import xarray as xr
from scipy.optimize import least_squares
from scipy.signal import lfilter

import smgrid
from common import SMALL, table
from profile_stations import FEWEST_PAIRS, probes, scores, spoilt
from smgrid.cube.schema import step_days
from smgrid.methods.profile import model

FOLDS, EVERY = 4, 3  # days are so alike that one in three will do
# Round values that are plausible for a loam. The fit starts here, and is drawn back here.
PRIOR = model.Constants(
    capacity=(50, 60, 150),
    drainage=(0.2, 0.1, 0.03),
    evaporation=(1.0, 0.5, 0.5),
    driest=(0.05, 0.1, 0.15),
    span=(0.3, 0.25, 0.2),
    level=0.7,
    stretch=(0.7, 0.5),
    damping=(0.2, 0.2),
    at_once=(0.5, 0.2),
    gain=(0.5, 0.3),
    delay=(2, 3, 10),
    odds=1.0,
    agreement=0.25,
)
IMPORTANCE = (1, 0.5, 0.8, 0.6, 0.3)  # of each way in which a station is used
PULL = 0.25  # a constant that is e times its prior costs as much as 0.03 of R in one series
SPREAD, LEVEL = 0.05, 0.3  # m3 m-3 of ubRMSE and of bias that cost as much as 0.5 of R


def constants_at(x):
    factors = iter(np.exp(x))
    scaled = [np.multiply(each, [next(factors) for _ in np.ravel(each)]) for each in PRIOR]
    return model.Constants(*(tuple(each) if each.size > 1 else each[0] for each in scaled))


def as_satellite(cube, seed=0):
    """On 12 h slots, with retrievals on 40% of days that have SMAP's usual R of 0.6 to 0.7."""
    rng, probe = np.random.default_rng(seed), cube.soil_moisture.values
    slow = lfilter([np.sqrt(1 - 0.97**2)], [1, -0.97], rng.normal(size=probe.shape))
    each = (len(probe), 1)
    season = np.sin(2 * np.pi * (np.arange(probe.shape[1]) / 365.25 + rng.uniform(size=each)))
    slow = (0.025 * slow + 0.03 * season) * rng.lognormal(0, 0.4, each) + rng.normal(0, 0.05, each)
    # The satellite sees a thinner layer than the probe, which wets and dries sooner.
    skin = lfilter([1], [1, -0.6], np.tanh(np.nan_to_num(cube.precipitation.values) / 10))
    noise = rng.normal(size=probe.shape) * 0.013 * rng.lognormal(0, 0.4, each)
    mean = np.nanmean(probe, 1, keepdims=True)
    seen = mean + 0.6 * (probe - mean) + slow + 0.04 * (skin - skin.mean()) + noise
    seen[(rng.uniform(size=probe.shape) > 0.4) | (cube.air_temperature.values < 273.15)] = np.nan
    halves = cube.isel(time=np.repeat(np.arange(probe.shape[1]), 2))
    halves["time"] = xr.date_range("2015-01-01 12:00", periods=halves.sizes["time"], freq="12h")
    halves.precipitation.values /= 2
    halves.soil_moisture.values[:, ::2] = seen.clip(0.02, 0.6)  # a day's mean stands for its noon
    halves.soil_moisture.values[:, 1::2] = np.nan
    return halves


def inputs_of(cube):
    """What ``model.estimate`` takes. The smoother has no pooled constant, so it runs once."""
    surface, step = smgrid.gapfill(cube, "smoother"), step_days(cube)
    series = (cube.soil_moisture, surface.soil_moisture_smoothed, cube.precipitation)
    arrays = [each.values.astype(np.float32) for each in (*series, cube.air_temperature, cube.lat)]
    is_probe = surface.probe_depth.values
    days = model.days_of_year(cube.time.values[0], cube.sizes["time"], step)
    porosity = np.full(len(is_probe), np.nan, np.float32)
    pixels = model.Pixels(*arrays, porosity, ~np.isnan(is_probe), surface.flag.values)
    return pixels, days, step


def estimate(inputs, constants, stations):
    """The layers, at each day's first slot."""
    pixels, days, step = inputs
    pixels = model.Pixels(*(each[stations] for each in pixels))
    wanted = ~np.isnan(pixels.rain).all(1)
    return model.estimate(pixels, wanted, None, days, step, constants)[0][..., :: round(1 / step)]


def misfits(x, cases, truth, stations):
    """Their squares add up to 2 (1 - R), and the scaled squares of ubRMSE and bias."""
    parts, true = [PULL * x], truth[:, stations, ::EVERY]
    for inputs, weight in cases:
        ours = estimate(inputs, constants_at(x), stations)[..., ::EVERY].astype(float)
        both = ~np.isnan(ours + true)
        both &= both.sum(-1, keepdims=True) >= FEWEST_PAIRS / EVERY
        count = np.maximum(both.sum(-1, keepdims=True), 1)
        pair = np.where(both, [ours, true], 0)
        means = pair.sum(-1, keepdims=True) / count
        pair = (pair - means) * both / np.sqrt(count)
        spreads = np.sqrt((pair**2).sum(-1, keepdims=True)) + 1e-6
        errors = (
            (pair[0] / spreads[0] - pair[1] / spreads[1])[both],
            (pair[0] - pair[1])[both] / SPREAD,
        )
        parts += [weight * each.ravel() for each in (*errors, (means[0] - means[1]) / LEVEL)]
    return np.concatenate(parts)


def fit(cases, truth, stations):
    start, given = np.zeros(sum(map(np.size, PRIOR))), (cases, truth, stations)
    found = least_squares(
        lambda x: misfits(x - 1, *given),
        start + 1,
        diff_step=0.003,
        ftol=1e-3,
        max_nfev=8,
        method="trf",
        tr_solver="lsmr",
    )
    return constants_at(found.x - 1)


def prepared():
    cube, truth = probes()
    satellite = as_satellite(cube)
    alone = satellite.assign(soil_moisture=satellite.soil_moisture * np.nan)
    cubes = {"probe": cube, "model alone": alone, "satellite": satellite}
    cubes["satellite, spoilt rain"] = spoilt(satellite, 0)
    cubes["satellite, unrelated rain"] = satellite.assign(
        precipitation=satellite.precipitation.roll(time=2 * 365)
    )
    with warnings.catch_warnings(action="ignore"):  # that the model alone has no retrievals
        return {name: inputs_of(each) for name, each in cubes.items()}, truth


def main():
    inputs, truth = prepared()
    cases, stations = list(zip(inputs.values(), IMPORTANCE, strict=True)), np.arange(64)
    constants = fit(cases, truth, stations)
    for name, value in constants._asdict().items():
        print(f"{name}={np.array(value).round(3).tolist()},".replace("[", "(").replace("]", ")"))
    folds = [] if SMALL else [stations % FOLDS == fold for fold in range(FOLDS)]
    fits = [fit(cases, truth, ~held) for held in folds]
    rows = [("", "constants", "R to 5, 30, 100 cm", "ubRMSE", "bias")]
    for name, given in inputs.items():
        sets = {"prior": PRIOR, "fitted on all": constants}
        layers = {key: estimate(given, each, stations) for key, each in sets.items()}
        for held, each in zip(folds, fits, strict=True):
            crossed = layers.setdefault("cross-validated", np.empty(truth.shape))
            crossed[:, held] = estimate(given, each, held)
        for key, each in layers.items():
            means = np.nanmean(scores(each, truth), -1)
            rows.append((name, key, *(" ".join(f"{x:.3f}" for x in row) for row in means)))
    table("Means over 64 SCAN stations; the satellite is simulated", rows)


if __name__ == "__main__":
    main()
