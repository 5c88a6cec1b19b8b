import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import smgrid
from helpers import BOX, command, damage, imerg, series_cube, smap

MOISTURE = np.linspace(0.1, 0.4, 60).reshape(6, 10)
MOISTURE[4] = np.nan
CUBE = series_cube(MOISTURE, porosity=0.5).chunk(location=1)


@pytest.fixture
def store(tmp_path):
    smgrid.write(CUBE, tmp_path / "a.zarr")
    return tmp_path / "a.zarr"


@pytest.fixture(scope="module")
def ingested(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ingested")
    smap(folder), imerg(folder, count=30)
    smgrid.ingest(folder, folder / "a.zarr", bbox=BOX)
    return folder / "a.zarr"


def test_the_command_passes_a_sound_store_and_names_each_bad_chunk(store):
    result = command("info", store, "--verify")
    # Three variables in six blocks, and the time axis.
    assert "all 19 chunks are there" in result.stdout, result.stderr
    (store / "precipitation/c/1/0").unlink()
    (store / "soil_moisture/c/2/0").write_bytes(b"")
    result = command("info", store, "--verify")
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "precipitation/c/1/0 is missing, soil_moisture/c/2/0 is corrupt" in result.stderr


@settings(max_examples=25)
@given(st.data())
def test_any_lost_file_or_flipped_bit_is_found(ingested, data):
    chunks = [p for p in sorted(ingested.rglob("*")) if p.is_file() and p.name != "zarr.json"]
    chunk = data.draw(st.sampled_from(chunks))
    sound = chunk.read_bytes()
    try:
        if lost := data.draw(st.booleans()):
            chunk.unlink()
        else:
            changed = bytearray(sound)
            changed[data.draw(st.integers(0, len(sound) - 1))] ^= 1 << data.draw(st.integers(0, 7))
            chunk.write_bytes(changed)
        name, fault = chunk.relative_to(ingested).as_posix(), "missing" if lost else "corrupt"
        assert smgrid.verify(ingested) == [(name, fault)]
    finally:
        chunk.write_bytes(sound)


def test_an_ingested_cube_is_whole_and_checksummed(ingested):
    problems = smgrid.verify(ingested)
    assert not problems
    assert (problems.missing, problems.corrupt, problems.checksummed) == ([], [], True)


def test_verify_gives_every_problem_and_does_not_raise(store):
    for name in ("precipitation/c/1/0", "zarr.json"):
        (store / name).unlink()
    for name in ("soil_moisture/c/2/0", "porosity/zarr.json"):
        (store / name).write_bytes(b"?")
    problems = smgrid.verify(store)
    assert problems.missing == ["precipitation/c/1/0", "zarr.json"]
    assert problems.corrupt == ["porosity/zarr.json", "soil_moisture/c/2/0"]
    assert (bool(problems), len(problems), problems[0].file) == (True, 4, "precipitation/c/1/0")
    assert "4 file(s) cannot be used (precipitation/c/1/0 is missing" in str(problems)
    assert "overwrite=True" in repr(problems)


def test_a_manifest_that_cannot_be_read_is_one_corrupt_file(store):
    (store / "smgrid_manifest/zarr.json").write_text("{")
    assert smgrid.verify(store) == [("smgrid_manifest/zarr.json", "corrupt")]


def test_a_damaged_netcdf_file_is_a_problem_and_an_absent_store_an_error(tmp_path):
    CUBE.to_netcdf(path := tmp_path / "a.nc", encoding={"soil_moisture": {"zlib": True}})
    damage(path, "soil_moisture")
    assert smgrid.verify(path).corrupt == [str(path)]
    with pytest.raises(smgrid.SmgridError, match="no such file"):
        smgrid.verify(tmp_path / "absent.zarr")
    (tmp_path / "a.csv").write_text("time,soil_moisture\n2020-01-01,0.2\n")
    with pytest.raises(smgrid.SmgridError, match="is a table"):
        smgrid.verify(tmp_path / "a.csv")


@pytest.mark.parametrize("name", ["soil_moisture/c/4/0", "time/c/0", "porosity/zarr.json"])
def test_a_store_with_a_file_missing_does_not_open(store, name):
    (store / name).unlink()
    with pytest.raises(smgrid.SmgridError, match=f"damaged.*{name}"):
        smgrid.open_cube(store)


def test_a_variable_removed_whole_is_a_warning(store):
    shutil.rmtree(store / "porosity")
    with pytest.warns(UserWarning, match="has lost porosity"):
        assert "porosity" not in smgrid.open_cube(store)


def test_plain_xarray_refuses_a_flipped_bit(store):
    content = bytearray((chunk := store / "soil_moisture/c/2/0").read_bytes())
    content[-6] ^= 1
    chunk.write_bytes(content)
    with pytest.raises(ValueError, match="checksum"):
        xr.open_zarr(store).load()


def test_copies_by_other_tools_open_and_are_not_vouched_for(store, tmp_path):
    xr.open_zarr(store).to_zarr(tmp_path / "copy.zarr", consolidated=False)
    # A chunk of NaN is left out if NaN is the fill value, which depends on xarray's release.
    copy = tmp_path / "copy.zarr/soil_moisture"
    assert (copy / "c/4/0").exists() != np.isnan(zarr.open_array(copy).fill_value)
    CUBE.to_netcdf(tmp_path / "copy.nc")
    for name in ("copy.zarr", "copy.nc"):
        assert smgrid.open_cube(tmp_path / name).equals(CUBE)
        problems = smgrid.verify(tmp_path / name)
        assert (problems, problems.checksummed) == ([], False)


def test_a_store_replaced_while_it_is_open_is_not_read(store):
    opened = smgrid.open_cube(store)
    smgrid.write(CUBE.assign(soil_moisture=CUBE.soil_moisture / 2), store, overwrite=True)
    with pytest.raises(smgrid.SmgridError, match="replaced or removed after it was opened"):
        opened.load()
