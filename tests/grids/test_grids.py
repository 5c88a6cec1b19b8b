import re

import h5py
import numpy as np
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import NINE, PATCH, seconds
from smgrid import SmgridError
from smgrid.grids.box import parse_box
from smgrid.grids.grid import EASE, TENTH_DEGREE, cells_in, cells_under
from smgrid.grids.regrid import conservative, resample
from smgrid.grids.slots import Slots


@pytest.mark.parametrize("km", [3, 9, 36])
def test_grids_match_nsidc_definitions(data, km):
    text = (data / "formats" / "ease2" / f"EASE2_M{km:02}km.gpd").read_text()
    keys = ("Map Origin X", "Map Origin Y", "Grid Map Units per Cell", "Grid Height", "Grid Width")
    published = [float(re.search(rf"^{key}:\s+(\S+)", text, re.M)[1]) for key in keys]
    grid = EASE[f"{km}km"]
    assert [grid.x0, grid.y0, grid.dx, *grid.shape] == published


def test_centres_match_a_real_file(data):
    with h5py.File(next((data / "formats" / "smap-l3").glob("*20200718*"))) as file:
        fields, iowa = (
            file["Soil_Moisture_Retrieval_Data_AM"],
            NINE.window(range(247, 290), range(889, 975)),
        )
        np.testing.assert_allclose(iowa.lat, fields["latitude"][:, 0], atol=2e-5)
        np.testing.assert_allclose(iowa.lon, fields["longitude"][0], atol=2e-5)


def test_conus_is_the_published_window():
    grid = cells_in(NINE, parse_box("CONUS"))
    assert (grid.rows, grid.cols) == (range(192, 477), range(583, 1227))


def test_a_box_takes_the_centres_in_it_or_else_the_cell_around_it():
    grid = cells_in(NINE, parse_box("-100,40,-99,41"))
    np.testing.assert_array_equal(grid.lon, NINE.lon[(NINE.lon >= -100) & (NINE.lon <= -99)])
    np.testing.assert_array_equal(grid.lat, NINE.lat[(NINE.lat >= 40) & (NINE.lat <= 41)])
    lon, lat = NINE.lon[900] + 0.02, NINE.lat[272] + 0.02
    tiny = cells_in(NINE, parse_box((lon, lat, lon + 0.001, lat + 0.001)))
    assert (tiny.rows, tiny.cols) == (range(272, 273), range(900, 901))


@pytest.mark.parametrize(
    "box", ["iowa", "1,2,3", "10,0,5,1", "0,5,1,4", "40,-100,41,-99", "nan,0,1,1"]
)
def test_bad_boxes(box):
    with pytest.raises(SmgridError, match="west,south,east,north"):
        parse_box(box)


def true_areas(grid):
    """Of the 0.1° cells in each row, from geodesic polygons on WGS84."""
    lons = np.linspace(0, 0.1, 50)
    rings = [([*lons, *lons[::-1]], [lat - 0.05] * 50 + [lat + 0.05] * 50) for lat in grid.lat]
    return np.array([pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*ring)[0] for ring in rings])


@given(st.integers(100, 1680), st.integers(10, 3560), st.sampled_from(list(EASE)))
def test_regridding_conserves_the_area_total(row, col, name):
    source = TENTH_DEGREE.window(range(row, row + 13), range(col, col + 17))
    target = cells_under(EASE[name], source)
    field = np.random.default_rng(row).lognormal(size=source.shape)
    total = conservative(field, source, target).sum() * target.dx**2
    assert total == pytest.approx(field.sum(axis=1) @ true_areas(source), rel=1e-6)


def test_real_imerg_total_is_conserved(data):
    with h5py.File(next((data / "formats" / "imerg").glob("*.SUB.hdf5"))) as file:
        field = file["precipitationCal"][0].T
    source = TENTH_DEGREE.window(range(1140, 1390), range(560, 1130))
    total = conservative(field, source, cells_under(NINE, source)).sum() * NINE.dx**2
    assert total == pytest.approx(field.sum(axis=1, dtype=float) @ true_areas(source), rel=1e-6)


def test_finer_fields_are_averaged_over_their_valid_cells():
    field = np.arange(16.0).reshape(4, 4)
    field[0] = np.nan
    result = resample(field, PATCH, EASE["36km"].window(range(68, 69), range(225, 227)))
    np.testing.assert_allclose(result, [[9.5, np.nan]])


def test_coarser_fields_are_bilinear_and_do_not_spread_into_gaps():
    coarse = EASE["36km"].window(range(67, 70), range(224, 227))
    plane = np.add.outer([0.0, 10, 20], [0.0, 1, 2])
    quarters = 1 + np.array([-3, -1, 1, 3]) / 8
    np.testing.assert_allclose(
        resample(plane, coarse, PATCH), np.add.outer(10 * quarters, quarters), 1e-6
    )
    plane[1, 1] = np.nan
    assert np.isnan(resample(plane, coarse, PATCH)).all()


@pytest.mark.parametrize(
    ("offset", "time", "slot"),
    [
        (0, "2020-07-12 23:15", "2020-07-13 00:00"),
        (0, "2020-07-12 00:15", "2020-07-12 00:00"),
        (0, "2020-07-12 06:00", "2020-07-12 12:00"),
        ("4h", "2020-07-12 16:40", "2020-07-12 16:00"),
        ("-8h", "2020-07-12 03:00", "2020-07-12 04:00"),
    ],
)
def test_nearest_slot(offset, time, slot):
    slots = Slots.parse("12h", offset)
    assert slots.stamp(slots.nearest(np.array([seconds(time)]))[0]) == seconds(slot)


@given(st.integers(0, 10**9), st.integers(1, 10**5), st.integers(60, 10**5), st.integers(0, 59))
def test_an_interval_is_shared_out_whole(start, length, step, offset):
    slots = Slots(step, offset)
    end = start + length
    _, _, shares = slots.split(np.array([start]), np.array([end]), slots.ending(start, end))
    assert min(shares) > 0
    assert sum(shares) == length


def test_the_papers_period_has_4384_slots():
    slots = Slots.parse(12, 0)
    assert len(slots.between("2015-04-01", "2021-03-31")) == 4384
    assert len(slots.between("2020-02", "2020-02")) == 58
    assert slots.between("2020-01-01T07:00-05:00", "2020-01-01T12:00") == range(36525, 36526)


@pytest.mark.parametrize("step", ["1d", "24H", "1 day", 24, "24", "24:00", np.timedelta64(1, "D")])
def test_ways_to_write_a_day(step):
    assert Slots.parse(step, 0).step == 86400


@pytest.mark.parametrize(
    ("step", "start", "end", "cause"),
    [
        ("soon", None, None, "no duration"),
        ("0h", None, None, "a minute or more"),
        ("12h", "01/02/2020", None, "not a date"),
        ("12h", "2020-02-30", None, "not a date"),
        ("12h", "2021-01-01", "2020-01-01", "after the end"),
    ],
)
def test_bad_times(step, start, end, cause):
    with pytest.raises(SmgridError, match=cause):
        Slots.parse(step, 0).between(start, end)
