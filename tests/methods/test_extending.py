"""A new gap-filling method takes one file and one line of registration."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import smgrid
from helpers import flagged, series_cube, statuses
from smgrid.cli.app import app
from smgrid.methods.gapfill.gapfill import METHODS, Method

# The one file, as it would stand in smgrid/methods/gapfill.
PIXEL_MEAN = '''
"""Fill each gap with the mean of the pixel's retrievals."""

import numpy as np

from smgrid.cube.blocks import by_pixel
from smgrid.methods.gapfill.product import FLAGS, Status
from smgrid.cube.blocks import map_kernel

ATTRIBUTES = {"level": {"units": "m3 m-3", "long_name": "mean of the retrievals"}}
_OUTPUTS = {
    "soil_moisture": (np.float32, "time"),
    "flag": (np.uint8, "time"),
    "status": (np.uint8,),
    "level": (np.float32,),
}


def fill(cube, parameters, options):
    earlier = [] if parameters is None else [parameters["level"]]
    return map_kernel(_fill_block, by_pixel(cube["soil_moisture"], *earlier), _OUTPUTS)


def _fill_block(moisture, level=None):
    seen = ~np.isnan(moisture)
    if level is None:
        level = np.ma.masked_invalid(moisture).mean(axis=-1).astype(np.float32).filled(np.nan)
    filled = np.where(seen, moisture, level[..., None])
    flag = np.select([seen, ~np.isnan(filled)], [FLAGS["observed"], FLAGS["filled"]])
    status = np.where(np.isnan(level), Status.NO_DATA, Status.FITTED)
    return filled, flag.astype(np.uint8), status.astype(np.uint8), level
'''

NAN = np.nan
GROWN = series_cube([[0.1, NAN, 0.3, NAN, 0.8, NAN], [NAN] * 6], step="1D")[["soil_moisture"]]
CUBE = GROWN.isel(time=slice(4))
FILLED = [[0.1, 0.2, 0.3, 0.2], [NAN] * 4]
# With a new fit, the gaps would hold 0.4.
EXTENDED = [[0.1, 0.2, 0.3, 0.2, 0.8, 0.2], [NAN] * 6]


@pytest.fixture(autouse=True)
def registered(tmp_path, monkeypatch):
    (tmp_path / "pixel_mean.py").write_text(PIXEL_MEAN)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    import pixel_mean

    # The one line.
    method = Method(pixel_mean.fill, attributes=pixel_mean.ATTRIBUTES, has_parameters=True)
    monkeypatch.setitem(METHODS, "mean", method)
    yield
    del sys.modules["pixel_mean"]


def run(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False).output


def test_it_fills_in_memory_and_lazily():
    product = smgrid.gapfill(CUBE, "mean")
    np.testing.assert_allclose(product.soil_moisture, FILLED, rtol=1e-6)
    assert flagged(product, "filled")[0].values.tolist() == [False, True, False, True]
    assert statuses(product) == ["fitted", "no_data"]
    assert product.level.units == "m3 m-3"
    lazy = smgrid.gapfill(CUBE.chunk(location=1, time=2), "mean")
    assert all(array.chunks for array in lazy.data_vars.values())
    xr.testing.assert_identical(lazy.compute(), product)


def test_it_is_written_and_extended_with_its_own_parameters():
    smgrid.write(smgrid.gapfill(CUBE, "mean"), "p.zarr")
    smgrid.write(smgrid.append("p.zarr", GROWN), "p.zarr", overwrite=True)
    np.testing.assert_allclose(smgrid.open_cube("p.zarr").soil_moisture, EXTENDED, rtol=1e-6)


def test_it_is_cross_validated():
    # One of five retrievals is hidden. If it is 0.7, the others have a mean of 0.2, which is 0.5
    # too low. If it is a 0.2, they have a mean of 0.325, which is 0.125 too high.
    cube = series_cube([[0.2, 0.2, 0.7, 0.2, 0.2]] * 30)[["soil_moisture"]]
    scores = smgrid.crossvalidate(cube, "mean")
    assert (scores["n"] == 1).all()
    assert set(scores["rmse"].values.astype(float).round(5).ravel()) == {0.5, 0.125}


def test_the_command_runs_it():
    smgrid.write(CUBE, "c.zarr")
    smgrid.write(GROWN, "grown.zarr")
    assert "1 of 2 filled" in run("gapfill c.zarr -o p.zarr --method mean")
    assert "2 slot(s)" in run("gapfill grown.zarr -o p.zarr --append")
    np.testing.assert_allclose(smgrid.open_cube("p.zarr").soil_moisture, EXTENDED, rtol=1e-6)
    run("gapfill c.zarr -o p.csv --method mean")
    np.testing.assert_allclose(pd.read_csv("p.csv").soil_moisture, np.ravel(FILLED), rtol=1e-6)
