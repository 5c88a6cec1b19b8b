"""What the benchmarks share."""

import os
import platform
import time
from pathlib import Path

import psutil

DATA = Path(os.environ.get("SMGRID_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


def timed(function, *args, **kwargs):
    """The seconds that a call takes."""
    start = time.perf_counter()
    function(*args, **kwargs)
    return time.perf_counter() - start


def peak_worker_gb(client):
    """The most memory that any worker has held, by the kernel's own count (Linux)."""

    def peak():
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9

    return max(client.run(peak).values())


def table(title, rows):
    print(f"\n{title}\n({platform.machine()}, {psutil.cpu_count()} cores)")
    widths = [max(len(str(row[i])) for row in rows) for i in range(len(rows[0]))]
    for row in rows:
        print("  " + "  ".join(str(cell).ljust(n) for cell, n in zip(row, widths, strict=True)))
