"""Granules, cubes and products on a local S3 server, by commands in real processes."""

import itertools
import re
import signal
import socket
import time
from uuid import uuid4

import fsspec
import numpy as np
import pytest
import s3fs
import xarray as xr

import smgrid
from helpers import BOX, command, imerg, series_cube, smap
from object_store import serving
from processes import Running
from smgrid.cube import build

CUBE = series_cube(np.linspace(0.1, 0.4, 40).reshape(4, 10)).chunk(location=1)
OTHER = CUBE.assign(soil_moisture=CUBE.soil_moisture / 2)


@pytest.fixture(scope="module")
def running():
    with serving() as (server, environment), pytest.MonkeyPatch.context() as patch:
        for name, value in environment.items():
            patch.setenv(name, value)
        s3fs.S3FileSystem.clear_instance_cache()
        yield server
    s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture
def server(running):
    running.served.clear()
    yield running
    running.fault = None


@pytest.fixture
def s3(server):
    return fsspec.filesystem("s3", use_listings_cache=False)


@pytest.fixture
def bucket(s3):
    s3.mkdir(name := uuid4().hex)
    return f"s3://{name}"


def any_job(path):
    return re.sub("job-[0-9a-f]+", "job", path)


def upload(s3, folder, url):
    s3.pipe({f"{url}/{path.name}": path.read_bytes() for path in folder.iterdir()})


def test_granules_to_an_appended_cube_and_its_product(s3, bucket, tmp_path):
    for name, day in (("early", "2020-07-01"), ("late", "2020-07-02")):
        (folder := tmp_path / name).mkdir()
        smap(folder, day), imerg(folder, f"{day} 11:00", count=4)
        upload(s3, folder, f"{bucket}/{name}")
    s3.pipe(f"{bucket}/early/.DS_Store", b"not a granule")
    options = {"bbox": BOX, "step": "1h"}
    expected = smgrid.ingest([tmp_path / "early", tmp_path / "late"], tmp_path / "all", **options)

    smgrid.ingest(f"{bucket}/early", cube := f"{bucket}/cube.zarr", **options)
    result = command("ingest", f"{bucket}/late/*", "-o", cube, "--append", "--workers=1")
    assert result.returncode == 0, result.stderr
    xr.testing.assert_equal(smgrid.open_cube(cube), expected)
    with pytest.warns(UserWarning, match="No granule is new"):
        smgrid.ingest(f"{bucket}/late", cube, append=True)

    result = command("gapfill", cube, "-o", product := f"{bucket}/out.zarr", "--method=linear")
    assert result.returncode == 0, result.stderr
    xr.testing.assert_equal(xr.open_zarr(product), smgrid.gapfill(expected, "linear"))
    assert "match their checksums" in command("info", product, "--verify").stdout
    assert not [key for key in s3.find(bucket) if ".partial" in key]


@pytest.mark.parametrize("moment", ["/done/", "/out/flag/c/"])
def test_a_killed_overwrite_resumes(server, s3, bucket, tmp_path, moment):
    smgrid.write(OTHER, tmp_path / "cube")
    smgrid.write(old := CUBE.assign(extra=CUBE.precipitation), out := f"{bucket}/out")
    arguments = ("gapfill", tmp_path / "cube", "-o", out, "--method=linear", "--overwrite")

    writes = itertools.count(1)

    def kill(method, path):
        if method == "PUT" and moment in path and next(writes) == 3:
            server.fault = None
            running.signal(signal.SIGKILL)
            return 500

    server.fault, running = kill, Running(*arguments)
    assert running.result().returncode == -signal.SIGKILL
    if "done" in moment:
        assert smgrid.open_cube(out).equals(old)
    else:
        with pytest.raises(smgrid.SmgridError, match="unfinished"):
            smgrid.open_cube(out)
    time.sleep(0.3)  # for the requests that were on their way
    written = {f"/{key}" for key in s3.find(bucket) if "/done/" in key or "/out/flag/" in key}
    assert written

    server.served.clear()
    result = command(*arguments)
    assert result.returncode == 0, result.stderr
    again = {path for method, path in server.served if method == "PUT"}
    assert not {*map(any_job, written)} & {*map(any_job, again)}
    xr.testing.assert_equal(smgrid.open_cube(out), smgrid.gapfill(OTHER, "linear"))


