"""Each command and snippet in the docs and in the help runs as it is written."""

import inspect
import json
import os
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import dask
import numpy as np
import pandas as pd
import psutil
import pytest
import s3fs
import typer
import yaml
from distributed import Client
from matplotlib import pyplot
from matplotlib.image import imread
from typer.testing import CliRunner

import smgrid
from helpers import command, statuses
from manual import PAGES, ROOT, blocks, examples
from object_store import serving
from processes import free_address, stop
from smgrid.cli.app import app
from smgrid.parallel.clusters import ClusterFile
from smgrid.viewer import server

# What cannot run inside these tests, by its first words, and where it does run.
ELSEWHERE = {
    "pip install": "make test-wheel",
    "make test": ".ci/run",
    "make demo": "the tutorial's test, for fewer days",
    "smgrid demo": "the tutorial's test, for fewer days",
    "smgrid download": "tests/cli/test_download.py, against a local server",
    "smgrid ingest hawaii": "the test of Hawaii, on real data",
    "smgrid gapfill hawaii": "the test of Hawaii, on real data",
    "smgrid validate hawaii": "the test of Hawaii, on real data",
    "smgrid compare hawaii": "the test of Hawaii, on real data",
    "sbatch": "make test-slurm",
    "docker build": "nowhere, as it needs a container engine",
}


def run(example):
    """A list of words or a Python snippet, which must succeed and write its output."""
    if isinstance(example, str):
        Path("snippet.py").write_text(example)
        example = ["python", "snippet.py"]
    program, *words = example
    if program == "smgrid":
        if words[0] == "build":  # years of granules take too long, and the last option counts
            words += ["--start", "2020-07-01", "--end", "2020-07-02"]
        done = command(*words) if words[0] == "demo" else in_this_process(words)
    else:
        if program == "python":
            program = sys.executable
            words = [ROOT / word if word.startswith("recipes/") else word for word in words]
        done = subprocess.run([program, *words], capture_output=True, text=True)
    assert done.returncode == 0, (example, done.stderr)
    assert "Traceback" not in done.stderr
    if "-o" in words and "://" not in (output := words[words.index("-o") + 1]):
        assert Path(output).exists() != ("--dry-run" in words)
    return done


def in_this_process(words):
    """A new Python for each line would double the tests' time. The viewer closes at once."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(server.Viewer, "wait", server.Viewer.close)
        patch.setattr(server, "webbrowser", SimpleNamespace(open=len))
        result = CliRunner().invoke(app, words, catch_exceptions=False)
    return subprocess.CompletedProcess(words, result.exit_code, result.stdout, result.stderr)


def run_all(lines):
    """An output named as one of the given files is renamed, as later lines need that file."""
    given = set(os.listdir())
    for line in lines:
        if isinstance(line, list):
            if " ".join(line).startswith(tuple(ELSEWHERE)):
                continue
            if "-o" in line and line[place := line.index("-o") + 1].rstrip("/") in given:
                line[place] = f"new_{line[place]}"
        run(line)


@pytest.mark.usefixtures("workspace")
@pytest.mark.parametrize(
    "page",
    [
        page
        for page in PAGES
        if page not in ("tutorial", "scaling", "download") and any(examples(page))
    ],
)
def test_a_page(page):
    run_all(examples(page))


@pytest.mark.usefixtures("workspace")
def test_the_help():
    commands = dict(typer.main.get_command(app).commands)
    commands |= commands.pop("sm2rain").commands
    texts = (inspect.cleandoc(each.help).partition("\b\n")[2] for each in commands.values())
    lines = [shlex.split(line) for text in texts for line in text.splitlines()]
    assert len(lines) >= 12
    run_all(lines)


def test_the_tutorial_from_the_demo_on(tmp_path, monkeypatch):
    demo, (cd, folder), *steps = examples("tutorial")
    monkeypatch.chdir(tmp_path)
    done = run(demo)
    assert (done.stderr, cd) == ("", "cd")
    assert all(
        w in done.stdout.splitlines()[-1] for w in ("simulated", "report.html", "smgrid view")
    )
    monkeypatch.chdir(folder)
    assert statuses(smgrid.open_cube("pqf.zarr")).count("fitted") > 1000
    page = Path("report.html").read_text()
    for text in ("data are simulated", "Nowhere-01", "<td>linear<", "<td>pqf<", "<td>smoother<"):
        assert text in page
    assert len(np.unique(imread("figure.png").reshape(-1, 4), axis=0)) > 200

    assert [run(step).stderr for step in steps] == [""] * len(steps)


def test_hawaii(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("hawaii").symlink_to(data / "hawaii")
    lines = [line for page in ("validation", "compare") for line in examples(page)]
    said = [run(line).stdout for line in lines if line[0] == "smgrid" and "hawaii" in line[2]]
    assert len(said) == 4
    assert "4,176     0.74" in said[2]
    places = pd.read_csv("hawaii-comparison/places.csv").query("season == 'all' and ubrmse > 0")
    for _, own in places.groupby("product"):
        n, r, error = own[["n", "pearson", "ubrmse"]].median()
        row = f"| {len(own)} | {n:.0f} | {r:.2f} | {error:.3f} |"
        assert row in (ROOT / "docs" / "compare.md").read_text()


def test_the_notebook_draws_its_figures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.close("all")
    names = {}
    for cell in json.loads((ROOT / "docs" / "notebook.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    figures = [pyplot.figure(number) for number in pyplot.get_fignums()]
    pyplot.close("all")
    assert [figure.axes[0].has_data() for figure in figures] == [True] * 4
    assert Path("months.nc").exists()


def scaling(word, **changes):
    """That page's commands with ``word`` in them, with addresses and the like replaced."""
    lines = [shlex.join(line) for line in examples("scaling")]
    for old, new in changes.items():
        lines = [line.replace(old, new) for line in lines]
    return [shlex.split(line) for line in lines if word in line]


