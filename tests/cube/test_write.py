import errno
import os
import shutil

import dask
import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr

import smgrid
from helpers import files_of, series_cube
from smgrid.core.paths import locate_store
from smgrid.cube import build as build_module
from smgrid.cube import write
from smgrid.cube.blocks import block_tasks

CUBE = series_cube(np.linspace(0.1, 0.4, 60).reshape(6, 10), porosity=0.5).chunk(location=1)
OTHER = CUBE.assign(soil_moisture=CUBE.soil_moisture / 2)


class Stop(BaseException):
    """As abrupt as a kill: nothing of ours may catch it."""


@pytest.fixture(params=["disk", "object store"])
def store(request, tmp_path):
    return (
        str(tmp_path / "a.zarr") if request.param == "disk" else f"memory://{tmp_path.name}/a.zarr"
    )


def holds(store, expected):
    return smgrid.open_cube(store).equals(expected)


@pytest.fixture
def blocks(monkeypatch):
    """Lists the blocks that are written, and stops at ``blocks.limit`` of them."""

    class Written(list):
        limit = None

    written, write_block = Written(), write._write_block

    def counted(build, unit, *rest):
        if len(written) == written.limit:
            raise Stop
        write_block(build, unit, *rest)
        written.append(unit)

    monkeypatch.setattr(write, "_write_block", counted)
    with dask.config.set(num_workers=1):
        yield written


def test_round_trip_with_odd_layouts_and_labels(store):
    cube = CUBE.assign_coords(name=("location", list("abcdef"))).assign(
        wet=CUBE.soil_moisture > 0.2, gauge=("time", np.arange(10.0))
    )
    smgrid.write(cube.transpose("time", "location").chunk(time=3, location=(1, 5)), store)
    xr.testing.assert_equal(smgrid.open_cube(store), cube)
    assert smgrid.open_cube(store).soil_moisture.encoding["chunks"][-1] == 10


def test_a_single_series(store):
    smgrid.write(CUBE.isel(location=0), store)
    assert holds(store, CUBE.isel(location=0))


def test_a_result_is_replaced_only_on_request(store):
    smgrid.write(CUBE.assign(extra=CUBE.porosity), store)
    with pytest.raises(smgrid.SmgridError, match="overwrite=True"):
        smgrid.write(OTHER, store)
    smgrid.write(OTHER, store, overwrite=True)
    assert holds(store, OTHER)
    filesystem, path = fsspec.url_to_fs(store)
    assert not filesystem.exists(f"{path}.partial")


def test_a_store_can_be_rewritten_from_itself(store):
    smgrid.write(CUBE, store)
    cube = smgrid.open_cube(store)
    smgrid.write(cube.assign(soil_moisture=cube.soil_moisture / 2), store, overwrite=True)
    assert holds(store, OTHER)


def test_resuming_writes_only_the_missing_blocks(store, blocks):
    blocks.limit = 4
    with pytest.raises(Stop):
        smgrid.write(CUBE, store)
    with pytest.raises(smgrid.SmgridError, match="unfinished"):
        smgrid.open_cube(store)
    with pytest.raises(smgrid.SmgridError, match="unfinished"):
        smgrid.open_cube(build_module._builds(*locate_store(store))[0].url("new"))
    with pytest.raises(smgrid.SmgridError, match="other inputs or settings"):
        smgrid.write(OTHER, store)
    blocks.limit = None
    smgrid.write(CUBE, store)
    assert sorted(blocks) == [f"block-{i}" for i in range(6)]
    assert holds(store, CUBE)


def test_a_finished_block_that_has_since_been_purged_is_written_again(tmp_path, blocks):
    blocks.limit = 4
    with pytest.raises(Stop):
        smgrid.write(CUBE, tmp_path / "a")
    next(tmp_path.glob(f"a.partial/*/new/porosity/c/{blocks[0].removeprefix('block-')}")).unlink()
    blocks.limit = None
    smgrid.write(CUBE, tmp_path / "a")
    assert len(blocks) == 7
    assert holds(tmp_path / "a", CUBE)


def test_a_chunk_purged_during_the_run_leaves_no_store(tmp_path, monkeypatch):
    write_blocks = write._write_blocks

    def purged(*arguments):
        write_blocks(*arguments)
        next(tmp_path.glob("a.partial/*/new/soil_moisture/c/2/0")).unlink()

    monkeypatch.setattr(write, "_write_blocks", purged)
    with pytest.raises(smgrid.SmgridError, match="soil_moisture were removed"):
        smgrid.write(CUBE, tmp_path / "a")
    assert not os.listdir(tmp_path)


