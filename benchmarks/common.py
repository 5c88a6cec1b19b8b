"""What the benchmarks share."""

import ctypes
import gc
import os
import platform
import re
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
import scipy.linalg
import threadpoolctl
import xarray as xr

import smgrid
from smgrid.grids.grid import EASE, coordinates
from smgrid.synthetic.granules import simulated_cube
from smgrid.synthetic.world import World

DATA = Path(os.environ.get("SMGRID_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
# One core means one: the threads of BLAS, once loaded, would only slow the peers down.
scipy.linalg.norm([1.0])
threadpoolctl.threadpool_limits(1)

# A kernel from the disk cache shows no machine code, and would hide the time to compile it.
if "SMGRID_BENCHMARK" not in os.environ:  # workers import this too, and share the one folder
    _CACHE = tempfile.TemporaryDirectory()
    os.environ.update(SMGRID_BENCHMARK="1", SMGRID_CACHE_DIR=_CACHE.name)

STEPS = 4384  # six years
SMALL = "--small" in sys.argv  # to try a script quickly; its figures then mean little


def timed(function, *args, **kwargs):
    """The seconds that a call takes."""
    start = time.perf_counter()
    function(*args, **kwargs)
    return time.perf_counter() - start


def peak_gb(pid="self"):
    """The most memory that a process has held, by the kernel's own count (Linux)."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


def peak_worker_gb(client):
    return max(client.run(peak_gb).values())


def forget_peak():
    """Give back freed memory, and count the peak afresh from what is left, which is returned."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return peak_gb()


def stored(folder):
    """The bytes and the number of the files under a folder."""
    sizes = [path.stat().st_size for path in Path(folder).rglob("*") if path.is_file()]
    return sum(sizes), len(sizes)


def simulated_land(rows, cols, steps):
    """Retrievals and rain on the 9 km grid, from one simulated patch of up to 64 x 64 cells.

    Each copy of the patch is rolled in time by another amount, so no codec finds a repeat.
    """
    side, grid = min(rows, 64), EASE["9km"].window(range(260, 260 + rows), range(850, 850 + cols))
    world = World(grid.window(grid.rows[:side], grid.cols[:side]))
    patch = simulated_cube(world, "2015-04-01", steps // 2).drop_vars("truth")
    places = np.arange(rows * cols // side**2).reshape(rows // side, -1)
    variables = {}
    for name, array in patch.data_vars.items():
        copies = [[np.roll(array.values, 97 * n, -1) for n in row] for row in places]
        tiled = np.vstack([np.hstack(row) for row in copies])
        variables[name] = (array.dims, tiled, array.attrs)
    return xr.Dataset(variables, coordinates(grid) | {"time": patch.time}, patch.attrs)


def write_maps(cube, folder, slots=64):
    """The cube's series as granules: CF NetCDF files of maps, uncompressed, so quick to read."""
    Path(folder).mkdir()
    maps = cube[["soil_moisture", "precipitation"]].drop_encoding()
    step, units = np.timedelta64(12, "h"), {"units": "hours since 2015-01-01"}
    for first in range(0, maps.sizes["time"], slots):
        part = maps.isel(time=slice(first, first + slots)).transpose("time", ...)
        part.soil_moisture.attrs["cell_methods"] = "time: point"
        part["time_bounds"] = ("time", "side"), np.column_stack([part.time - step, part.time])
        part["time"] = part.time.assign_attrs(bounds="time_bounds")
        part.to_netcdf(f"{folder}/{first:05}.nc", encoding={"time": units})


def real_pixels(method):
    """The real pixels that ``method`` can fit, repeated in time to STEPS."""
    real = smgrid.open_cube(DATA / "conus" / "smap_nldas.nc").load()
    cube = real.isel(time=np.arange(STEPS) % real.sizes["time"])
    cube["time"] = xr.date_range("2015-04-01", periods=STEPS, freq="12h")
    cube = cube.isel(location=(smgrid.gapfill(cube, method).status == 0).values)
    return cube.map(lambda array: array.copy(data=np.ascontiguousarray(array)), keep_attrs=True)


def packed_instructions(kernel):
    """Packed arithmetic in a compiled kernel, by register; scalar code would have none."""
    code = kernel.inspect_asm(kernel.signatures[0])
    packed = re.findall(r"\bv?(?:fmadd\d*|mul|min|max)p[sd]\b.*%([xyz]mm)", code)
    packed += ["neon"] * len(re.findall(r"\bfm(?:la|ul)\b.*\.(?:4s|2d)", code))
    scalar = len(re.findall(r"\bv?(?:fmadd\d*|mul|min|max)s[sd]\b", code))
    if not packed:
        raise SystemExit(f"{kernel.__name__} is not vectorised.")
    return ", ".join(f"{n} {name}" for name, n in Counter(packed).items()) + f", {scalar} scalar"


def table(title, rows):
    print(f"\n{title}\n({platform.machine()}, {psutil.cpu_count()} cores)")
    widths = [max(len(str(row[i])) for row in rows) for i in range(len(rows[0]))]
    for row in rows:
        print("  " + "  ".join(str(cell).ljust(n) for cell, n in zip(row, widths, strict=True)))
