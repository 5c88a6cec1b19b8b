"""How to chunk a cube: each layout through ingest, gap filling, and reading a map and a series.

smgrid's own code does the work, with one setting swapped at a time. It cannot make an
image-major cube, so there its slabs are written straight to the store. ``--draw`` draws
docs/chunking.png.
"""

import shutil
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec
from zarr.storage import LocalStore

import smgrid
from common import (
    SMALL,
    STEPS,
    forget_peak,
    peak_gb,
    simulated_land,
    stored,
    table,
    timed,
    write_maps,
)
from smgrid.cube import blocks, open
from smgrid.cube import store as store_module
from smgrid.ingestion import granules, transpose
from smgrid.ingestion.gather import GATHER
from smgrid.parallel.tasks import run_tasks, task
from smgrid.readers.load import Loader
from smgrid.readers.problems import refuse

WORKERS = 2
# A block of 18 months has four times the pixels of one of six years, and as many values.
SHAPE = (64, 128, 384) if SMALL else (128, 256, STEPS // 4)
BLOCK = blocks.block_shape({"y": SHAPE[0], "x": SHAPE[1], "time": SHAPE[2]}, ("y", "x"))["y"]
MAPS_A_CHUNK = 4  # as many values as about one map of the US
JOBS = ("Ingest", "Gap filling", "Reading one map", "Reading one series")
MEASURES = ("time", "memory", "bytes", "objects")
FIGURE = Path(__file__).parents[1] / "docs" / "chunking.png"


class Layout(NamedTuple):
    side: int = BLOCK
    codec: object = None
    inner: dict | None = None  # the chunks in a shard, which is one block
    by_image: bool = False


DEFAULT, THREADS = f"default: {BLOCK} x {BLOCK}, LZ4", "threads, not processes"
LAYOUTS = {
    DEFAULT: Layout(),
    "image-major": Layout(by_image=True),
    **{f"blocks of {side} x {side}": Layout(side) for side in (16, 32, 128)},
    "shards of 16 x 16 chunks": Layout(inner={"y": 16, "x": 16}),
    "shards cut in time": Layout(inner={"time": SHAPE[2] // 8}),
    "no compression": Layout(codec=()),
    "LZ4, no shuffle": Layout(codec=(BloscCodec(cname="lz4", shuffle="noshuffle"),)),
    "Zstandard 1": Layout(codec=(ZstdCodec(level=1),)),
}


@contextmanager
def laid_out(layout):
    to_zarr = xr.Dataset.to_zarr

    def to_shards(dataset, url, encoding, **options):
        for name, own in encoding.items():
            if dataset[name].ndim == 3:
                sides = zip(dataset[name].dims, own["chunks"], strict=True)
                inner = tuple(layout.inner.get(dim, side) for dim, side in sides)
                own |= {"shards": own["chunks"], "chunks": inner}
        return to_zarr(dataset, url, encoding=encoding, **options)

    pixels = layout.side**2
    swaps = [(blocks, "_CHUNK_VALUES", pixels * SHAPE[2]), (blocks, "_MOST_PIXELS", pixels)]
    if layout.codec is not None:
        swaps.append((store_module, "CODECS", (*layout.codec, Crc32cCodec())))
    if layout.inner:
        swaps.append((xr.Dataset, "to_zarr", to_shards))
        swaps.append((open, "_blocks", lambda _: {"y": layout.side, "x": layout.side}))
        swaps.append((store_module, "add_manifest", lambda *_: None))  # it counts no shards
    if layout.by_image:
        swaps.append((granules, "fill_cube", fill_by_image))
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        for swap in swaps:
            stack.enter_context(patch.object(*swap))
        yield


def fill_by_image(build, layout, slabs, settings, *_):
    template = transpose._template(layout, settings).transpose("time", ...)
    store_module.create_store(template, url := build.url("new"), {"time": MAPS_A_CHUNK})
    return run_tasks("", [task(write_images, url, layout, slab, settings) for slab in slabs])


def write_images(url, layout, slab, settings):
    with Loader(slab.window, refuse) as loader:
        gather = GATHER[layout.contents[slab.variable].timing]
        arrays, tallies = gather(slab, layout, settings, loader)
    cube, first = store_module.writable(url), slab.numbers.start - layout.numbers.start
    for name, maps in arrays.items():
        cube[name][first : first + len(maps)] = maps
    return tallies


def read(store, where):
    """The measures of reading some soil moisture with plain xarray."""
    moisture = xr.open_zarr(store, chunks=None).soil_moisture.variable
    get, fetched = LocalStore.get, []

    async def counted(self, key, *args, **options):
        found = await get(self, key, *args, **options)
        fetched.append((key, len(found or b"")))
        return found

    idle = forget_peak()
    with patch.object(LocalStore, "get", counted):
        moisture.isel(where).load()
    memory = peak_gb() - idle
    cpu, seconds = time.process_time(), []
    while sum(seconds) < 0.3:
        seconds.append(timed(moisture.isel(where).load))
    cpu = (time.process_time() - cpu) / len(seconds)
    return min(seconds), memory, sum(size for _, size in fetched), len(dict(fetched)), cpu


def measure(folder, layout, run=lambda function, *args: {"here": function(*args)}):
    """The measures of each job. ``run`` calls a function in each process that works."""
    cube, product = f"{folder}/cube.zarr", f"{folder}/product.zarr"
    writes = {
        cube: lambda: smgrid.ingest(f"{folder}/granules", cube),
        product: lambda: smgrid.write(smgrid.gapfill(smgrid.open_cube(cube)), product),
    }
    found = []
    with laid_out(layout):
        for store, write in writes.items():
            idle = sum(run(forget_peak).values())
            before, seconds = sum(run(time.process_time).values()), timed(write)
            cpu = sum(run(time.process_time).values()) - before
            found.append((seconds, sum(run(peak_gb).values()) - idle, *stored(store), cpu))
    found += [read(cube, where) for where in ({"time": 300}, {"y": 40, "x": 40})]
    sample = xr.open_zarr(product, chunks=None).soil_moisture[:32, :32].values.tobytes()
    for store in writes:
        shutil.rmtree(store)
    return np.array(found), sample


def in_threads(folder):
    measure(folder, Layout())
    return measure(folder, Layout())


def draw(ratios):
    figure = Figure(figsize=(12, 5), layout="constrained")
    panels, rows = figure.subplots(1, len(JOBS), sharey=True), np.arange(len(ratios))
    styles = zip(MEASURES, "osD^", ("#0072b2", "#d55e00", "#009e73", "#777777"), strict=True)
    for index, (name, marker, colour) in enumerate(styles):
        for job, panel in enumerate(panels):
            values = [each[job, index] for each in ratios.values()]
            places = rows + 0.17 * (index - 1.5)
            panel.hlines(places, 1, values, color=colour, linewidth=1)
            panel.plot(values, places, marker, color=colour, markersize=4.5, label=name)
    for job, panel in zip(JOBS, panels, strict=True):
        panel.set(title=job, xscale="log", ylim=(len(rows) - 0.5, -0.5))
        panel.set_yticks(rows, list(ratios))
        panel.xaxis.set_major_formatter("{x:g}")
        panel.axvline(1, color="black", linewidth=0.8)
        panel.grid(axis="x", color="0.88")
        for row in rows[::2]:
            panel.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    size = " x ".join(f"{n:,}" for n in SHAPE)
    figure.supxlabel(f"Ratio to the default; left is better. {size} simulated values.", size=10)
    figure.savefig(FIGURE, dpi=110)


def main(folder):
    write_maps(simulated_land(*SHAPE), f"{folder}/granules")
    with smgrid.cluster.connect(WORKERS) as client:
        measure(folder, Layout(), client.run)  # the first run also imports and compiles
        found = {name: measure(folder, layout, client.run) for name, layout in LAYOUTS.items()}
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        found[THREADS] = pool.submit(in_threads, folder).result()
    if len({values for _, values in found.values()}) > 1:
        raise SystemExit("The layouts gave different values.")
    default = found.pop(DEFAULT)[0]
    # Less than a megabyte is the allocator's noise.
    ratios = {
        name: np.maximum(own, [0, 1e-3, 0, 0, 0]) / default for name, (own, _) in found.items()
    }
    ratios[THREADS][2:] = np.nan  # the same store is read
    for job, title in enumerate(JOBS):
        seconds, memory, size, count, cpu = default[job]
        first = (
            f"{seconds:.3g} s",
            f"{memory * 1e3:.0f} MB",
            f"{size / 1e6:.3g} MB",
            f"{count:.0f}",
            f"{cpu:.3g} s",
        )
        rows = [
            (name, *(f"{ratio:.2f}" for ratio in own[job]))
            for name, own in ratios.items()
            if not np.isnan(own[job, 0])
        ]
        heading = f"{title}: {' x '.join(map(str, SHAPE))}, simulated; ratios to the default"
        table(heading, [("layout", *MEASURES, "CPU"), (DEFAULT, *first), *rows])
    if "--draw" in sys.argv:
        draw(ratios)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(scratch)
