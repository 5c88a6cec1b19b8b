import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import xarray as xr

import smgrid
from helpers import command, files_of, statuses

ROOT = Path(__file__).parents[2]


def test_help_loads_no_heavy_library():
    line = [sys.executable, "-X", "importtime", "-m", "smgrid", "--help"]
    result = subprocess.run(line, capture_output=True, text=True, check=True)
    assert "gapfill" in result.stdout
    assert not [name for name in ("numpy", "xarray", "dask", "numba") if name in result.stderr]


def test_filling_loads_no_library_that_only_other_commands_need():
    code = "import sys, smgrid.reporting.summaries; from smgrid import gapfill; print(*sys.modules)"
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    others = {"scipy.stats", "sklearn", "matplotlib", "shapely", "requests"}
    assert not others.intersection(result.stdout.split())


def test_granules_to_product_by_command_and_by_recipe(granules, tmp_path):
    folder, box = granules
    ingest = command("ingest", folder, "-o", "cube.zarr", "--bbox", box, cwd=tmp_path)
    assert (ingest.returncode, ingest.stderr) == (0, "")
    assert "removed: snow, ice or frozen ground" in ingest.stdout
    fill = command("gapfill", "cube.zarr", "-o", "product.zarr", "--workers", 1, cwd=tmp_path)
    assert (fill.returncode, fill.stderr) == (0, "")
    assert "16 of 16 fitted" in fill.stdout
    assert "IMERG half-hourly, 4,800 file(s)" in command("info", tmp_path / "product.zarr").stdout

    recipe = [ROOT / "recipes" / "conus_12_hourly.py", folder, tmp_path / "r", f"--bbox={box}"]
    subprocess.run([sys.executable, *recipe, "--workers=2"], check=True)
    product = smgrid.open_cube(tmp_path / "product.zarr")
    xr.testing.assert_equal(smgrid.open_cube(tmp_path / "r" / "pqf.zarr"), product)


def test_a_killed_run_resumes_on_other_workers_to_the_same_values(conus, tmp_path):
    smgrid.write(conus.chunk(location=8), tmp_path / "cube")
    arguments = ["gapfill", tmp_path / "cube", "-o", tmp_path / "out"]
    line = [sys.executable, "-m", "smgrid", *arguments, "--workers=1"]
    with subprocess.Popen(line, start_new_session=True) as process:
        while len(done := list(tmp_path.glob("out.partial/*/done/*"))) < 3:
            assert process.poll() is None
            time.sleep(0.01)
        os.killpg(process.pid, signal.SIGKILL)
    assert "unfinished" in command("info", tmp_path / "out").stderr
    chunk = f"flag/c/{done[0].name.removeprefix('block-')}/0"
    written = (done[0].parents[1] / "new" / chunk).stat().st_mtime_ns

    result = command(*arguments, "--workers=2")
    assert "195 of 206 fitted" in result.stdout, result.stderr
    assert (tmp_path / "out" / chunk).stat().st_mtime_ns == written
    product = smgrid.open_cube(tmp_path / "out").load()
    xr.testing.assert_equal(product, smgrid.gapfill(conus))
    assert statuses(product).count("fitted") == 195
    assert sorted(os.listdir(tmp_path)) == ["cube", "out"]


def test_mistakes_give_one_line_and_change_nothing(simulated, tmp_path):
    smgrid.write(simulated, tmp_path / "old")
    simulated.assign(soil_moisture=simulated.soil_moisture * 100).to_netcdf(tmp_path / "percent.nc")
    (tmp_path / "empty").mkdir()
    (tmp_path / "filled.csv").write_text("time,soil_moisture\n2020-01-01,0.2\n")
    before = files_of(tmp_path)
    for line, cause in (
        ("gapfill percent.nc -o old --overwrite --workers 1", "percent.nc: soil_moisture holds"),
        ("gapfill percent.nc -o old", "old exists"),
        ("gapfill old -o old --overwrite", "input too"),
        ("gapfill old -o new --option min_limbs=many", "THRESHOLD=NUMBER"),
        ("gapfill old -o new --workers 0", "1 or more"),
        ("ingest empty -o old --overwrite --workers 1", "empty is empty"),
        ("report old -o page.html", "not a gap-filled product"),
        ("report filled.csv -o page.html", "filled.csv is a table"),
        ("demo -o old", "holds other files"),
    ):
        result = command(*line.split(), cwd=tmp_path)
        assert result.returncode == 1
        assert result.stderr.count("\n") == 1, result.stderr
        assert cause in result.stderr
    assert files_of(tmp_path) == before


def test_a_local_cluster_listens_on_loopback_only_and_can_be_reached_by_address(
    simulated, tmp_path
):
    simulated.to_netcdf(tmp_path / "cube.nc")
    with smgrid.cluster.connect(workers=1) as client:
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [each for process in family for each in process.net_connections()]
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
        address = client.scheduler.address
        result = command("gapfill", "cube.nc", "-o", "out", "--scheduler", address, cwd=tmp_path)
        assert result.returncode == 0, result.stderr
        with pytest.raises(smgrid.SmgridError, match="not both"):
            smgrid.cluster.connect(2, address).__enter__()
    xr.testing.assert_equal(smgrid.open_cube(tmp_path / "out"), smgrid.gapfill(simulated))
