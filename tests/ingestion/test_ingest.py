import json
import shutil
import warnings

import h5py
import numpy as np
import pytest
import xarray as xr

import smgrid
from helpers import (
    BOX,
    NINE,
    PATCH,
    RAIN_PATCH,
    damage,
    files_of,
    imerg,
    imerg_subset,
    seconds,
    smap,
)
from smgrid.grids.box import CONUS
from smgrid.grids.grid import TENTH_DEGREE
from smgrid.grids.slots import Slots
from smgrid.ingestion import plan, scratch, transpose
from smgrid.readers.catalogue import Catalogue
from smgrid.readers.formats import imerg as imerg_module
from smgrid.readers.formats import smap_l3
from smgrid.readers.protocol import Image


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "granules").mkdir()
    return tmp_path / "granules"


def ingest(folder, **options):
    options = {"bbox": BOX, "overwrite": True} | options
    return smgrid.ingest(folder, folder.parent / "cube.zarr", **options).load()


def record(cube):
    return json.loads(cube.attrs["smgrid_ingest"])


def stamps(cube):
    return cube.time.dt.strftime("%d %H").values.tolist()


@pytest.mark.parametrize(
    ("quality", "count", "mean"),
    [("all", 60653, 0.18998), ("recommended", 51143, 0.18709), ("paper", 47979, 0.18863)],
)
def test_known_values_of_the_real_iowa_files(data, tmp_path, quality, count, mean):
    cube = smgrid.ingest(data / "formats" / "smap-l3", tmp_path / "c", quality=quality).load()
    assert cube.soil_moisture.shape == (43, 86, 32)
    assert cube.soil_moisture.count() == cube.retrieval_count.sum() == count
    assert cube.soil_moisture.mean().item() == pytest.approx(mean, abs=5e-6)
    assert record(cube)["retrievals_kept"] == count
    assert sum(record(cube)["retrievals_removed"].values()) == 60653 - count


def test_one_real_layer_falls_in_two_slots(data, tmp_path):
    path = next((data / "formats" / "smap-l3").glob("*20200712*"))
    cube = smgrid.ingest(path, tmp_path / "c", quality="all", retrieval_inputs=True).load()
    assert stamps(cube) == ["12 00", "12 12", "13 00"]
    direct = smgrid.read(path, quality="all")
    for name in ("soil_moisture", "brightness_temperature", "albedo", "porosity"):
        np.testing.assert_array_equal(cube[name], direct[name])


def test_real_rain_keeps_its_total_through_ingest(data, tmp_path):
    path = tmp_path / "rain.hdf5"
    shutil.copyfile(next((data / "formats" / "imerg").glob("*.SUB.hdf5")), path)
    with h5py.File(path, "r+") as file:  # a dry rim, as the cube's edge is not the source's
        rate = np.pad(file["precipitationCal"][0, 2:-2, 2:-2], 2)
        file["precipitationCal"][0] = rate
        edges = np.sin(np.radians(24 + np.arange(251) / 10))
    e, radius = 0.0818191908426, 6378137.0
    zone = (1 - e**2) * (edges / (1 - (e * edges) ** 2) + np.arctanh(e * edges) / e)
    areas = radius**2 / 2 * np.diff(zone) * np.radians(0.1)
    cube = smgrid.ingest(path, tmp_path / "c", step="30min").load()
    inside = (cube.precipitation.astype(float).sum() * NINE.dx**2).item()
    assert inside == pytest.approx(rate.sum(axis=0, dtype=float) @ areas / 2, rel=1e-5)


def test_rain_is_the_total_of_the_step_that_ends_at_the_stamp(folder):
    imerg(folder, "2020-07-01 00:00", rate=1, version="V06B")
    imerg(folder, "2020-07-01 12:00", rate=2, version="V07B")
    cube = ingest(folder)
    assert stamps(cube) == ["01 12", "02 00"]
    np.testing.assert_allclose(cube.precipitation, np.broadcast_to([12, 24], (4, 4, 2)), 1e-6)
    assert "soil_moisture" not in cube


