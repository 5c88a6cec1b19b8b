"""The fit and run of one pixel, on one core, beside those of an earlier commit.

Name a commit, and then perhaps a method. The default is the first release. The two take turns in
processes of their own, and each one's fastest turn counts. The real pixels are repeated to 4,384
steps for the times, and are as they are for the errors.
"""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

import smgrid
from common import DATA, real_pixels, simulated_land, table

ROOT, TURNS = Path(__file__).parents[1], 15
# It uses public functions alone, so that it runs on any release.
SERVER = """
import pickle, sys, time, smgrid
while True:
    function, args, keywords = pickle.load(sys.stdin.buffer)
    start = time.process_time()
    result = getattr(smgrid, function)(*args, **keywords)
    pickle.dump((time.process_time() - start, result.rmse.values.ravel()), sys.stdout.buffer)
    sys.stdout.flush()
"""


def start(folder):
    paths = os.pathsep.join([str(folder), str(Path(folder, "kernels"))])
    line, pipe = [sys.executable, "-W", "ignore", "-c", SERVER], subprocess.PIPE
    environment = os.environ | {"PYTHONPATH": paths}
    return subprocess.Popen(line, stdin=pipe, stdout=pipe, cwd=folder, env=environment)


def ask(servers, function, *args, **keywords):
    """The seconds and the RMSEs, of the earlier commit and then of this one."""
    answers = []
    for server in servers:
        pickle.dump((function, args, keywords), server.stdin)
        server.stdin.flush()
        answers.append(pickle.load(server.stdout))
    return zip(*answers, strict=True)


def compare(servers):
    real = smgrid.open_cube(DATA / "conus" / "smap_nldas.nc").load().drop_encoding()
    simulated = simulated_land(16, 16, 4384)
    rows = [("", "pixels", "then, ms", "now, ms", "times as fast", "error over then's", "95th")]
    for method in sys.argv[2:] or ("pqf", "smoother"):
        repeated = real_pixels(method).drop_encoding()
        repeated = repeated.isel(location=np.tile(np.arange(repeated.sizes["location"]), 3))
        for name, timed, scored in (("real", repeated, real), ("simulated", simulated, simulated)):
            turns = TURNS if method == "pqf" else TURNS // 3
            seconds = [next(ask(servers, "gapfill", timed, method)) for _ in range(turns)]
            then, now = 1e3 * np.min(seconds, axis=0) / timed.soil_moisture[..., 0].size
            if method == "pqf":  # how close the fit is
                errors = [list(ask(servers, "gapfill", scored, method))[1]]
            else:
                draws = [(pattern, seed) for pattern in ("random", "blocks") for seed in range(3)]
                errors = [
                    list(ask(servers, "crossvalidate", scored, method, pattern, seed=seed))[1]
                    for pattern, seed in draws
                ]
            before, after = np.concatenate(errors, axis=1)
            ratios = np.nanmean(after) / np.nanmean(before), np.nanpercentile(after / before, 95)
            figures = *(f"{x:.3f}" for x in (then, now)), f"{then / now:.2f}"
            rows.append((method, name, *figures, *(f"{x:.4f}" for x in ratios)))
    table("One pixel. The error is pqf's mean RMSE, and the smoother's cross-validated", rows)


def main(commit):
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        servers = [start(folder), start(ROOT)]
        try:
            compare(servers)
        finally:
            for server in servers:
                server.kill()


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else "d27a7d1")
