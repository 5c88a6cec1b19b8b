"""``gapfill``, ``append`` and ``write`` on paths, tables and Datasets as users hold them."""

import os
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import smgrid
from helpers import files_of, series_cube
from smgrid.cli.app import app
from smgrid.cube import build

NAN = np.nan
DAYS = pd.date_range("2020-01-30", periods=5)
LINE = [0.1, 0.2, 0.3, 0.4, 0.5]
SHIFTS = np.array([[0, 0.01, 0.02], [0.03, 0.04, 0.05]])
EXPECTED = np.reshape(LINE, (5, 1, 1)) + SHIFTS
GRID = xr.Dataset(
    {"soil_moisture": (("time", "lat", "lon"), np.float32(EXPECTED), {"units": "m3 m-3"})},
    {"time": DAYS, "lat": [41.0, 40.0], "lon": [-100.0, -99.0, -98.0]},
)
GRID["soil_moisture"][[1, 3]] = NAN
LONG_NAMES = {"lat": "latitude", "lon": "longitude"}


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def cube(simulated):
    return simulated.isel(y=[0, 1], x=[0, 1])


def run(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False).output


def stored(dataset):
    smgrid.write(dataset, "out.zarr")
    problems = smgrid.verify("out.zarr")
    assert (list(problems), problems.checksummed) == ([], True)
    return smgrid.open_cube("out.zarr").load()


@pytest.mark.parametrize("name", ["out.csv", "out.nc", "out.TIF"])
def test_write_refuses_the_name_of_another_format(name):
    with pytest.raises(smgrid.SmgridError, match=r"smgrid\.export\(\)"):
        smgrid.write(smgrid.gapfill(GRID, "linear"), name)
    assert not os.listdir()


def test_times_with_a_zone_become_utc():
    product = smgrid.gapfill(GRID.assign_coords(time=DAYS.tz_localize("America/Chicago")), "linear")
    np.testing.assert_allclose(product.soil_moisture, EXPECTED, rtol=1e-6)
    for each in (product, stored(product)):
        np.testing.assert_array_equal(each.time, DAYS + pd.Timedelta(hours=6))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_stacked_dataset_is_filled_written_and_extended(lazy):
    points = (GRID.chunk(lon=2) if lazy else GRID).stack(location=("lat", "lon"))
    product = smgrid.gapfill(points.isel(time=slice(3)), "linear")
    assert product.soil_moisture.dims == ("time", "location")
    np.testing.assert_allclose(product.soil_moisture.unstack(), EXPECTED[:3], rtol=1e-6)
    back = stored(product)
    assert back.lat.values.tolist() == [41] * 3 + [40] * 3
    np.testing.assert_allclose(back.soil_moisture.T, EXPECTED[:3].reshape(3, 6), rtol=1e-6)
    longer = smgrid.append("out.zarr", points)
    np.testing.assert_allclose(longer.soil_moisture.unstack(), EXPECTED, rtol=1e-6)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("reduce", "expected"),
    [
        (lambda p: p.resample(time="MS").mean(), [0.15, 0.4]),
        (lambda p: p.groupby("time.month").mean(), [0.15, 0.4]),
        (lambda p: p.isel(time=[0, 1, 4]), [0.1, 0.2, 0.5]),
        (lambda p: p.mean("time"), 0.3),
        (lambda p: p.isel(time=1), 0.2),
        (lambda p: p.soil_moisture.max("time"), 0.5),
    ],
    ids=["monthly", "climatology", "uneven", "map", "one time", "DataArray"],
)
def test_results_with_no_even_time_are_written(reduce, expected, lazy):
    result = reduce(smgrid.gapfill(GRID.chunk(lon=2) if lazy else GRID, "linear"))
    back = stored(result).soil_moisture.transpose("lat", "lon", ...)
    np.testing.assert_allclose(back, np.add.outer(SHIFTS, expected), rtol=1e-6)
    assert set(back.coords) == set(result.coords)
    assert "soil_moisture" in run("info out.zarr --verify")


def test_a_method_still_needs_even_times():
    stored(GRID.isel(time=[0, 1, 4]))
    with pytest.raises(smgrid.SmgridError, match=r"out\.zarr: time is uneven"):
        smgrid.gapfill("out.zarr", "linear")


def test_a_data_array_is_filled():
    product = smgrid.gapfill(GRID.soil_moisture.rename(LONG_NAMES), "linear")
    assert product.soil_moisture.dims == ("time", "latitude", "longitude")
    np.testing.assert_allclose(product.soil_moisture, EXPECTED, rtol=1e-6)


def test_parameters_and_append_match_latitude_with_lat(cube):
    earlier = smgrid.gapfill(cube.isel(time=slice(370)))
    smgrid.write(earlier, "short.zarr")
    smgrid.write(earlier.rename(LONG_NAMES), "long.zarr")
    renamed = cube.rename(LONG_NAMES)
    expected = smgrid.gapfill(cube, parameters=earlier)
    xr.testing.assert_equal(smgrid.gapfill(cube, parameters="long.zarr"), expected)
    smgrid.write(renamed, "cube.zarr")
    run("gapfill cube.zarr -o out.zarr --parameters short.zarr")
    xr.testing.assert_equal(smgrid.open_cube("out.zarr"), expected.rename(LONG_NAMES))
    longer = smgrid.append(earlier, cube).rename(LONG_NAMES)
    xr.testing.assert_equal(smgrid.append("short.zarr", renamed), longer)

    elsewhere = renamed.assign_coords(longitude=renamed.longitude + 1)
    with pytest.raises(smgrid.SmgridError, match=r"other pixels.*\(lon\)"):
        smgrid.gapfill(elsewhere, parameters="short.zarr")
    with pytest.raises(smgrid.SmgridError, match="other pixels"):
        smgrid.append("short.zarr", elsewhere)