@pytest.mark.parametrize(("count", "expected"), [(22, 12.0), (21, np.nan), (0, np.nan)])
def test_a_slot_needs_nine_tenths_of_its_rain(folder, count, expected):
    imerg(folder, "2020-07-01 00:00")
    imerg(folder, "2020-07-01 12:00", count)
    imerg(folder, "2020-07-02 00:00")
    slot = ingest(folder).isel(time=1)
    np.testing.assert_allclose(slot.precipitation, expected, 1e-6)
    np.testing.assert_allclose(slot.precipitation_coverage, count / 24, 1e-6)


def test_missing_cells_never_count_as_dry(folder):
    rate = np.ones(RAIN_PATCH.shape)
    rate[3, 3] = np.nan
    imerg(folder, rate=rate)
    rain = ingest(folder, bbox=(BOX[0] - 1, *BOX[1:])).precipitation
    assert rain.isel(x=0).isnull().all()  # beyond the source
    assert 14 <= rain.isel(x=slice(-4, None)).count() < 16
    np.testing.assert_allclose(rain.fillna(12), 12, 1e-6)
    assert ingest(folder, grid="36km").precipitation.item() == pytest.approx(12)


def test_a_wet_cell_lands_where_it_fell(folder):
    rate = np.zeros((9, 9))
    rate[2, 6] = 10
    imerg_subset(folder / "a.nc4", 40.05 + np.arange(9) / 10, -99.95 + np.arange(9) / 10, rate)
    rain = ingest(folder, bbox=None, step="30min", grid="3km").precipitation.fillna(0)
    centre = [rain[axis].weighted(rain).mean().item() for axis in ("lat", "lon")]
    assert centre == pytest.approx([40.25, -99.35], abs=0.003)
    assert rain.max() == pytest.approx(5)


def test_a_half_hour_across_two_slots_is_split(folder):
    imerg(folder, count=1, rate=0)
    imerg(folder, "2020-07-01 00:30", count=1, rate=4)
    imerg(folder, "2020-07-01 01:00", count=1, rate=0)
    np.testing.assert_allclose(ingest(folder, step="45min").precipitation[0, 0], [1, 1], 1e-6)


def test_the_same_granule_twice_counts_once_and_the_newer_release_wins(folder):
    for path in (*imerg(folder), smap(folder, AM={"soil_moisture": 0.3})):
        shutil.copyfile(path, f"{path}.copy")
    smap(folder, release="R18290_001", AM={"soil_moisture": 0.1, "at": "12:30:02"})
    cube = ingest(folder)
    np.testing.assert_allclose(cube.soil_moisture, 0.3)
    np.testing.assert_allclose(cube.precipitation, 12, 1e-6)
    assert (cube.retrieval_count == 1).all()


def test_two_retrievals_in_a_slot_are_averaged(folder):
    smap(folder, "2020-07-01", PM={"at": "23:20", "soil_moisture": 0.2})
    smap(folder, "2020-07-02", PM={"at": "00:58", "soil_moisture": 0.3})
    cube = ingest(folder)
    assert stamps(cube) == ["02 00"]
    np.testing.assert_allclose(cube.soil_moisture, 0.25)
    assert (cube.retrieval_count == 2).all()


def test_retrievals_far_from_their_slots_suggest_an_offset(folder):
    smap(folder, AM={"at": "16:20"}, PM={"at": "04:10"})
    with pytest.warns(UserWarning, match="100% of retrievals.*offset='4h'"):
        ingest(folder)
    assert stamps(ingest(folder, offset="4h")) == ["01 04", "01 16"]


def test_soil_moisture_on_another_grid(folder):
    smap(folder, AM={"soil_moisture": np.repeat([np.nan, 0.1, 0.2, 0.6], 4).reshape(4, 4)})
    coarse = ingest(folder, grid="36km")
    assert (coarse.soil_moisture.item(), coarse.retrieval_count.item()) == pytest.approx((0.3, 12))
    fine = ingest(folder, grid=3)
    np.testing.assert_array_equal(fine.soil_moisture.count("x").squeeze(), [0] * 3 + [12] * 9)
    np.testing.assert_array_equal(fine.retrieval_count, fine.soil_moisture.notnull())