def test_an_input_edited_in_place_is_not_resumed(tmp_path, blocks):
    smgrid.write(CUBE, tmp_path / "in")
    blocks.limit = 8
    with pytest.raises(Stop):
        smgrid.write(smgrid.open_cube(tmp_path / "in"), tmp_path / "out")
    zarr.open_array(tmp_path / "in" / "soil_moisture")[0] = 0.9
    with pytest.raises(smgrid.SmgridError, match="other inputs or settings"):
        smgrid.write(smgrid.open_cube(tmp_path / "in"), tmp_path / "out")


def test_the_old_result_survives_until_the_new_is_whole(store, blocks):
    smgrid.write(CUBE, store)
    blocks.limit = 9
    with pytest.raises(Stop):
        smgrid.write(OTHER, store, overwrite=True)
    assert holds(store, CUBE)


@pytest.mark.parametrize("calls", range(8))
def test_a_stop_at_any_point_of_the_swap_is_mended(store, blocks, monkeypatch, calls):
    smgrid.write(CUBE, store)
    filesystem, left = type(fsspec.url_to_fs(store)[0]), [calls]
    with monkeypatch.context() as patch:
        for owner, name in ((os, "rename"), (filesystem, "rm"), (filesystem, "copy")):
            real = getattr(owner, name)

            def stopping(*args, real=real, **kwargs):
                if len(blocks) == 12:
                    left[0] -= 1
                    if left[0] < 0:
                        raise Stop
                return real(*args, **kwargs)

            patch.setattr(owner, name, stopping)
        try:
            smgrid.write(OTHER, store, overwrite=True)
        except Stop:
            try:
                whole = holds(store, CUBE) or holds(store, OTHER)
            except smgrid.SmgridError as error:
                whole = "unfinished" in str(error)
            assert whole
    smgrid.write(OTHER, store, overwrite=True)
    assert holds(store, OTHER)


@pytest.mark.parametrize("name", ["a.zarr/thesis.tex", "a.zarr"])
def test_what_is_not_a_cube_is_never_deleted(tmp_path, name):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text("years of work")
    before = files_of(tmp_path)
    with pytest.raises(smgrid.SmgridError, match="not an smgrid cube"):
        smgrid.write(CUBE, tmp_path / "a.zarr", overwrite=True)
    assert files_of(tmp_path) == before


def test_files_in_the_work_folder_that_are_not_ours_stay(tmp_path):
    (tmp_path / "a.partial" / "new").mkdir(parents=True)
    (tmp_path / "a.partial" / "new" / "thesis.tex").write_text("years of work")
    smgrid.write(CUBE, tmp_path / "a")
    assert (tmp_path / "a.partial" / "new" / "thesis.tex").read_text() == "years of work"


def test_a_task_that_outlives_its_job_cannot_spoil_the_next(store, monkeypatch):
    stragglers, write_block = [], write._write_block

    def postponed(*arguments):
        stragglers.append(arguments)
        raise Stop

    def overtaken(*arguments):
        write_block(*arguments)
        with pytest.raises(smgrid.SmgridError, match="was removed"):
            write_block(*stragglers[0])

    monkeypatch.setattr(write, "_write_block", postponed)
    with pytest.raises(Stop):
        smgrid.write(CUBE, store)
    monkeypatch.setattr(write, "_write_block", overtaken)
    smgrid.write(OTHER, store)
    assert holds(store, OTHER)


def test_a_foreign_store_opens_but_is_not_replaced(tmp_path):
    CUBE.chunk(time=2).to_zarr(tmp_path / "a", consolidated=False)
    assert smgrid.open_cube(tmp_path / "a").chunksizes["time"] == (10,)
    with pytest.raises(smgrid.SmgridError, match="never replaced"):
        smgrid.write(OTHER, tmp_path / "a", overwrite=True)


