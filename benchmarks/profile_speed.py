"""The CPU time of ``profile`` over the smoother's, on simulated land, for six years, in memory."""

import time

import smgrid
from common import SMALL, STEPS, simulated_land, table

TURNS = 2


def cpu_seconds(method, *args):
    start = time.process_time()
    method(*args)
    return time.process_time() - start


def main():
    cube = simulated_land(32, 32 if SMALL else 64, STEPS)
    smgrid.profile(cube.isel(y=[0], x=[0]))  # to compile
    turns = [
        (cpu_seconds(smgrid.gapfill, cube, "smoother"), cpu_seconds(smgrid.profile, cube))
        for _ in range(TURNS)
    ]
    pixels = cube.sizes["y"] * cube.sizes["x"]
    smoother, ours = (1e3 * min(each) / pixels for each in zip(*turns, strict=True))
    table(
        f"{pixels:,} simulated pixels of {STEPS:,} steps, one core",
        [
            ("smoother", f"{smoother:.2f} ms a pixel", ""),
            ("profile", f"{ours:.2f} ms a pixel", f"{ours / smoother:.2f} x the smoother"),
        ],
    )


if __name__ == "__main__":
    main()
