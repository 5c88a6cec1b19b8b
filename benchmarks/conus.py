"""Gap filling for all of CONUS, store to store on two cores, beside its two unavoidable parts.

The cube is simulated: one twelfth of the grid, tiled, with half of the cells made sea.
Rain falls on the sea too, as in a real cube. Needs about 8 GB of disk.
"""

import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import dask.array
import numpy as np
import xarray as xr
import zarr

import smgrid
from common import peak_worker_gb, table, timed
from smgrid.grids.box import CONUS
from smgrid.grids.grid import EASE, cells_in, coordinates
from smgrid.synthetic.granules import simulated_cube
from smgrid.synthetic.world import World

WORKERS = 2


def make_cube(store, share=1.0):
    """With a ``share`` below 1, the grid has that share of the pixels, and as much of it is sea."""
    whole = cells_in(EASE["9km"], CONUS)
    rows, cols = (max(4, round(size * share**0.5)) for size in whole.shape)
    grid = whole.window(whole.rows[:rows], whole.cols[:cols])
    part = whole.window(whole.rows[96:192][:rows], whole.cols[256:416][:cols])
    tile = simulated_cube(World(part), "2015-04-01", 2192).drop_vars("truth")
    variables = {}
    for name, array in tile.data_vars.items():
        lazy = dask.array.from_array(array.values, (32, 32, -1)[: array.ndim], name=False)
        copies = (-(-rows // 96), -(-cols // 160), 1)
        tiled = dask.array.tile(lazy, copies[: array.ndim])[:rows, :cols]
        variables[name] = (array.dims, tiled, array.attrs)
    cube = xr.Dataset(variables, coordinates(grid) | {"time": tile.time}, tile.attrs)
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in grid.shape), indexing="ij")
    land = xr.DataArray(x**2 + y**2 < 0.66, dims=("y", "x")).chunk(32)
    smgrid.write(cube.assign(soil_moisture=cube.soil_moisture.where(land)), store)


def kernel_seconds(store, region):
    block = smgrid.open_cube(store).isel(region).load()
    with warnings.catch_warnings(action="ignore"):  # a block of sea has no pixel to fit
        return timed(smgrid.gapfill, block)


def copy_block(source, target, names, index):
    source, target = zarr.open_group(source, mode="r"), zarr.open_group(target, mode="r+")
    for name in names:
        target[name].blocks[index] = source[name].blocks[index]


def bare_copy(client, source, target, names=("soil_moisture", "precipitation")):
    arrays, copy = zarr.open_group(source, mode="r"), zarr.open_group(target, mode="w")
    for name in names:
        empty = arrays[name].fill_value
        zarr.from_array(
            copy.store, name=name, data=arrays[name], fill_value=empty, write_data=False
        )
    indices = list(np.ndindex(arrays["soil_moisture"].cdata_shape))
    client.gather([client.submit(copy_block, source, target, names, at) for at in indices])


def command_seconds(store, result, method):
    command = ["gapfill", store, "-o", result, f"--method={method}", f"--workers={WORKERS}"]
    seconds = timed(subprocess.run, [sys.executable, "-m", "smgrid", *command], check=True)
    shutil.rmtree(result)
    return seconds


def main(folder):
    store, result = f"{folder}/cube.zarr", f"{folder}/result.zarr"
    if not Path(store).exists():
        make_cube(store)
    cube = smgrid.open_cube(store)
    regions = [
        {"y": slice(y, y + 32), "x": slice(x, x + 32)}
        for y in range(0, cube.sizes["y"], 32)
        for x in range(0, cube.sizes["x"], 32)
    ]
    with smgrid.cluster.connect(WORKERS) as client:
        compiling = timed(client.run, kernel_seconds, store, {"y": slice(140, 142), "x": slice(2)})
        # This pass also reads the cube into the page cache, for all that follow.
        kernels = sum(client.gather([client.submit(kernel_seconds, store, r) for r in regions]))
        copy = timed(bare_copy, client, store, result)
        shutil.rmtree(result)
        ours = timed(smgrid.write, smgrid.gapfill(cube), result)
        shutil.rmtree(result)
        memory = peak_worker_gb(client)
    cold, smoother = (command_seconds(store, result, method) for method in ("pqf", "smoother"))
    floor = kernels / WORKERS + copy
    table(
        f"CONUS: {' x '.join(map(str, cube.soil_moisture.shape))}, simulated, {WORKERS} workers",
        [
            ("kernels, on blocks in memory", f"{kernels / WORKERS:.1f} s", ""),
            ("bare Zarr copy of the cube", f"{copy:.1f} s", ""),
            (
                "store to store, on running workers",
                f"{ours:.1f} s",
                f"{ours / floor:.2f} x their sum",
            ),
            (
                "smgrid gapfill, with starting its cluster",
                f"{cold:.1f} s",
                f"{cold / floor:.2f} x their sum",
            ),
            ("a first run also compiles for", f"{compiling:.1f} s", ""),
            ("the smoother, with compiling", f"{smoother:.0f} s", f"{smoother / cold:.1f} x pqf"),
            ("peak memory of a worker", f"{memory:.2f} GB", ""),
        ],
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1] if sys.argv[1:] else scratch)  # name a folder to keep the cube
