"""What the benchmarks share."""

import os
import platform
import re
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
import scipy.linalg
import threadpoolctl
import xarray as xr

import smgrid

DATA = Path(os.environ.get("SMGRID_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
# One core means one: the threads of BLAS, once loaded, would only slow the peers down.
scipy.linalg.norm([1.0])
threadpoolctl.threadpool_limits(1)

STEPS = 4384  # six years


def timed(function, *args, **kwargs):
    """The seconds that a call takes."""
    start = time.perf_counter()
    function(*args, **kwargs)
    return time.perf_counter() - start


def peak_gb():
    """The most memory that this process has held, by the kernel's own count (Linux)."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


def peak_worker_gb(client):
    return max(client.run(peak_gb).values())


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