def test_a_frame_and_a_table_give_what_the_command_writes():
    frame = pd.DataFrame({"site": "Ames", "date": DAYS, "VWC (%)": [10, NAN, 30, NAN, 50]})
    frame.to_csv("in.csv", index=False)
    run("gapfill in.csv -o out.csv --method linear")
    table = pd.read_csv("out.csv")
    np.testing.assert_allclose(table.soil_moisture, LINE, rtol=1e-6)
    for given in (frame, "in.csv"):
        product = smgrid.gapfill(given, "linear")
        np.testing.assert_array_equal(product.soil_moisture[0], np.float32(table.soil_moisture))
        np.testing.assert_array_equal(product.time, pd.to_datetime(table.time).dt.tz_localize(None))
        longer = smgrid.append(smgrid.gapfill(frame[:3], "linear"), given)
        xr.testing.assert_equal(longer, product)


@pytest.mark.parametrize("method", ["pqf", "smoother"])
def test_append_and_write_equal_the_command(cube, method):
    smgrid.write(cube, "c.zarr")
    for name in ("python.zarr", "shell.zarr"):
        smgrid.write(smgrid.gapfill(cube.isel(time=slice(370)), method, floor=0.05), name)
    longer = smgrid.append("python.zarr", "c.zarr")
    assert longer.soil_moisture.chunks
    smgrid.write(longer, "python.zarr", overwrite=True)
    run("gapfill c.zarr -o shell.zarr --append")
    xr.testing.assert_identical(*map(smgrid.open_cube, ("python.zarr", "shell.zarr")))


def interrupt_swap(monkeypatch, renames):
    """Extend p.zarr, but stop after so many of the two renames that put it in place."""
    smgrid.write(smgrid.gapfill(GRID.isel(time=slice(3)), "linear"), "p.zarr")
    smgrid.write(GRID, "c.zarr")
    done, rename = [], os.rename

    def interrupted(*paths):
        if len(done) == renames:
            raise KeyboardInterrupt
        done.append(rename(*paths))

    with monkeypatch.context() as patch:
        patch.setattr(build.os, "rename", interrupted)
        with pytest.raises(KeyboardInterrupt):
            smgrid.write(smgrid.append("p.zarr", "c.zarr"), "p.zarr", overwrite=True)


@pytest.mark.parametrize("renames", [0, 1])
def test_append_completes_an_interrupted_swap_and_computes_nothing_again(
    renames, monkeypatch, tmp_path
):
    interrupt_swap(monkeypatch, renames)
    assert os.path.exists("p.zarr") == (renames == 0)
    longer = smgrid.append("p.zarr", "c.zarr")
    written = {path: path.stat().st_mtime_ns for path in files_of(tmp_path)}
    smgrid.write(longer, "p.zarr", overwrite=True)
    assert {path: path.stat().st_mtime_ns for path in files_of(tmp_path)} == written
    moisture = smgrid.open_cube("p.zarr").soil_moisture
    np.testing.assert_allclose(moisture.transpose("time", ...), EXPECTED, rtol=1e-6)
    assert sorted(os.listdir()) == ["c.zarr", "p.zarr"]


def test_a_recovered_product_that_is_then_changed_is_written(monkeypatch):
    interrupt_swap(monkeypatch, 1)
    longer = smgrid.append("p.zarr", "c.zarr")
    smgrid.write(longer, "copy.zarr")
    longer["soil_moisture"] = longer.soil_moisture / 2
    smgrid.write(longer, "p.zarr", overwrite=True)
    for name, share in (("copy.zarr", 1), ("p.zarr", 0.5)):
        moisture = smgrid.open_cube(name).soil_moisture.transpose("time", ...)
        np.testing.assert_allclose(moisture, share * EXPECTED, rtol=1e-6)


def test_append_needs_a_product():
    with pytest.raises(smgrid.SmgridError, match=r"does not exist.*smgrid\.gapfill\(\)"):
        smgrid.append("p.zarr", GRID)
    with pytest.raises(smgrid.SmgridError, match="not a gap-filled product"):
        smgrid.append(GRID, GRID)


def test_python_and_the_command_warn_if_no_pixel_is_fitted():
    short = series_cube([0.3, NAN, 0.2])
    with pytest.warns(UserWarning, match="No pixel could be fitted.*several months"):
        smgrid.gapfill(short)
    smgrid.write(short, "c.zarr")
    assert run("gapfill c.zarr -o p.zarr").count("No pixel could be fitted") == 1
    with warnings.catch_warnings(action="error"):
        smgrid.gapfill(short, "linear")
        smgrid.gapfill(short.chunk())  # a lazy result is not computed to find out
