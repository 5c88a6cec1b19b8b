"""Commands in real processes that are killed, interrupted, raced or starved of disk."""

import os
import random
import shutil
import signal
import socket
import subprocess
import sys
from functools import partial

import dask
import psutil
import pytest
import xarray as xr

import smgrid
from helpers import NINE, command, files_of
from processes import Running, at_change
from smgrid.synthetic.granules import write_granules
from smgrid.synthetic.world import World

PLACE = NINE.window(range(272, 276), range(900, 904))
BOX = "--bbox=" + ",".join(map(str, PLACE.box))
# For each job: what is at the target beforehand, if anything, and the command.
JOBS = {
    "ingest": (None, ["ingest", "early", "late", BOX]),
    "gapfill": (None, ["gapfill", "long.zarr"]),
    "ingest --append": ("early.zarr", ["ingest", "late", "--append"]),
    "gapfill --append": ("filled.zarr", ["gapfill", "long.zarr", "--append"]),
    "overwrite": ("filled.zarr", ["gapfill", "long.zarr", "--method=pqd", "--overwrite"]),
}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory, simulated):
    folder = tmp_path_factory.mktemp("inputs")
    write_granules(World(PLACE), folder / "early", "2020-06-01", 2)
    write_granules(World(PLACE), folder / "late", "2020-06-03", 2)
    smgrid.ingest(folder / "early", folder / "early.zarr", bbox=tuple(PLACE.box))
    cube = simulated.chunk(y=2, x=5)
    smgrid.write(cube, folder / "long.zarr")
    smgrid.write(smgrid.gapfill(cube.isel(time=slice(350))), folder / "filled.zarr")
    return folder


@pytest.fixture(scope="module")
def filled(simulated):
    return smgrid.gapfill(simulated)


def done_in(target):
    records = target.parent.glob(f"{target.name}.partial/*/done/*")
    return {record.name for record in records}


def holds(store, expected):
    return smgrid.open_cube(store).equals(expected)


@pytest.mark.parametrize("job", JOBS)
def test_sigkill_at_four_seeded_moments_of_each_job(inputs, tmp_path, job):
    earlier, arguments = JOBS[job]
    old = smgrid.open_cube(inputs / earlier).load() if earlier else None

    def run(target, moment=None):
        hook = partial(at_change, str(target), moment, log := f"{target}.log")
        result = Running(*arguments, "-o", target, cwd=inputs, before=hook).result()
        with open(log) as file:
            return result, file.read().splitlines()

    def prepared(name):
        if earlier:
            shutil.copytree(inputs / earlier, tmp_path / name)
        return tmp_path / name

    result, changes = run(target := prepared("undisturbed"))
    assert result.returncode == 0, result.stderr
    expected = smgrid.open_cube(target).load()
    work = [i for i, change in enumerate(changes) if "/done/" in change]
    whole = next(i for i, change in enumerate(changes) if change.endswith("/whole"))
    seeded = random.Random(job)
    moments = (
        seeded.randrange(work[1]),
        seeded.randrange(work[1] + 1, work[-1]),
        seeded.randrange(work[-1], whole + 1),
        whole + seeded.randint(1, 2),  # in the swap
    )
    for moment in moments:
        result, _ = run(target := prepared(f"killed-at-{moment}"), moment)
        assert result.returncode == -signal.SIGKILL, result.stderr
        if target.exists():
            assert holds(target, old if earlier and moment <= whole + 1 else expected)
        else:
            with pytest.raises(smgrid.SmgridError, match=r"unfinished|no such file"):
                smgrid.open_cube(target)
            if earlier:  # between the two renames
                assert holds(*tmp_path.glob(f"{target.name}.partial/*/old"), old)
        finished = done_in(target)
        assert finished or moment <= work[1]

        result, again = run(target)
        assert result.returncode == 0, result.stderr
        assert not finished & {change.rpartition("/done/")[2] for change in again}
        assert holds(target, expected)
        assert not [*tmp_path.glob("*.partial"), *target.rglob("*.partial")]


def test_a_killed_worker_changes_nothing(simulated, filled, tmp_path):
    smgrid.write(simulated.chunk(y=1, x=2), tmp_path / "cube")
    running = Running("gapfill", "cube", "-o", "out", "--workers=2", cwd=tmp_path)
    running.wait_for(lambda: len(done_in(tmp_path / "out")) >= 2)
    family = psutil.Process(running.pid).children(recursive=True)
    next(each for each in family if "spawn_main" in " ".join(each.cmdline())).kill()
    assert len(done_in(tmp_path / "out")) < 30
    result = running.result()
    assert (result.returncode, result.stderr) == (0, "")
    assert holds(tmp_path / "out", filled)


