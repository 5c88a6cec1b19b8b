"""Ten times the pixels, and one worker against two; then what the world would cost.

Ingest is measured twice: on native SMAP and IMERG, where reading weighs most, and on 18 months
of NetCDF maps, which fill the slabs and tiles that set its memory. All is simulated.
"""

import shutil
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import smgrid
from common import (
    SMALL,
    STEPS,
    forget_peak,
    peak_worker_gb,
    simulated_land,
    stored,
    table,
    timed,
    write_maps,
)
from ingest import make_native
from smgrid.grids.grid import EASE

NINE = EASE["9km"]
SIDE, SLOTS, DAYS = (32, 128, 1) if SMALL else (128, STEPS // 4, 16)
WORLD_DAYS, LAND = 3653, 0.3  # LAND is the share of cells with retrievals
TURNS = 1 if SMALL else 5
SIZES = {"one": 1, "ten": 10}
# From pole to pole, as IMERG's chunks are: a hundredth of the world, and a tenth.
STRIPS = {size: NINE.window(NINE.rows, range(800, 800 + 39 * n)) for size, n in SIZES.items()}
JOBS = {"gap filling": "cube", "ingest, NetCDF": "maps", "ingest, native": "native"}


class Cost(NamedTuple):
    seconds: float
    cpu: float  # of the workers
    memory: float
    bytes: dict[str, int]  # by variable


def make_inputs(folder):
    land = simulated_land(SIDE, SIDE * SIZES["ten"], SLOTS)
    for size, count in SIZES.items():
        smgrid.write(part := land.isel(x=slice(SIDE * count)), f"{folder}/cube-{size}")
        write_maps(part, f"{folder}/maps-{size}")
    sea = land.isel(x=slice(SIDE))
    smgrid.write(sea.assign(soil_moisture=sea.soil_moisture * np.nan), f"{folder}/cube-sea")
    Path(folder, "native").mkdir()
    make_native(Path(folder, "native"), STRIPS["ten"], DAYS)


def work(folder, kind, size, store):
    if kind == "cube":
        smgrid.write(smgrid.gapfill(smgrid.open_cube(f"{folder}/cube-{size}")), store)
    elif kind == "maps":
        smgrid.ingest(f"{folder}/maps-{size}", store)
    else:
        smgrid.ingest(f"{folder}/native", store, bbox=tuple(STRIPS[size].box))


def measure(client, folder, kind, size):
    """The fastest of three runs, since other work on the host only ever slows one."""
    return min(run(client, folder, kind, size) for _ in range(3))


def run(client, folder, kind, size):
    store = Path(folder, "result")
    client.run(forget_peak)
    before = sum(client.run(time.process_time).values())
    with client.as_current():
        seconds = timed(work, folder, kind, size, store)
    cpu = sum(client.run(time.process_time).values()) - before
    sizes = {path.name: stored(path)[0] for path in store.iterdir() if path.is_dir()}
    shutil.rmtree(store)
    return Cost(seconds, cpu, peak_worker_gb(client), sizes)


def warm_up(client, folder):
    for kind in ("cube", "native"):
        run(client, folder, kind, "one")


def job_seconds(folder, kind, client):
    return run(client, folder, kind, "ten").seconds


def seconds_a_block(folder, client):
    """Work that shares nothing, which shows how well the machine's cores scale."""
    seconds = client.run(kernel_seconds, folder).values()
    return max(seconds) / len(seconds)


def kernel_seconds(folder):
    block = smgrid.open_cube(f"{folder}/cube-one").load()
    return min(timed(smgrid.gapfill, block) for _ in range(3))


def speed_up(one, two, seconds):
    """The median and range of one worker's time over two's. Turns cancel the host's drift."""
    ratios = [seconds(one) / seconds(two) for _ in range(TURNS)]
    return f"{against(np.median(ratios), low=1.8)}, from {min(ratios):.2f} to {max(ratios):.2f}"


def against(ratio, low=0, high=np.inf):
    return f"{ratio:.2f}" + ("" if low <= ratio <= high else " (missed)")


def estimate(costs):
    """Costs grow with the cells and the slots; only land has retrievals."""
    copies = NINE.size * 2 * WORLD_DAYS / (SIDE * SIDE * SLOTS)
    land, sea = costs["cube", "ten"], costs["cube", "sea"]
    on_land, at_sea = copies * LAND / SIZES["ten"], copies * (1 - LAND)
    cube = sum(
        size * (copies / SIZES["ten"] if name.startswith("precipitation") else on_land)
        for name, size in costs["maps", "ten"].bytes.items()
    )
    product = on_land * sum(land.bytes.values()) + at_sea * sum(sea.bytes.values())
    reading = costs["native", "ten"].cpu * NINE.size / STRIPS["ten"].size * WORLD_DAYS / DAYS
    jobs = {
        "ingest": (reading, cube),
        "gap filling": (on_land * land.cpu + at_sea * sea.cpu, product),
    }
    rows = [
        (name, f"{cpu / 3600:.1f}", f"{cpu / 3600 / 32:.2f}", f"{size / 1e9:.0f} GB")
        for name, (cpu, size) in jobs.items()
    ]
    title = f"An estimate for the world at 9 km, ten years, {LAND:.0%} land, from the costs above"
    table(title, [("", "core hours", "hours on 32 cores", "stored"), *rows])


def main(folder):
    make_inputs(folder)
    with smgrid.cluster.connect(2) as client:
        warm_up(client, folder)
        cases = [*((kind, size) for kind in JOBS.values() for size in SIZES), ("cube", "sea")]
        costs = {case: measure(client, folder, *case) for case in cases}
        with smgrid.cluster.connect(1) as single:
            warm_up(single, folder)
            gains = {
                kind: speed_up(single, client, partial(job_seconds, folder, kind))
                for kind in JOBS.values()
            }
            ceiling = speed_up(single, client, partial(seconds_a_block, folder))
    rows = [("", "time", "ratio", "of CPU", "a worker's peak", "ratio", "one worker over two")]
    for name, kind in JOBS.items():
        one, ten = (costs[kind, size] for size in SIZES)
        rows.append(
            (
                name,
                f"{one.seconds:.1f} to {ten.seconds:.1f} s",
                against(ten.seconds / one.seconds, high=11),
                f"{ten.cpu / one.cpu:.2f}",
                f"{one.memory:.2f} to {ten.memory:.2f} GB",
                against(ten.memory / one.memory, high=1.2),
                gains[kind],
            )
        )
    rows.append(("kernels alone", *[""] * 5, ceiling))
    table("Ten times the pixels on two workers, and the larger job on one; simulated", rows)
    estimate(costs)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        main(scratch)