def test_each_line_on_scaling_has_a_test_below():
    words = ("tcp://", "tls://", "openssl", "--cluster", "s3://", "sbatch", "docker build")
    assert sorted(line for word in words for line in scaling(word)) == sorted(examples("scaling"))


@pytest.mark.usefixtures("workspace")
def test_a_scheduler_and_a_cluster_file(client):
    (line,) = scaling("tcp://", **{"tcp://10.0.0.5:8786": client.scheduler.address})
    run(line)
    assert client.cluster.scheduler.n_tasks > 0
    run_all(scaling("--cluster"))
    Path("slurm.toml").write_text(*blocks("scaling", "toml"))
    assert ClusterFile.read("slurm.toml").kind == "slurm"


@pytest.mark.usefixtures("workspace")
def test_tls(monkeypatch):
    run(*scaling("openssl"))
    settings = blocks("scaling", "yaml")[0].replace("/path/to", os.getcwd())
    Path("tls.yaml").write_text(settings)
    monkeypatch.setenv("DASK_CONFIG", os.path.abspath("tls.yaml"))
    address = free_address()
    changes = {"10.0.0.5:8786": address, ":8787": ":0", "--nworkers 8": "--host 127.0.0.1"}
    *servers, fill = scaling("tls://", **changes)
    with ExitStack() as stack:
        started = []
        for _, *words in servers:
            line = [sys.executable, "-m", "dask", *words]
            started.append(stack.enter_context(psutil.Popen(line, stderr=subprocess.DEVNULL)))
            stack.callback(stop, started[-1])
        stack.enter_context(dask.config.set(client_settings(settings)))
        observer = stack.enter_context(Client(f"tls://{address}", timeout=60))
        observer.wait_for_workers(1, timeout=60)
        family = [*started, *started[1].children(recursive=True)]
        sockets = [each for process in family for each in process.net_connections()]
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
        # A new process, since Dask reads its configuration on import.
        run(["python", "-m", *fill])


def client_settings(settings):
    comm = yaml.safe_load(settings)["distributed"]["comm"]
    tls = {"ca-file": comm["tls"]["ca-file"]}
    tls |= {f"client.{name}": path for name, path in comm["tls"]["client"].items()}
    return {f"distributed.comm.tls.{name}": value for name, value in tls.items()}


@pytest.mark.usefixtures("workspace")
def test_object_storage(monkeypatch):
    with serving() as (_, environment):
        for name, value in environment.items():
            monkeypatch.setenv(name, value)
        s3 = s3fs.S3FileSystem(skip_instance_cache=True, use_listings_cache=False)
        s3.mkdir("bucket")
        for pattern in ("SMAP*20200502*", "*IMERG.20200502-S0*", "*IMERG.20200502-S1[01]*"):
            for path in Path("granules").rglob(pattern):
                s3.put(str(path), f"bucket/{path}")
        run_all(scaling("s3://", conus="-94,41.8,-93.4,42.2"))
        assert s3.exists("bucket/product.zarr/soil_moisture/zarr.json")