def test_passing_errors_are_retried(server, bucket):
    count, failed = itertools.count(), {}

    def now_and_then(method, path):
        if next(count) % 17 == 0 and (method, path) not in failed:
            return failed.setdefault((method, path), (500, 503)[len(failed) % 2])

    server.fault = now_and_then
    smgrid.write(CUBE, f"{bucket}/out")
    assert smgrid.open_cube(f"{bucket}/out").equals(CUBE)
    assert len(failed) > 5


def test_an_outage_keeps_the_finished_blocks(server, s3, bucket, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    smgrid.write(CUBE, cube := f"{bucket}/cube")
    arguments = ("gapfill", cube, "-o", out := f"{bucket}/out", "--method=linear")
    server.fault = lambda method, path: path.endswith("/cube/soil_moisture/c/3/0") and 500
    result = command(*arguments)
    causes = ("Internal Server Error.", "InternalError.")  # the wording depends on s3fs's release
    assert result.stderr.startswith(tuple(f"Error: {cube}: cannot read it: {c}" for c in causes))
    assert result.stderr.count("\n") == 1
    assert s3.glob(f"{out}.partial/*/done/*")
    server.fault = None
    assert command(*arguments).returncode == 0
    xr.testing.assert_equal(smgrid.open_cube(out), smgrid.gapfill(CUBE, "linear"))


def test_a_granule_that_cannot_be_reached_is_not_skipped_as_bad(server, s3, bucket, tmp_path):
    smap(tmp_path), imerg(tmp_path, count=2)
    upload(s3, tmp_path, f"{bucket}/granules")
    server.fault = lambda method, path: method == "GET" and "S003000" in path and 403
    with pytest.raises(smgrid.SmgridError, match=r"S003000.*cannot read it: AccessDenied"):
        smgrid.ingest(f"{bucket}/granules", tmp_path / "cube", bbox=BOX, skip_bad=True)


def test_no_right_no_bucket_no_server_and_no_keys(server, bucket, tmp_path, monkeypatch):
    smgrid.write(CUBE, tmp_path / "cube")

    def refused(output, cause):
        result = command("gapfill", tmp_path / "cube", "-o", output, "--method=linear")
        assert result.stderr.startswith(f"Error: {output}: cannot write it: {cause}"), result.stderr
        assert result.stderr.count("\n") == 1

    server.fault = lambda method, path: method == "PUT" and 403
    refused(f"{bucket}/out", "AccessDenied")
    server.fault = None
    refused("s3://absent/out", "The specified bucket does not exist")
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        refused(f"{bucket}/out", "Could not connect")
        monkeypatch.delenv("AWS_ACCESS_KEY_ID")
        monkeypatch.setenv("HOME", str(tmp_path))
        refused(f"{bucket}/out", "Unable to locate credentials")


def test_a_live_writer_turns_another_away(bucket, tmp_path, monkeypatch):
    monkeypatch.setattr(build, "_RENEWAL_SECONDS", 0.2)
    smgrid.write(CUBE, tmp_path / "cube")
    with pytest.raises(KeyError), build.building(out := f"{bucket}/out", "0" * 16, False):  # noqa: PT012
        result = command("gapfill", tmp_path / "cube", "-o", out, "--method=linear")
        raise KeyError
    assert result.stderr == f"Error: Another command is writing {out}. Wait for it to end.\n"


def test_a_silent_writer_is_replaced_and_cannot_then_swap(s3, bucket, monkeypatch):
    monkeypatch.setattr(build, "_EXPIRY_SECONDS", 0.3)
    monkeypatch.setattr(build._Lease, "_renew", lambda self: None)
    with pytest.raises(smgrid.SmgridError, match="Another command"):  # noqa: SIM117
        with build.building(out := f"{bucket}/out", "0" * 16, overwrite=True):
            smgrid.write(CUBE, out)
    assert smgrid.open_cube(out).equals(CUBE)
