"""Ingest for the CONUS box on two cores, beside a bare h5py read and a bare Zarr write.

Two sets of granules. "native": simulated, with weather over the whole globe, and IMERG in
chunks of 145 longitudes as NASA writes it. "subset": copies of one real CONUS subset of IMERG,
each with a time of its own; small files are the hardest case, as opening them weighs most.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import zarr

import smgrid
from common import DATA, peak_worker_gb, table, timed
from smgrid.grids.box import CONUS
from smgrid.grids.grid import EASE, TENTH_DEGREE, cells_in, cells_under
from smgrid.synthetic.granules import write_imerg, write_smap_l3
from smgrid.synthetic.world import World, overpass_times

WORKERS, DAYS, START = 2, 64, 1_593_561_600  # from 1 July 2020
GRID = cells_in(EASE["9km"], CONUS)
SMAP_WINDOW = GRID.within(EASE["9km"])
RAIN_WINDOW = cells_under(TENTH_DEGREE, GRID).within(TENTH_DEGREE)[::-1]


def retime(source, path, name, shift):
    shutil.copyfile(source, path)
    with h5py.File(path, "r+") as file:
        file[name][0] += shift


def make_native(folder, grid=GRID, days=DAYS):
    world, random = World(grid), np.random.default_rng(0)
    for day in range(days):
        passes = {}
        for name in ("AM", "PM"):
            passes[name] = {
                "tb_time_seconds": overpass_times(grid, START + day * 86400, name),
                "soil_moisture": random.uniform(0.05, 0.4, grid.shape),
                "retrieval_qual_flag": np.zeros(grid.shape),
                "surface_flag": np.zeros(grid.shape),
                "vegetation_water_content": world.vegetation,
                "static_water_body_fraction": world.water,
                "bulk_density": 2.65 * (1 - world.porosity),
            }
        write_smap_l3(folder, START + day * 86400, grid, passes)
    globe = World(EASE["36km"])
    rain = np.zeros(TENTH_DEGREE.shape)
    inner = TENTH_DEGREE.window(range(50, 1750), range(3600))
    rain[50:1750] = globe.rain(inner, globe.storms.draw(random)).round(2)
    first = write_imerg(folder, START, TENTH_DEGREE, rain, chunks=(145, 1800))
    for index in range(1, 48 * days):
        retime(
            first, folder / f"3B-HHR.MS.MRG.3IMERG.{index:05}.V07B.HDF5", "Grid/time", 1800 * index
        )


def make_subset(folder):
    (real,) = (DATA / "formats" / "imerg").glob("*.SUB.hdf5")
    for index in range(48 * DAYS):
        retime(real, folder / f"{index:05}.{real.name}", "time", 1800 * index)


def bare_read(paths):
    for path in paths:
        with h5py.File(path) as file:
            if "Grid" in file:
                file["Grid/precipitation"][(0, *RAIN_WINDOW)]
            elif "precipitationCal" in file:
                file["precipitationCal"][0]
            else:
                for group in file.values():
                    for field in group.values():
                        field[SMAP_WINDOW]


def bare_write(source, target, part):
    """The seconds to write this worker's share of the cube's chunks, from memory."""
    seconds = 0.0
    for name, array in zarr.open_group(source, mode="r").arrays():
        if array.ndim > 1:
            copy = zarr.from_array(
                f"{target}/{name}-{part}", data=array, write_data=False, overwrite=True
            )
            for index in list(np.ndindex(array.cdata_shape))[part::WORKERS]:
                seconds += timed(copy.set_block_selection, index, array.blocks[index])
    return seconds


def ingest_seconds(folder, scratch):
    return timed(smgrid.ingest, folder, f"{scratch}/cube.zarr", bbox="conus", overwrite=True)


def compare(client, folder, scratch):
    paths, store = sorted(map(str, folder.iterdir())), f"{scratch}/cube.zarr"
    reads, ours = [], []
    for _ in range(3):  # the first round also warms the page cache and the workers
        batches = [paths[first::16] for first in range(16)]
        reads.append(timed(lambda b=batches: client.gather(client.map(bare_read, b, pure=False))))
        ours.append(ingest_seconds(folder, scratch))
    parts = [
        client.submit(bare_write, store, f"{scratch}/bare", p, pure=False) for p in range(WORKERS)
    ]
    return folder.name, len(paths), min(reads), max(client.gather(parts)), min(ours)


def main(scratch):
    rows = [
        ("granules", "files", "bare read", "bare write", "ingest", "/ their sum", "1 worker / 2")
    ]
    with smgrid.cluster.connect(WORKERS) as client:
        for name, make in (("native", make_native), ("subset", make_subset)):
            if not (folder := Path(scratch, name)).exists():
                folder.mkdir()
                make(folder)
            rows.append(compare(client, folder, scratch))
        memory = peak_worker_gb(client)
    with smgrid.cluster.connect(1):
        for index, (name, files, read, write, ours) in enumerate(rows[1:], 1):
            alone = min(ingest_seconds(Path(scratch, name), scratch) for _ in range(3))
            seconds = (f"{value:.1f} s" for value in (read, write, ours))
            ratios = (f"{value:.2f}" for value in (ours / (read + write), alone / ours))
            rows[index] = (name, files, *seconds, *ratios)
    table(f"Ingest: {DAYS} days of CONUS, {WORKERS} workers of at most {memory:.2f} GB", rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(sys.argv[1] if sys.argv[1:] else folder)  # name a folder to keep the granules
