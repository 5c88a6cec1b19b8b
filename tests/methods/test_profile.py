"""``profile`` as a user meets it."""

import numpy as np
import pytest
import xarray as xr

import smgrid
from helpers import command, statuses
from smgrid.core.variables import LAYERS


@pytest.fixture(scope="module")
def cube(simulated):
    return simulated.drop_vars("truth").isel(y=slice(2), x=slice(3))


@pytest.fixture(scope="module")
def product(cube):
    return smgrid.profile(cube)


def test_every_slot_has_three_layers_that_vary_less_with_depth(product):
    assert set(statuses(product)) == {"fitted"}
    layers = product[list(LAYERS)].to_dataarray()
    assert ((layers > 0) & (layers < 0.6)).all()
    assert (layers.diff("time").std("time").diff("variable") < 0).all()


def test_chunks_and_the_order_of_dimensions_change_nothing(cube, product):
    lazy = smgrid.profile(cube.transpose("time", "x", "y").chunk(x=2, y=1, time=50))
    assert lazy["soil_moisture_100cm"].chunks
    xr.testing.assert_equal(lazy.compute().transpose("y", "x", ...), product)


def test_the_command_writes_and_extends_a_store(cube, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    smgrid.write(cube.isel(time=slice(300)), "first.zarr")
    smgrid.write(cube, "all.zarr")
    command("profile", "first.zarr", "-o", "p.zarr")
    before = smgrid.open_cube("p.zarr").compute()
    command("profile", "all.zarr", "-o", "p.zarr", "--append")
    after = smgrid.open_cube("p.zarr").compute()
    assert after["soil_moisture_100cm"].count() == 6 * 400
    xr.testing.assert_equal(after["profile_parameters"], before["profile_parameters"])
    for name in LAYERS:  # the smoother looks ahead, so the last weeks may change
        np.testing.assert_allclose(after[name][..., :200], before[name][..., :200], atol=1e-4)
