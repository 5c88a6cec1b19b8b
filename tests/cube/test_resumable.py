"""A run resumes only if another process gives the same job the same name."""

import os
import subprocess
import sys

import smgrid
from helpers import NINE
from smgrid.synthetic.fine import simulated_pair

NAME_EACH_JOB = """
from contextlib import nullcontext
import smgrid
from smgrid.cube import write

write.building = lambda store, job, overwrite: print(job) or nullcontext()
cube, product = smgrid.open_cube("cube"), smgrid.open_cube("product")
coarse, fine = smgrid.open_cube("coarse"), smgrid.open_cube("fine")
for result in (
    *(smgrid.gapfill(cube, method) for method in ("pqf", "plo", "smoother", "linear", "dct")),
    smgrid.gapfill(cube.isel(y=0).rename(x="location"), "dct"),
    smgrid.gapfill(cube, parameters=product),
    smgrid.append(product, cube),
    parameters := smgrid.sm2rain.calibrate(smgrid.sm2rain.daily(cube, "linear")),
    smgrid.sm2rain.estimate(smgrid.sm2rain.daily(cube, "linear"), parameters),
    smgrid.downscale(coarse, fine),
):
    smgrid.write(result, "out")
"""


def test_every_method_names_its_job_alike_in_any_process(simulated, tmp_path):
    coarse, fine = simulated_pair(NINE.window(range(270, 273), range(900, 903)), "2020-06-01", 20)
    stores = {
        "cube": simulated,
        "product": smgrid.gapfill(simulated),
        "coarse": coarse,
        "fine": fine,
    }
    for name, dataset in stores.items():
        smgrid.write(dataset, tmp_path / name)
    first, second = (
        subprocess.check_output(
            [sys.executable, "-W", "ignore", "-c", NAME_EACH_JOB],
            cwd=tmp_path,
            env=os.environ | {"PYTHONHASHSEED": seed},
            text=True,
        ).split()
        for seed in "12"
    )
    assert first == second
    assert len(set(first)) == 11
