"""The global run, planned but not run: the 9 km grid for ten years, from made-up granules.

The product's own code plans each step. Its tasks are weighed as a scheduler would get them, a
window at a time, and then dropped. ``--small`` takes one year.
"""

import pickle
import tempfile
import time
import warnings
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import pandas as pd
from distributed.protocol.pickle import dumps

import smgrid
from common import SMALL, peak_gb, table
from smgrid.core.units import DAY
from smgrid.cube import store as store_module
from smgrid.cube import write
from smgrid.cube.schema import UNFINISHED_KEY
from smgrid.grids.grid import EASE, TENTH_DEGREE
from smgrid.grids.slots import Slots
from smgrid.ingestion import granules as granules_module
from smgrid.ingestion import selection, transpose
from smgrid.ingestion.plan import Settings
from smgrid.parallel import tasks as tasks_module
from smgrid.readers.catalogue import Catalogue
from smgrid.readers.formats import imerg, smap_l3
from smgrid.readers.protocol import Image

DAYS = 365 if SMALL else 3653
RAIN = {"variable": "precipitation", "timing": "total"}
MOISTURE = {"variable": "soil_moisture", "timing": "retrieval"}


def granules():
    """By path, the images that a scan would find."""
    found, first = {}, int(pd.Timestamp("2015-04-01").timestamp())
    for start in range(first, first + DAYS * DAY, 1800):
        path = f"/archive/GPM_3IMERGHH.07/3B-HHR.MS.MRG.3IMERG.{start}-S000000-E002959.V07B.HDF5"
        where = (path, imerg.NAME, (0, "Grid/precipitation", True, False), TENTH_DEGREE)
        found[path] = [Image(*where, start, start + 1800, "V07B", (2, 7, 66), **RAIN)]
    for start in range(first, first + DAYS * DAY, DAY):
        path = f"/archive/SPL3SMP_E.006/SMAP_L3_SM_P_E_{start}_R19240_001.h5"
        layers = [
            ("Soil_Moisture_Retrieval_Data_AM", ""),
            ("Soil_Moisture_Retrieval_Data_PM", "_pm"),
        ]
        rest = (EASE["9km"], start, start + DAY, "R19240", (19240, 1))
        found[path] = [Image(path, smap_l3.NAME, layer, *rest, **MOISTURE) for layer in layers]
    return found


def scanned(images, paths):
    """A worker's answer, as it travels."""
    found = Catalogue()
    for path in paths:
        image = images[path][0]
        found.images += images[path]
        found.stamps[path] = f"{path} 8000000 1700000000000000000"
        found.windows.setdefault((image.variable, image.label, image.grid.name), {})[path] = (
            image.grid
        )
        found.grids.setdefault(image.variable, {}).setdefault(image.grid, path)
    return pickle.dumps(found)


class Scales:
    """Stands in for ``run_tasks``. The clock runs only while the product's code does."""

    def __init__(self, images):
        self.images, self.rows = images, []

    def start(self, command):
        self.command, self.since = command, time.process_time()

    def note(self, step, *figures):
        seconds = f"{time.process_time() - self.since:.1f} s"
        figures = figures or ("",) * 5
        self.rows.append((f"{self.command}: {step}", seconds, *figures, f"{peak_gb():.2f} GB"))

    def __call__(self, label, tasks):
        built, sizes, keys = time.process_time(), [], []
        for first in range(0, len(tasks), tasks_module._WINDOW):
            graph = {}
            for each in tasks[first : first + tasks_module._WINDOW]:
                graph.update(each.dask)
            sizes.append(len(dumps(graph)))
            keys.append(len(graph))
        sending = time.process_time() - built
        self.since += sending
        sizes = [f"{size / 1e6:.1f} MB" for size in (sum(sizes), max(sizes))]
        self.note(label.lower(), f"{len(tasks):,}", f"{sending:.1f} s", *sizes, f"{max(keys):,}")
        if label.startswith("Scanning"):
            paths = list(self.images)
            answers = [scanned(self.images, paths[n :: len(tasks)]) for n in range(len(tasks))]
            self.start(self.command)
            return [pickle.loads(answer) for answer in answers]
        self.start(self.command)
        return [{} for _ in tasks]


def seal_empty(url, attrs):
    group = store_module.open_group(url, "r+")
    group.attrs.put({k: v for k, v in group.attrs.items() if k != UNFINISHED_KEY} | attrs)


def main(folder):
    images, slots, store = granules(), Slots.parse(12, 0), f"{folder}/cube.zarr"
    settings = Settings(None, None, slots, slots.between(None, None), "paper", False)
    scales = Scales(images)
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        for module in (granules_module, write):
            stack.enter_context(patch.object(module, "seal", seal_empty))
        for module in (selection, transpose, write):
            stack.enter_context(patch.object(module, "run_tasks", scales))
        scales.start("ingest")
        options = {"skip_bad": False, "overwrite": False, "earlier": None}
        granules_module.ingest_granules(list(images), store, settings, **options)
        scales.note("the record and the ledger")
        for method in ("pqf", "smoother", "dct"):
            smgrid.gapfill(smgrid.open_cube(store)[{"y": [0], "x": [0]}], method)  # the imports
            scales.start(f"gapfill {method}")
            smgrid.write(smgrid.gapfill(smgrid.open_cube(store), method), f"{folder}/{method}")
    moisture = smgrid.open_cube(store).soil_moisture
    shape, chunks = " x ".join(map(str, moisture.shape)), np.prod(moisture.data.numblocks)
    header = ("step", "to build", "tasks", "to pickle", "sent", "at once", "keys at once", "client")
    table(f"The world: {shape} in {chunks:,} blocks, {len(images):,} files", [header, *scales.rows])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(scratch)
