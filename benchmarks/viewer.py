"""The viewer on the six-year US product of jobs.py, as a command, beside a bare Zarr copy.

Name a folder to keep the cube and the product between runs, as in jobs.py.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from urllib.request import urlopen

import numpy as np

import smgrid
from common import SMALL, peak_gb, table, timed
from conus import WORKERS, bare_copy
from jobs import make_inputs, prepared


def measure(product, scratch):
    line = [sys.executable, "-m", "smgrid", "view", product, "--no-browser", "--port=0"]
    environment, start = os.environ | {"SMGRID_CACHE_DIR": scratch}, time.perf_counter()
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True, env=environment) as server:
        try:
            url = next(word for word in server.stdout.readline().split() if "://" in word)

            def ask(topic, **query):
                more = "".join(f"&{name}={value}" for name, value in query.items())
                with urlopen(f"{url}api/{topic}?variable=soil_moisture{more}") as answer:
                    return answer.read()

            about = json.loads(ask("product"))
            ask("map", slot=about["first"]), ask("scale")
            first = time.perf_counter() - start
            while json.loads(ask("progress"))["share"] < 1:
                time.sleep(0.1)
            overview, random = time.perf_counter() - start - first, np.random.default_rng(0)
            maps = [timed(ask, "map", slot=n) for n in random.integers(about["first"], size=30)]
            sides = (random.choice(about[axis][1:-1], 30) for axis in ("rows", "columns"))
            series = [timed(ask, "series", place=f"{y},{x}") for y, x in zip(*sides, strict=True)]
            return first, overview, maps, series, peak_gb(server.pid)
        finally:
            server.terminate()


def main(root, scratch):
    folder = prepared(root, 0.01 if SMALL else 1.0)
    make_inputs("compare", folder, ["smoother"])
    product = str(folder / "smoother.zarr")
    with smgrid.cluster.connect(WORKERS) as client:
        copies = (f"{scratch}/copy-{turn}" for turn in range(2))
        copy = min(timed(bare_copy, client, product, to, ["soil_moisture"]) for to in copies)
    first, overview, maps, series, memory = measure(product, scratch)
    table(
        "The viewer, on the smoother's product for six simulated US years",
        [
            ("from the command to the first map", f"{first:.1f} s"),
            ("bare copy of the variable", f"{copy:.1f} s"),
            ("overview", f"{overview:.1f} s, {overview / copy:.2f} x that copy"),
            ("a map: median and slowest", f"{np.median(maps):.3f} s, {max(maps):.3f} s"),
            ("a series: median and slowest", f"{np.median(series):.3f} s, {max(series):.3f} s"),
            ("peak memory", f"{memory:.2f} GB"),
        ],
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(next((word for word in sys.argv[1:] if word != "--small"), scratch), scratch)
