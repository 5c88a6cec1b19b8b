"""How well downscaling does: on real SMAP over Iowa, coarsened, and in the simulated world."""

import runpy
import sys
import tempfile
from itertools import product
from pathlib import Path

import h5py
import numpy as np
import xarray as xr

import smgrid
from common import DATA, table
from smgrid.grids.grid import EASE
from smgrid.readers.formats.smap_l3 import _EXTRAS
from smgrid.synthetic.fine import simulated_pair

sys.path.append(str(Path(__file__).parents[1] / "recipes"))
RECIPE = runpy.run_path(str(Path(__file__).parents[1] / "recipes" / "mao_2019.py"))
IOWA, HISTORY_DAYS = DATA / "formats" / "smap-l3", 8


def single_channel():
    """Against NASA's own single-channel retrieval, at its recommended cells."""
    errors = []
    for path in sorted(IOWA.iterdir()):
        with h5py.File(path) as file:
            for group, end in (("AM", ""), ("PM", "_pm")):
                fields = file[f"Soil_Moisture_Retrieval_Data_{group}"]
                nasa = fields[f"soil_moisture_scav{end}"][()]
                good = (nasa > 0) & (fields[f"retrieval_qual_flag_scav{end}"][()] & 1 == 0)
                inputs = {
                    ours: ("cell", fields[name + end][()][good]) for ours, name in _EXTRAS.items()
                }
                errors.append(np.abs(smgrid.single_channel(xr.Dataset(inputs)).values - nasa[good]))
    errors = np.concatenate(errors)
    rows = [("cells", errors.size), ("no solution", np.isnan(errors).sum())]
    rows += [("median", f"{np.nanmedian(errors):.1e}"), ("largest", f"{np.nanmax(errors):.1e}")]
    table(
        "single_channel less soil_moisture_scav",
        [*rows, ("within 2e-4", f"{np.mean(errors < 2e-4):.2%}")],
    )


def iowa():
    """9 km from 27 km. Each day shows half of the columns, and the half moves east by a third."""
    with tempfile.TemporaryDirectory() as scratch:
        cube = smgrid.ingest(IOWA, f"{scratch}/cube", retrieval_inputs=True).load()
    cube = cube.isel(y=slice(42), x=slice(84), time=slice(None, None, 2))
    coarse = cube[["soil_moisture", "brightness_temperature"]].coarsen(y=3, x=3).mean()
    columns, days = (xr.DataArray(np.arange(cube.sizes[dim]), dims=dim) for dim in ("x", "time"))
    seen = (columns - 28 * days) % 84 < 42
    fine = cube[["soil_moisture", "brightness_temperature"]].assign(
        backscatter_vv=1 - cube.brightness_temperature / cube.surface_temperature,
        backscatter_vh=cube.vegetation_opacity,
    )
    fine = fine.where(seen).assign(
        cube[["clay_fraction", "roughness"]].mean("time"),
    )
    fine["porosity"] = cube.porosity
    truth = cube.soil_moisture.where(~seen & (days >= HISTORY_DAYS))
    rows = [("method", "values", "modelled", "R", "ubRMSE", "daily R, median", "R within cells")]
    repeated = smgrid.downscale(coarse, fine, "repeat").soil_moisture
    for keep, method in product((False, True), RECIPE["METHODS"]):
        result = smgrid.downscale(coarse, fine, method, history_days=HISTORY_DAYS, keep_mean=keep)
        found, dims = result.soil_moisture, ["y", "x", "time"]
        pooled, daily = smgrid.metrics(found, truth, dims), smgrid.metrics(found, truth, dims[:2])
        within = smgrid.metrics(found - repeated, truth - repeated, dims).pearson
        share = ((result.flag & 2) > 0).where(truth.notnull()).mean()
        scores = (
            pooled.pearson,
            pooled.ubrmse,
            daily.pearson.where(daily.n > 100).median(),
            within,
        )
        rows.append(
            (
                method + ", mean kept" * keep,
                pooled.n.item(),
                f"{share.item():.0%}",
                *(f"{s.item():.4f}" for s in scores),
            )
        )
    table("Iowa, real: the hidden 9 km values of the last eight mornings", rows)


def simulated(keep_mean):
    grid = EASE["9km"].window(range(270, 290), range(880, 920))
    pair = simulated_pair(grid, "2020-05-01", 100)
    result = RECIPE["experiments"](*pair, 8, 30, keep_mean=keep_mean)
    trials = result[["experiment", "case", "method", "pearson", "ubrmse"]].reset_coords(drop=True)
    medians = trials.to_dataframe().groupby(["experiment", "case", "method"], sort=False).median()
    rows = [
        (*case, *(f"{r:.3f} ({error:.4f})" for r, error in own.to_numpy()))
        for case, own in medians.groupby(level=[0, 1], sort=False)
    ]
    table(
        f"Simulated, 60 x 120 cells, {keep_mean=}: median R (ubRMSE) of 8 days",
        [("", "", *RECIPE["METHODS"]), *rows],
    )


if __name__ == "__main__":
    single_channel()
    iowa()
    simulated(keep_mean=False)
    simulated(keep_mean=True)
