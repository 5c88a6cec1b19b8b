"""Subsets as NASA's server cuts them give the cube that whole granules give."""

import json
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given
from hypothesis import strategies as st

import smgrid
from helpers import BOX, NINE, PATCH
from smgrid.grids.box import Box
from smgrid.grids.grid import TENTH_DEGREE, cells_in, cells_under
from smgrid.grids.placement import place
from smgrid.readers import products
from smgrid.readers.formats.smap_l3 import subset_paths
from subset_files import MERRA, NLDAS, half_hours, imerg_day, merra_day, nldas_hour, smap_day

pytestmark = pytest.mark.filterwarnings("ignore:Most ", "ignore:.*over 3 h", "ignore:The step")
BOXES = {
    "point": tuple(NINE.window(range(272, 273), range(900, 901)).box),
    "date line": (179.7, 44.9, -179.92, 45.2),  # SMAP's eastern tile is one column wide
    "west of it": (179.92, -17.2, -179.5, -16.9),  # and so is MERRA-2's western one
}


def tiles(lattice, box):
    return [part for part, _ in cells_under(lattice, cells_in(NINE, Box(*box))).parts_in(lattice)]


def around(windows):
    def wider(axis):
        return range(max(axis.start - 3, 0), axis.stop + 3)

    return [each.window(wider(each.rows), wider(each.cols)) for each in windows]


def granules(folder, box, rain, cut):
    def write(function, when, lattice, **options):
        own = tiles(lattice, box)
        for window in own if cut else [lattice]:
            function(folder, when, window, **(options or {"known": around(own)}))

    folder.mkdir()
    write(smap_day, "2020-07-01", NINE, swaths=around(tiles(NINE, box)))
    if cut:
        write(smap_day, "2020-07-02", NINE, swaths=[])
    if rain == "nldas":
        write(nldas_hour, "2020-07-01 12:00", NLDAS)
        return folder
    write(merra_day, "2020-07-01", MERRA)
    if rain == "daily":
        write(imerg_day, "2020-07-01", TENTH_DEGREE)
    else:
        write(half_hours, "2020-07-01 11:00", TENTH_DEGREE)
        write(half_hours, "2020-07-01 11:30", TENTH_DEGREE)
    return folder


@pytest.mark.parametrize(
    ("where", "rain"),
    [
        ("point", "nldas"),
        ("date line", "daily"),
        ("west of it", "half-hourly"),
    ],
)
def test_subsets_give_the_cube_of_whole_granules(tmp_path, where, rain):
    options = {"bbox": BOXES[where], "step": "1h", "retrieval_inputs": where == "point"}
    whole, cut = (
        smgrid.ingest(
            granules(tmp_path / name, BOXES[where], rain, name == "cut"),
            tmp_path / f"{name}.zarr",
            **options,
        ).load()
        for name in ("whole", "cut")
    )
    xr.testing.assert_equal(cut, whole)
    noon = cut.sel(time="2020-07-01T12")
    assert noon.precipitation.notnull().all()
    assert noon.air_temperature.notnull().all()
    assert noon.soil_moisture.notnull().mean() > 0.7


@given(
    st.sampled_from([(TENTH_DEGREE, 0.1, None), (MERRA, 0.625, 0.5), (NLDAS, 0.125, None)]),
    st.floats(0, 1),
    st.sampled_from([0, 0.37, 1]),
    st.integers(1, 4),
    st.integers(1, 4),
)
@example((TENTH_DEGREE, 0.1, None), 0.75, 1, 3, 1)
def test_a_small_window_is_placed_on_its_product_s_lattice(product, down, along, height, width):
    whole, *cell = product
    row = whole.rows.start + round(down * (whole.shape[0] - height))
    col = whole.cols.start + round(along * (whole.shape[1] - width))
    window = whole.window(range(row, row + height), range(col, col + width))
    assert place(np.float32(window.lat), np.float32(window.lon), "", *cell).grid == window


def test_one_column_of_imerg_is_never_taken_for_the_ease_grid():
    for row in range(1330, 1370):  # here both have rows of 0.1°
        window = TENTH_DEGREE.window(range(row, row + 3), range(3599, 3600))
        assert place(window.lat, window.lon, cell=0.1).grid == window


def test_the_paths_of_a_subset_are_in_nasa_s_own_file(data):
    listed = (data / "earthdata" / "SC_SPL3SMP_008.dmr").read_text()
    assert (len(subset_paths(False)), len(subset_paths(True))) == (18, 32)
    for path in subset_paths(False):
        assert all(f'name="{name}"' in listed for name in path.split("/")[1:])


def hourly(part):
    return np.broadcast_to(280.0 + np.arange(24)[:, None, None], (24, *part.shape))


def test_merra_2_means_are_for_the_hours_around_their_stamps(tmp_path):
    path = merra_day(tmp_path, "2020-07-01", cells_under(MERRA, PATCH), maps=hourly)
    cube = smgrid.ingest(path.rename(tmp_path / "renamed.nc"), tmp_path / "cube.zarr", bbox=BOX)
    assert cube.time.dt.strftime("%d %H").values.tolist() == ["01 12", "02 00"]
    np.testing.assert_allclose(cube.air_temperature[0, 0], [285.5, 297.5])
    assert (cube.air_temperature_coverage == 1).all()


def test_a_cube_that_took_merra_2_as_an_unknown_grid_can_be_extended(tmp_path, monkeypatch):
    first, second = (
        merra_day(tmp_path, day, cells_under(MERRA, PATCH)) for day in ("2020-07-01", "2020-07-02")
    )
    options = {"bbox": BOX, "variable": {"air_temperature": "T2M"}}
    with monkeypatch.context() as patch:
        unknown = [replace(p, title="") if p.once_unknown else p for p in products.PRODUCTS]
        patch.setattr(products, "PRODUCTS", unknown)
        smgrid.ingest(first, tmp_path / "cube.zarr", **options)
        whole = smgrid.ingest([first, second], tmp_path / "whole.zarr", **options)
    cube = smgrid.ingest(second, tmp_path / "cube.zarr", append=True)
    assert list(json.loads(cube.smgrid_ingest)["inputs"]) == ["CF grid"]
    xr.testing.assert_allclose(cube, whole)
