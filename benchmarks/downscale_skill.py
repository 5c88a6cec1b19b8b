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
METHODS = RECIPE["METHODS"]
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


def striped(cube, factor, along="x"):
    """A coarse cube; a fine one of which each day shows a half, which moves on by a third; and
    the hidden values after the first days."""
    rows, columns = (size // factor * factor for size in cube.soil_moisture.shape[:2])
    cube = cube.isel(y=slice(rows), x=slice(columns))
    cells, days = (xr.DataArray(np.arange(cube.sizes[dim]), dims=dim) for dim in (along, "time"))
    seen = (cells - cells.size // 3 * days) % cells.size < cells.size // 2
    truth = cube.soil_moisture.where(~seen & (days >= min(HISTORY_DAYS, days.size // 2)))
    return cube.coarsen(y=factor, x=factor).mean(), cube.where(seen), truth


def ubrmse(coarse, fine, truth, method):
    options = {"history_days": HISTORY_DAYS, "every_slot": True, "score": False}
    found = smgrid.downscale(coarse, fine, method, **options).soil_moisture
    return f"{(found - truth).std().item():.4f}"


def iowa():
    """Reflectivity stands in for the radar's VV, and the vegetation's opacity for VH."""
    with tempfile.TemporaryDirectory() as scratch:
        whole = smgrid.ingest(IOWA, f"{scratch}/cube", retrieval_inputs=True).load()
    whole, random = whole.isel(y=slice(42), x=slice(84)), np.random.default_rng(0)
    cases = {"mornings": (0, "x"), "evenings": (1, "x"), "mornings, swaths by row": (0, "y")}
    rows = [("", "from", *METHODS, "residual, noise as predictors")]
    for (name, (first, along)), factor in product(cases.items(), (3, 6)):
        cube = whole.isel(time=slice(first, None, 2))
        scene = cube[["soil_moisture", "brightness_temperature"]].assign(
            backscatter_vv=1 - cube.brightness_temperature / cube.surface_temperature,
            backscatter_vh=cube.vegetation_opacity,
        )
        coarse, fine, truth = striped(scene, factor, along)
        coarse = coarse[["soil_moisture", "brightness_temperature"]]
        fine = fine.assign(cube[["clay_fraction", "roughness"]].mean("time"))
        fine["porosity"] = cube.porosity
        others = fine.drop_vars("soil_moisture")
        noise = others.map(lambda each: each * 0 + 1 + random.random(each.shape))
        errors = [ubrmse(coarse, fine, truth, method) for method in METHODS]
        errors.append(ubrmse(coarse[["soil_moisture"]], fine.assign(noise), truth, "residual"))
        rows.append((name, f"{9 * factor} km", *errors))
    table("Iowa, real SMAP: ubRMSE of the hidden 9 km values of the last eight days", rows)


def level_4():
    """One map of SMAP L4, with its western half as the scene and no history."""
    (path,) = (DATA / "formats-more" / "smap-l4").iterdir()
    field = smgrid.read(path)[["soil_moisture"]].load()
    field = field.reindex(
        time=[field.time.values[0], field.time.values[0] + np.timedelta64(1, "D")]
    )
    rows = [("from", *(methods := ("repeat", "smooth", "one-layer", "residual")))]
    for factor in (3, 6):
        coarse, fine, _ = striped(field, factor)
        truth = field.soil_moisture.where(fine.soil_moisture.isnull())
        rows.append((f"{9 * factor} km", *(ubrmse(coarse, fine, truth, m) for m in methods)))
    table("SMAP L4, real: ubRMSE of the hidden 9 km values", rows)


def simulated(by_radar):
    grid = EASE["9km"].window(range(270, 290), range(880, 920))
    (coarse, fine), (_, clean) = (
        simulated_pair(grid, "2020-05-01", 100, by_radar=by_radar, noisy=noisy)
        for noisy in (True, False)
    )
    result = RECIPE["experiments"](coarse, fine, 8, 30)
    trials = result[["experiment", "case", "method", "pearson", "ubrmse"]].reset_coords(drop=True)
    medians = trials.to_dataframe().groupby(["experiment", "case", "method"], sort=False).median()
    rows = [
        (*case, *(f"{r:.3f} ({error:.4f})" for r, error in own.to_numpy()))
        for case, own in medians.groupby(level=[0, 1], sort=False)
    ]
    plain = smgrid.downscale(coarse, fine, "repeat", score=False)
    best = xr.concat(
        [
            smgrid.metrics(
                clean.soil_moisture.sel(time=day),
                fine.soil_moisture.sel(time=day).where(overlap),
                ["y", "x"],
            )
            for day, _, overlap, _ in RECIPE["days_to_test"](plain, 8, 30)
        ],
        "time",
    ).median()
    ceiling = f"{best.pearson.item():.3f} ({best.ubrmse.item():.4f})"
    rows.append(("overlap", "ceiling", *[ceiling] * len(METHODS)))
    table(
        f"Simulated, 60 x 120 cells, scenes by {'radar' if by_radar else 'a radiometer'}: median R "
        "(ubRMSE) of 8 days",
        [("", "", *METHODS), *rows],
    )


if __name__ == "__main__":
    single_channel()
    iowa()
    level_4()
    simulated(by_radar=True)
    simulated(by_radar=False)
