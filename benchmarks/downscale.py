"""Downscaling one day of a simulated state, beside a plain scikit-learn script, and of ten.

The script builds the same features with xarray and trains the same two forests on all its rows.
Each case runs in a process of its own, on one core, so that its peak memory is its own.
"""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import dask
import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import clone

import smgrid
from common import peak_gb, table, timed
from smgrid.grids.grid import EASE
from smgrid.methods.downscale.models import regressor_named
from smgrid.synthetic.fine import simulated_pair

SIDE, DAYS = 64, 62  # 576 km, about Arizona
FOREST = regressor_named("forest")


def write_cubes(folder):
    """The state, and ten of it side by side."""
    grid = EASE["9km"].window(range(300, 300 + SIDE), range(800, 800 + SIDE))
    for name, cube in zip(
        ("coarse", "fine"), simulated_pair(grid, "2020-05-01", DAYS), strict=True
    ):
        smgrid.write(cube, f"{folder}/{name}-1")
        width = cube.sizes["x"] * np.diff(cube.x).mean()
        copies = [cube.chunk().assign_coords(x=cube.x + i * width) for i in range(10)]
        smgrid.write(xr.concat(copies, "x").chunk(x=64, y=64), f"{folder}/{name}-10")


def ours(coarse, fine, method="two-layer"):
    day = str(coarse.time.values[-1])[:10]
    with dask.config.set(scheduler="synchronous"):
        return smgrid.downscale(coarse, fine, method, start=day, end=day, score=False).compute()


def plain(coarse, fine):
    coarse, fine, parents = coarse.load(), fine.load(), np.arange(3 * SIDE) // 3

    def spread(values):
        return values.isel(y=parents, x=parents).values

    def rows(day):
        columns = {
            name: fine[name].values for name in ("elevation", "clay", "leaf_area", "land_cover")
        }
        columns["lat"], columns["lon"] = np.meshgrid(fine.lat, fine.lon, indexing="ij")
        recent = fine.land_surface_temperature[..., day - 14 : day + 1]
        columns["lst"] = recent.isel(time=(recent.notnull() * np.arange(15)).argmax("time")).values
        columns |= {f"rain{lag}": spread(coarse.precipitation[..., day - lag]) for lag in range(3)}
        for name in ("backscatter_vv", "backscatter_vh"):
            past = fine[name][..., day - 30 : day]
            mean, parent = (
                past.mean("time").values,
                spread(past.coarsen(y=3, x=3).mean().mean("time")),
            )
            columns |= {f"r{name}": mean, f"rs{name}": past.std("time").values}
            columns |= {f"rc{name}": parent, f"rd{name}": mean - parent}
        columns |= {"sm": fine.soil_moisture[..., day].values}
        columns |= {"tb": fine.brightness_temperature[..., day].values}
        columns["tb9"] = spread(coarse.brightness_temperature[..., day])
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()})

    today = rows(DAYS - 1)
    gap, parts = today.sm.isna(), [today.dropna(subset="sm")]
    wanted = today[gap]
    for day in range(DAYS - 2, DAYS - 32, -1):
        if (cover := gap & np.isfinite(fine.soil_moisture.values[..., day].ravel())).any():
            parts.append(rows(day)[cover])
            gap &= ~cover
    train = pd.concat(parts)
    first = [name for name in train if name not in ("sm", "tb", "tb9")]
    second = [name for name in first if not name.startswith("r") or "rain" in name] + ["tb"]
    warmer = clone(FOREST).fit(train[first], train.tb - train.tb9).predict(wanted[first])
    return (
        clone(FOREST)
        .fit(train[second], train.sm)
        .predict(wanted.assign(tb=wanted.tb9 + warmer)[second])
    )


def whole_record(folder, days):
    """The peak memory of writing ``smooth`` for a record of so many days."""
    cubes = [smgrid.open_cube(f"{folder}/{name}-{days}-days") for name in ("coarse", "fine")]
    seconds = timed(smgrid.write, smgrid.downscale(*cubes, "smooth"), f"{folder}/out-{days}")
    return f"{days:,}", f"{seconds:.1f}", f"{peak_gb():.2f}"


def write_record(folder, days):
    for name in ("coarse", "fine"):
        cube = smgrid.open_cube(f"{folder}/{name}-1")[["soil_moisture"]].load().drop_encoding()
        cube = cube.isel(time=np.arange(days) % DAYS)
        cube["time"] = xr.date_range("2020-05-01 12:00", periods=days)
        smgrid.write(cube, f"{folder}/{name}-{days}-days")


def measure(function, folder, states):
    cubes = [smgrid.open_cube(f"{folder}/{name}-{states}") for name in ("coarse", "fine")]
    return timed(function, *cubes), peak_gb()


def alone(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


if __name__ == "__main__":
    cases = {
        "plain script": (plain, 1),
        "smgrid": (ours, 1),
        "smgrid, residual": (partial(ours, method="residual"), 1),
        "smgrid, ten times the area": (ours, 10),
    }
    with tempfile.TemporaryDirectory() as scratch:
        alone(write_cubes, scratch)
        found = {name: alone(measure, f, scratch, states) for name, (f, states) in cases.items()}
        lengths = [("days", "s", "peak GB")]
        for days in (1000, 4000):
            alone(write_record, scratch, days)
            lengths.append(alone(whole_record, scratch, days))
    table("A whole record of 192 x 192 cells by smooth, from store to store", lengths)
    rows = [
        (name, f"{s:.1f}", f"{s / found['plain script'][0]:.2f}", f"{gb:.2f}")
        for name, (s, gb) in found.items()
    ]
    table(
        "Two layers, one day, 192 x 192 cells", [("", "s", "over the script's", "peak GB"), *rows]
    )