def without_locks(monkeypatch, code):
    def unsupported(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", unsupported)
    monkeypatch.setattr(build_module, "_RENEWAL_SECONDS", 0.1)


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_with_no_locks_a_killed_run_does_not_bar_the_next(tmp_path, monkeypatch, code):
    without_locks(monkeypatch, code)
    monkeypatch.setattr(build_module, "_EXPIRY_SECONDS", 0.1)
    with build_module.building(tmp_path / "a", "0" * 16, overwrite=False):
        shutil.copytree(tmp_path / "a.partial", tmp_path / "b.partial")  # what a kill leaves
    smgrid.write(CUBE, tmp_path / "b")
    assert holds(tmp_path / "b", CUBE)
    assert not (tmp_path / "b.partial").exists()


def test_every_file_is_on_the_disk_before_the_store_gets_its_name(tmp_path, monkeypatch):
    target, before, after = tmp_path / "a.zarr", set(), set()

    def fsync(descriptor):
        (after if target.exists() else before).add(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(os, "fsync", fsync)
    smgrid.write(CUBE, target)
    assert before >= {path.stat().st_ino for path in (target, *target.rglob("*"))}
    assert tmp_path.stat().st_ino in after


def test_a_disk_that_fails_to_sync_keeps_the_old_store(tmp_path, monkeypatch):
    def fsync(_):
        raise OSError(errno.EIO, "Input/output error")

    smgrid.write(CUBE, tmp_path / "a")
    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(smgrid.SmgridError, match="Input/output error"):
        smgrid.write(OTHER, tmp_path / "a", overwrite=True)
    assert holds(tmp_path / "a", CUBE)


@pytest.mark.parametrize("has_locks", [True, False])
def test_a_second_writer_is_turned_away(tmp_path, monkeypatch, has_locks):
    if not has_locks:
        without_locks(monkeypatch, errno.ENOLCK)
    with pytest.raises(smgrid.SmgridError, match="Another command"):  # noqa: SIM117
        with build_module.building(tmp_path / "a", "0" * 16, overwrite=False):
            smgrid.write(CUBE, tmp_path / "a")


def test_a_target_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(smgrid.SmgridError, match="cannot write"):
        smgrid.write(CUBE, tmp_path / "file" / "a.zarr")


def test_a_newer_format_is_refused(tmp_path):
    smgrid.write(CUBE, tmp_path / "a")
    zarr.open_group(tmp_path / "a").attrs["smgrid_format_version"] = 2
    with pytest.raises(smgrid.SmgridError, match=r"format version 2.*Upgrade"):
        smgrid.open_cube(tmp_path / "a")


@pytest.mark.parametrize(
    ("name", "cause"),
    [("gone", "no such file"), (".", "not a cube"), ("a.txt", "not a Zarr or NetCDF")],
)
def test_opening_what_is_no_cube(tmp_path, name, cause):
    (tmp_path / "a.txt").write_text("hello")
    with pytest.raises(smgrid.SmgridError, match=cause):
        smgrid.open_cube(tmp_path / name)


def test_a_damaged_chunk_names_its_store(tmp_path):
    smgrid.write(CUBE, tmp_path / "in")
    (tmp_path / "in" / "soil_moisture" / "c" / "2" / "0").write_bytes(b"\x02\x01 spoilt, and more")
    with pytest.raises(smgrid.SmgridError, match=r"in: soil_moisture is damaged"):
        smgrid.write(smgrid.open_cube(tmp_path / "in"), tmp_path / "out")


@pytest.mark.parametrize("kind", ["plain", "persisted", "shuffled", "anomaly"])
def test_any_graph_is_written_on_a_cluster(simulated, client, tmp_path, kind):
    lazy, expected = simulated.chunk(y=3, x=5), simulated
    if kind == "persisted":
        lazy = lazy.persist()
    elif kind == "anomaly":
        lazy, expected = (cube - cube.max("y") for cube in (lazy, expected))
    with dask.config.set({"array.rechunk.method": "p2p"}):
        smgrid.write(simulated.chunk(time=50) if kind == "shuffled" else lazy, tmp_path / "a.zarr")
    xr.testing.assert_equal(smgrid.open_cube(tmp_path / "a.zarr").load(), expected)


def test_gap_filling_a_store_is_one_task_a_block(simulated, tmp_path):
    smgrid.write(simulated.chunk(y=3, x=5), tmp_path / "a.zarr")
    product = smgrid.gapfill(smgrid.open_cube(tmp_path / "a.zarr"))
    arrays = [array.data for array in product.data_vars.values()]
    tasks = block_tasks(arrays, dict.fromkeys(np.ndindex(2, 2), print))
    assert [len(each.dask) for each in tasks] == [1] * 4
