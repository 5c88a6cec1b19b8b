"""A box across the date line gives the cells of both sides, from west to east."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import smgrid
from grid_files import grid, saved
from helpers import NINE, imerg, smap
from smgrid.grids.box import Box, parse_box
from smgrid.grids.grid import TENTH_DEGREE, cells_in, cells_under

ACROSS, WEST, EAST = (
    (179.5, -40, -179.6, -39.7),
    (179.5, -40, 180, -39.7),
    (-180, -40, -179.6, -39.7),
)
BAND = cells_in(NINE, Box(-180, -40.2, 180, -39.5))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Values that differ in every column, all round the globe."""
    folder = tmp_path_factory.mktemp("granules")
    smap(folder, grid=BAND, AM={"soil_moisture": 0.25 + BAND.lon / 1000})
    rain = cells_under(TENTH_DEGREE, BAND)
    imerg(folder, grid=rain, rate=2 + rain.lon / 180)
    return folder


def test_ingest_gives_what_the_two_sides_give(folder, tmp_path):
    across, west, east = (
        smgrid.ingest(folder, tmp_path / str(number), bbox=box).load()
        for number, box in enumerate((ACROSS, WEST, EAST))
    )
    np.testing.assert_allclose(across.lon, np.r_[west.lon, east.lon + 360])
    for name in ("soil_moisture", "precipitation", "precipitation_coverage", "retrieval_count"):
        np.testing.assert_allclose(across[name], np.hstack([west[name], east[name]]), rtol=1e-6)
    signed = (across.lon + 180) % 360 - 180
    np.testing.assert_allclose(across.soil_moisture.max("time")[0], 0.25 + signed / 1000, 1e-6)
    # Twelve hours at 3 mm an hour on the west side, and at 1 on the east.
    np.testing.assert_allclose(across.precipitation.max("time")[0, [0, -1]], [36, 12], 0.003)


def test_read_gives_both_sides(folder):
    found = smgrid.read(list(folder.glob("**/SMAP*")), bbox=ACROSS)
    assert (found.lon.diff("x") > 0).all()
    assert found.lon.min() < 179.6 < 180.3 < found.lon.max()
    signed = (found.lon + 180) % 360 - 180
    np.testing.assert_allclose(found.soil_moisture.max("time")[0], 0.25 + signed / 1000, 1e-6)


def test_running_totals_from_0_to_360_are_appended_across_it(tmp_path):
    lat, lon = [-39.7, -39.8, -39.9, -40.0], np.arange(179.0, 181.01, 0.1).round(1)
    times = pd.date_range("2020-07-01 01:00", periods=48, freq="h")
    hourly = (lon - 178) / 1000  # m
    totals = (np.arange(48) % 24 + 1)[:, None, None] * hourly
    dims = ("valid_time", "latitude", "longitude")
    era5 = grid(times, lat, lon, dims, tp=(totals, "m"), swvl1=((lon - 178) / 10, "m**3 m**-3"))
    first, rest = (
        saved(era5.isel(valid_time=part), tmp_path / f"{part.start}.nc")
        for part in (slice(0, 17), slice(17, 48))
    )
    whole = smgrid.ingest([first, rest], tmp_path / "whole", bbox=ACROSS).load()
    assert whole.sizes["x"] == 10
    np.testing.assert_allclose(whole.precipitation[0, :, 1], 12 * (whole.lon - 178), rtol=1e-5)
    smgrid.ingest(first, tmp_path / "grown", bbox=ACROSS)
    xr.testing.assert_allclose(smgrid.ingest(rest, tmp_path / "grown", append=True).load(), whole)


@pytest.mark.parametrize(
    ("text", "west", "east"),
    [("170,-50,-175,-30", 170, -175), ("170,-50,185,-30", 170, -175), ("350,0,10,5", -10, 10),
     ("0,0,360,5", -180, 180), ("30,0,290,5", 30, -70), ("170,0,-180,5", 170, 180)],
)  # fmt: skip
def test_longitudes_of_a_box(text, west, east):
    assert parse_box(text)[::2] == (west, east)


def test_swapped_sides_are_not_taken_for_most_of_the_globe():
    with pytest.raises(smgrid.SmgridError, match="give -100,30,-90,40"):
        parse_box("-90,30,-100,40")


@given(st.floats(-180, 179), st.floats(0.2, 170))
def test_the_cells_in_a_box_are_those_that_it_holds(west, width):
    box = parse_box((west, 10, west + width, 11))
    inside = np.flatnonzero(box.grown(1e-7).holds(10.5, NINE.lon))
    assert sorted(np.array(cells_in(NINE, box).cols) % 3856) == inside.tolist()
