"""Stores of every released format keep opening, whole, and can still be worked on."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr

import smgrid
from format_samples import FOLDER, GRID, STORES, fingerprint
from helpers import command, imerg, smap
from smgrid.cube.schema import FORMAT_KEY
from smgrid.grids.grid import TENTH_DEGREE, cells_under


@pytest.fixture(params=sorted(path.name for path in FOLDER.glob("format-*")))
def old(request, tmp_path):
    return shutil.copytree(FOLDER / request.param, tmp_path / request.param)


def test_the_format_that_is_written_has_its_samples(simulated, tmp_path):
    smgrid.write(simulated, tmp_path / "cube")
    assert (FOLDER / f"format-{smgrid.open_cube(tmp_path / 'cube').attrs[FORMAT_KEY]}").is_dir()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("store", STORES)
def test_every_value_is_as_it_was_written(old, store):
    expected = json.loads((old / "expected.json").read_text())[store]
    assert fingerprint(smgrid.open_cube(old / store)) == expected
    assert fingerprint(xr.open_zarr(old / store)) == expected
    assert "match their checksums" in command("info", old / store, "--verify").stdout


def test_stored_parameters_give_the_stored_values(old):
    cube, product = (smgrid.open_cube(old / store) for store in STORES)
    again = smgrid.gapfill(cube, parameters=product)
    np.testing.assert_allclose(again.soil_moisture, product.soil_moisture, atol=1e-6)
    np.testing.assert_array_equal(again.flag, product.flag)


def test_both_can_be_extended_and_drawn(old):
    before = smgrid.open_cube(old / "product.zarr").load()
    (new := old / "granules").mkdir()
    smap(new, "2020-07-30", GRID)
    imerg(new, "2020-07-30", 48, grid=cells_under(TENTH_DEGREE, GRID))
    for line in (
        "ingest granules -o cube.zarr --append",
        "gapfill cube.zarr -o product.zarr --append",
        "report product.zarr -o report.html",
    ):
        result = command(*line.split(), cwd=old)
        assert (result.returncode, result.stderr) == (0, "")
    after = smgrid.open_cube(old / "product.zarr")
    assert after.sizes["time"] == before.sizes["time"] + 2
    assert (after.soil_moisture.sel(time="2020-07-30T12") == np.float32(0.25)).all()
    kept = after.soil_moisture.sel(time=before.time)
    np.testing.assert_allclose(kept, before.soil_moisture, atol=1e-6)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_another_release_of_proj_may_change_the_last_digits_of_lat(old, dtype):
    cube, product = (smgrid.open_cube(old / store).load() for store in STORES)
    later = cube.assign_coords(lat=(cube.lat + 2e-8).astype(dtype))
    for again in (smgrid.gapfill(later, parameters=product), smgrid.append(product, later)):
        np.testing.assert_allclose(again.soil_moisture, product.soil_moisture, atol=1e-6)
    with pytest.raises(smgrid.SmgridError, match=r"coordinates differ \(lat\)"):
        smgrid.append(product, cube.assign_coords(lat=cube.lat + 1e-4))  # 11 m