def test_a_box_beyond_a_subset_is_nan_and_a_period_is_inclusive(data, tmp_path):
    files = data / "formats" / "smap-l3"
    whole = smgrid.ingest(files, tmp_path / "whole").load()
    wide = smgrid.ingest(
        files, tmp_path / "wide", bbox="conus", start="2020-07-13", end="2020-07-14"
    ).load()
    assert wide.soil_moisture.shape == (285, 644, 4)
    expected = whole.soil_moisture.sel(time=slice("2020-07-13", "2020-07-14"))
    xr.testing.assert_identical(wide.soil_moisture.sel(y=whole.y, x=whole.x), expected)
    assert wide.soil_moisture.count() == expected.count()


def test_slabs_and_tiles_do_not_change_the_values(data, tmp_path, monkeypatch):
    files, box = data / "formats" / "smap-l3", (-104, 36, -88, 45)
    usual = smgrid.ingest(files, tmp_path / "usual", bbox=box).load()
    monkeypatch.setattr(plan, "_FEWEST_SLABS", 6)
    monkeypatch.setattr(scratch, "_TILE_VALUES", 1)
    xr.testing.assert_identical(smgrid.ingest(files, tmp_path / "other", bbox=box).load(), usual)


def test_the_full_job_makes_few_tasks_of_bounded_size():
    first, found = seconds("2015-04-01"), Catalogue()
    found.grids = {"soil_moisture": {NINE: "a"}, "precipitation": {TENTH_DEGREE: "b"}}
    for count, gap, length, reader, grid in (
        (105_216, 1800, 1800, imerg_module.NAME, TENTH_DEGREE),
        (2 * 2192, 43200, 9000, smap_l3.NAME, NINE),
    ):
        starts = range(first, first + count * gap, gap)
        what = {"variable": "soil_moisture", "timing": "retrieval"}
        what = what if grid == NINE else {"variable": "precipitation", "timing": "total"}
        found.images += [Image("", reader, (), grid, t, t + length, "", (), **what) for t in starts]
    slots = Slots.parse(12, 0)
    period = slots.between("2015-04-01", "2021-03-31")
    layout, slabs = plan.plan(found, plan.Settings(CONUS, None, slots, period, "paper", False))
    assert (*layout.grid.shape, len(layout.numbers)) == (285, 644, 4384)
    assert len(slabs) < 200
    assert max(len(slab.numbers) * slab.window.size for slab in slabs) < 15e6


def truncated(folder):
    path = smap(folder, "2020-07-02")
    path.write_bytes(path.read_bytes()[:5000])


BAD = {
    "truncated": (truncated, {}, r"20200702.*truncated.*skip_bad=True"),
    "foreign": (lambda f: (f / "page.h5").write_text("hello"), {}, r"page\.h5: not in a format"),
    "damaged": (lambda f: damage(imerg(f)[3], "Grid/precipitation"), {}, "S013000.*damaged"),
    "percent": (lambda f: smap(f, AM={"soil_moisture": 25}), {}, "25.*percent"),
    "other dates": (lambda f: imerg(f, "2019-01-01", 1), {}, "do not overlap in time"),
    "rain elsewhere": (
        lambda f: imerg_subset(f / "a.nc4", [0.05], [0.05], [[1]]),
        {},
        "outside the rain data",
    ),
    "no swath": (lambda f: None, {"bbox": (10, 10, 11, 11)}, "No swath.*crosses the box"),
    "pole": (lambda f: None, {"bbox": (10, 87, 11, 88)}, "outside EASE-Grid"),
    "period": (lambda f: None, {"start": "2021"}, "granules run from 2020-07-01"),
    "empty": (lambda f: next(f.iterdir()).unlink(), {}, "is empty"),
    "quality": (lambda f: None, {"quality": "best"}, "no quality 'best'"),
    "grid": (lambda f: None, {"grid": "20km"}, "no grid '20km'"),
}