def test_a_block_that_kills_its_workers_stops_the_run(simulated, tmp_path):
    def fatal(block, block_id=None):
        if block_id == (1, 0, 0):
            os._exit(1)
        return block

    cube = simulated[["soil_moisture"]].chunk(y=3)
    cube["soil_moisture"].data = cube["soil_moisture"].data.map_blocks(fatal, dtype="f4")
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        smgrid.cluster.connect(1),
        pytest.raises(smgrid.SmgridError, match="Workers died again and again"),
    ):
        smgrid.write(cube, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_ctrl_c_ends_the_workers_and_keeps_their_blocks(simulated, filled, tmp_path):
    smgrid.write(simulated.chunk(y=1, x=2), tmp_path / "cube")
    running = Running("gapfill", "cube", "-o", "out", "--workers=1", cwd=tmp_path)
    finished = running.wait_for(lambda: done_in(tmp_path / "out"))
    family = psutil.Process(running.pid).children(recursive=True)
    running.signal(signal.SIGINT)  # to all of them, as a terminal sends it
    assert not psutil.wait_procs(family, timeout=60)[1]
    result = running.result(60)
    assert result.returncode == 130
    assert result.stderr.count("\n") == 1, result.stderr
    assert "Interrupted" in result.stderr
    assert done_in(tmp_path / "out") >= finished
    assert command("gapfill", "cube", "-o", "out", cwd=tmp_path).returncode == 0
    assert holds(tmp_path / "out", filled)


def test_a_second_command_is_turned_away_and_the_first_finishes(inputs, filled, tmp_path):
    pause = partial(
        at_change, str(target := tmp_path / "out"), 60, tmp_path / "log", signal.SIGSTOP
    )
    first = Running("gapfill", "long.zarr", "-o", target, cwd=inputs, before=pause)
    first.wait_for(lambda: psutil.Process(first.pid).status() == psutil.STATUS_STOPPED)
    second = command(
        "gapfill", "long.zarr", "-o", target, "--method=pqd", "--overwrite", cwd=inputs
    )
    first.signal(signal.SIGCONT)
    assert second.stderr == f"Error: Another command is writing {target}. Wait for it to end.\n"
    assert first.result().returncode == 0
    assert holds(target, filled)


def test_a_scheduler_that_dies_gives_one_line_and_loses_nothing(simulated, filled, tmp_path):
    smgrid.write(simulated.chunk(y=1, x=2), tmp_path / "cube")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    script = (
        "import time, distributed; cluster = distributed.LocalCluster(n_workers=1, processes=False,"
        f" threads_per_worker=1, host='127.0.0.1', protocol='tcp://', scheduler_port={port},"
        " dashboard_address='127.0.0.1:0'); print(flush=True); time.sleep(300)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as cluster:
        try:
            cluster.stdout.readline()
            arguments = ("gapfill", "cube", "-o", "out")
            running = Running(*arguments, f"--scheduler=127.0.0.1:{port}", cwd=tmp_path)
            finished = running.wait_for(lambda: done_in(tmp_path / "out"))
        finally:
            cluster.kill()
    result = running.result(90)
    assert result.stderr.startswith("Error: The Dask scheduler was lost"), result.stderr
    assert result.stderr.count("\n") == 1
    assert done_in(tmp_path / "out") >= finished
    assert command(*arguments, cwd=tmp_path).returncode == 0
    assert holds(tmp_path / "out", filled)


def test_a_full_disk_and_then_a_read_only_one(inputs, filled, tmp_path):
    """On a small disk of the test's own, which only its processes see."""
    own_mounts = ["unshare", "--map-root-user", "--mount"]
    if not shutil.which("unshare") or subprocess.run([*own_mounts, "true"]).returncode:
        pytest.skip("this system gives no private mounts")
    old = inputs / "filled.zarr"
    kilobytes = (
        sum(path.stat().st_size // 4096 + 1 for path in old.rglob("*") if path.is_file()) * 4
    )
    script = f"""
        mkdir disk && mount -t tmpfs -o size={kilobytes * 7 // 4}k tmpfs disk || exit
        cp -r {old} disk/out
        fill() {{ {sys.executable} -m smgrid gapfill {inputs}/long.zarr -o disk/out --overwrite; }}
        fill 2> full.txt; cp -r disk after-full
        mount -o remount,ro disk
        fill 2> read-only.txt
        mount -o remount,rw,size=64m disk
        fill && cp -r disk at-last
    """
    subprocess.run([*own_mounts, "sh", "-c", script], cwd=tmp_path, check=True, timeout=300)
    for name, cause in (
        ("full", "No space left on device"),
        ("read-only", "Read-only file system"),
    ):
        message = (tmp_path / f"{name}.txt").read_text()
        assert message.startswith(f"Error: disk/out: cannot write it: {cause}."), message
        assert message.count("\n") == 1
    assert [*files_of(tmp_path / "after-full" / "out").values()] == [*files_of(old).values()]
    assert done_in(tmp_path / "after-full" / "out")
    xr.testing.assert_equal(smgrid.open_cube(tmp_path / "at-last" / "out"), filled)
    assert os.listdir(tmp_path / "at-last") == ["out"]
