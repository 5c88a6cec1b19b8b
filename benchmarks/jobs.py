"""Whole commands on the six-year US cube of conus.py, each beside a bare Zarr copy.

The copy runs on workers that have already started. A command's time includes starting Python and
its workers. Each job first runs on a few pixels, so that compiling is left out. At full size it
needs about 20 GB of disk. It reads /proc, so it needs Linux.
"""

import argparse
import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import shapely

import smgrid
from common import SMALL, peak_gb, table, timed
from conus import WORKERS, bare_copy, make_cube

# They run in the cube's folder. What is named "out" is deleted, and the products stay.
JOBS = {
    "pqf": "gapfill cube.zarr -o pqf.zarr --method pqf",
    "smoother": "gapfill cube.zarr -o smoother.zarr --method smoother",
    "dct": "gapfill cube.zarr -o dct.zarr --method dct",
    "sm2rain": "sm2rain calibrate cube.zarr --daily dct -o out.zarr",
    "crossval": "crossval cube.zarr",
    "sample": "crossval cube.zarr --pixels 2000",
    "compare": "compare pqf.zarr smoother.zarr dct.zarr -o out",
    "export": "export pqf.zarr -o out.nc --variable soil_moisture",
    "profile": "profile cube.zarr -o out.zarr",
    "drought": "drought pqf.zarr -o out.zarr",
    "aggregate": "aggregate pqf.zarr --regions regions.geojson -o out.zarr",
    "monthly": "aggregate pqf.zarr --regions regions.geojson --period month -o out.csv",
}
POLYGONS = 2000
FEW_PIXELS = 1e-4  # as a share


def write_regions(cube, path, count):
    """Polygons that tile the cube as counties do, with some 200 corners each."""
    lon, lat = cube["lon"].values, cube["lat"].values
    frame = shapely.box(lon.min(), lat.min(), lon.max(), lat.max())
    seeds = np.random.default_rng(0).uniform(frame.bounds[:2], frame.bounds[2:], (count, 2))
    cells = shapely.voronoi_polygons(shapely.multipoints(seeds), extend_to=frame).geoms
    features = [
        {
            "type": "Feature",
            "properties": {"name": f"region {number}"},
            "geometry": shapely.segmentize(shape, shape.length / 200).__geo_interface__,
        }
        for number, shape in enumerate(cell & frame for cell in cells)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def prepared(root, share):
    """The folder for this share of the pixels, with its cube and its polygons."""
    folder = Path(root, f"share-{share:g}").absolute()
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "cube.zarr").exists():
        make_cube(folder / "cube.zarr", share)
    cube = smgrid.open_cube(folder / "cube.zarr")
    write_regions(cube, folder / "regions.geojson", max(3, round(POLYGONS * share)))
    return folder


def remove(paths):
    for path in list(paths):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def make_inputs(job, folder, methods=("pqf", "smoother", "dct")):
    """Make the products that a job reads, unless an earlier job or run has left them."""
    for method in methods:
        product = f"{method}.zarr"
        if method != job and product in JOBS[job].split() and not (folder / product).exists():
            run(method, folder)


def run(job, folder):
    """The command's seconds, its CPU seconds and its largest process in GB; None if it fails."""
    make_inputs(job, folder)
    remove([*folder.glob("out*"), *folder.glob(f"{job}.zarr*")])
    words = [sys.executable, "-m", "smgrid", *JOBS[job].split()]
    words += [f"--workers={WORKERS}"] * (psutil.cpu_count() != WORKERS)  # else as a user types it
    largest, before, start = 0.0, cpu_seconds(), time.perf_counter()
    process = psutil.Popen(words, cwd=folder, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error, OSError, IndexError):  # a process may end at any moment
            for each in (process, *process.children(recursive=True)):
                largest = max(largest, peak_gb(each.pid))
        time.sleep(0.1)
    seconds = time.perf_counter() - start
    remove(folder.glob("out*"))
    return None if process.returncode else (seconds, cpu_seconds() - before, largest)


def cpu_seconds():
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def copy_seconds(client, store):
    """Of a bare copy of all that has time. The first pass fills the page cache."""
    names = [name for name, array in smgrid.open_cube(store).items() if "time" in array.dims]
    target, seconds = store.with_name("out.zarr"), []
    for _ in range(2):
        seconds.append(timed(bare_copy, client, str(store), str(target), names))
        shutil.rmtree(target)
    return min(seconds)


def main(jobs, share, root, cold):
    folder, few = prepared(root, share), None if cold else prepared(root, FEW_PIXELS)
    results = {}
    for job in jobs:
        if few:
            run(job, few)
        results[job] = run(job, folder)
        print(f"{job}: {results[job][0]:.1f} s" if results[job] else f"{job} failed", flush=True)
    stores = ["cube.zarr", *["pqf.zarr"] * (folder / "pqf.zarr").exists()]
    with smgrid.cluster.connect(WORKERS) as client:
        copies = {store: copy_seconds(client, folder / store) for store in stores}

    rows = [("job", "seconds", "CPU seconds", *(f"x copy of {s}" for s in copies), "largest")]
    for store, seconds in copies.items():
        rows.append((f"bare copy of {store}", f"{seconds:.1f}", *[""] * (len(copies) + 2)))
    for job, result in results.items():
        if result:
            seconds, cpu, largest = result
            ratios = (f"{seconds / copy:.2f}" for copy in copies.values())
            rows.append((job, f"{seconds:.1f}", f"{cpu:.1f}", *ratios, f"{largest:.2f} GB"))
    shape = " x ".join(map(str, smgrid.open_cube(folder / "cube.zarr")["soil_moisture"].shape))
    table(f"Whole commands: {shape}, simulated, {WORKERS} workers", rows)
    if failed := [job for job, result in results.items() if not result]:
        sys.exit(f"These failed: {', '.join(failed)}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)}; by default all")
    parser.add_argument("--share", type=float, default=1.0, help="of the pixels and the polygons")
    parser.add_argument("--small", action="store_true", help="the same as --share 0.01")
    parser.add_argument("--folder", help="keep the cube and its products here between runs")
    parser.add_argument("--cold", action="store_true", help="include the time to compile")
    given = parser.parse_args()
    if unknown := set(given.jobs) - set(JOBS):
        parser.error(f"there is no job {unknown.pop()}; choose from {', '.join(JOBS)}")
    with tempfile.TemporaryDirectory() as scratch:
        chosen = [job for job in JOBS if job in (given.jobs or JOBS)]
        main(chosen, 0.01 if SMALL else given.share, given.folder or scratch, given.cold)