@pytest.mark.parametrize("case", BAD)
def test_bad_input_names_its_cause_and_leaves_the_output(folder, case):
    spoil, options, cause = BAD[case]
    smap(folder)
    ingest(folder)
    before = files_of(folder.parent / "cube.zarr")
    spoil(folder)
    with pytest.raises(smgrid.SmgridError, match=cause):
        ingest(folder, **options)
    assert files_of(folder.parent / "cube.zarr") == before


def test_a_box_outside_a_real_subset(data, tmp_path):
    with pytest.raises(smgrid.SmgridError, match=r"outside the soil moisture data, which span -97"):
        smgrid.ingest(data / "formats" / "smap-l3", tmp_path / "c", bbox=(0, 40, 5, 45))
    assert not list(tmp_path.iterdir())


def test_skip_bad_records_files_and_leaves_their_rain_unknown(folder):
    paths = imerg(folder, count=72)
    for path in paths[24:26]:
        path.write_bytes(path.read_bytes()[:3000])
    damage(paths[26], "Grid/precipitation")
    with pytest.warns(UserWarning, match="Skipped 3 file"):
        cube = ingest(folder, skip_bad=True)
    assert list(record(cube)["skipped"]) == list(map(str, paths[24:27]))
    np.testing.assert_allclose(cube.precipitation[0, 0], [12, np.nan, 12], 1e-6)


def test_a_stopped_ingest_resumes_without_reading_its_slabs_again(folder, monkeypatch):
    for day in range(1, 5):
        smap(folder, f"2020-07-0{day}", AM={"soil_moisture": day / 10})
    expected = smgrid.ingest(folder, folder.parent / "expected", bbox=BOX).load()
    with monkeypatch.context() as patch:
        patch.setattr(transpose, "_write_tile", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            ingest(folder)
    with pytest.raises(smgrid.SmgridError, match="unfinished"):
        smgrid.open_cube(folder.parent / "cube.zarr")
    with pytest.raises(smgrid.SmgridError, match="other inputs or settings"):
        ingest(folder, quality="all", overwrite=False)
    monkeypatch.setattr(transpose, "_write_slab", lambda *_: 1 / 0)
    xr.testing.assert_identical(ingest(folder, overwrite=False), expected)


@pytest.mark.filterwarnings("error")
def test_plain_xarray_opens_a_georeferenced_pixel_chunked_cube(folder):
    smap(folder)
    imerg(folder, count=48)
    ingest(folder)
    cube = xr.open_zarr(folder.parent / "cube.zarr")
    assert cube.soil_moisture.dims == ("y", "x", "time")
    assert cube.soil_moisture.chunksizes["time"] == (2,)
    assert (
        cube[cube.soil_moisture.grid_mapping].grid_mapping_name == "lambert_cylindrical_equal_area"
    )
    assert cube.time.encoding["units"].startswith("seconds")
    np.testing.assert_array_equal(cube.lat, PATCH.lat)


@pytest.mark.filterwarnings("ignore:No retrieval", "ignore:Most rain")
def test_global_soil_moisture_with_regional_rain_spans_the_rain(folder):
    smap(folder)
    imerg_subset(folder / "r.nc4", [40.05, 40.15], [-95.95, -95.85], [[1, 1]] * 2, "2020-07-01T11")
    cube = ingest(folder, bbox=None)
    assert 40 < cube.lat.min() < cube.lat.max() < 40.2
    assert -96 < cube.lon.min() < cube.lon.max() < -95.8


def test_a_large_cube_with_no_box_is_announced_before_it_is_read(folder):
    smap(folder, "2020-07-01")
    smap(folder, "2020-08-01")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match="6,262,144 cells by 63 slots"):
            ingest(folder, bbox=None)
    assert [path.name for path in folder.parent.iterdir()] == ["granules"]
