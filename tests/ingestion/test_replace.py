"""An append of better granules gives the cube that an ingest of the best granules gives."""

import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import smgrid
from helpers import BOX, PATCH, RAIN_PATCH, damage, files_of, imerg, smap
from smgrid.cube.store import open_group
from smgrid.ingestion.ledger import Ledger
from smgrid.reporting.summaries import summary
from subset_files import half_hours, imerg_day, smap_day

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
OPTIONS = {"bbox": BOX, "offset": "3h"}  # so a slot holds parts of two days
SCALES = {"-E": 3.0, "-L": 2.0, "": 1.0}


def rain(folder, start, count, run="", version="V07B", **options):
    """One file, in which each run has its own amounts."""
    return half_hours(folder, start, RAIN_PATCH, count, run, version, scale=SCALES[run], **options)


def ingest(paths, store, **options):
    return smgrid.ingest(paths, store, **options).load()


def record(cube):
    return json.loads(cube.smgrid_ingest)


def runs(cube):
    return [(each["run"], each["start"][8:], each["end"][8:]) for each in record(cube)["rain_runs"]]


def assert_as_fresh(cube, best, folder, **options):
    fresh = ingest(best, folder / "fresh.zarr", overwrite=True, **(options or OPTIONS))
    xr.testing.assert_equal(cube, fresh)
    ours = record(cube)
    ours.pop("slots_replaced", None)
    assert ours == record(fresh)


def save_without_names(ledger, url, save=Ledger.save):
    """Leave the ledger as the first release wrote it."""
    save(ledger, url)
    group = open_group(url, "a", "smgrid_ledger")
    for name in [name for name, _ in group.arrays() if name.endswith(("names", "_origins"))]:
        del group[name]


@pytest.mark.parametrize("old_file", ["stays", "is deleted"])
def test_final_replaces_late(tmp_path, old_file):
    store = tmp_path / "cube.zarr"
    first, last = rain(tmp_path, "2020-07-01", 48), rain(tmp_path, "2020-07-03", 48, "-L")
    late = rain(tmp_path, "2020-07-02", 48, "-L")
    with pytest.warns(UserWarning, match="Final from 2020-07-01 00:00 to 2020-07-02 00:00 UTC; La"):
        ingest(tmp_path, store, **OPTIONS)
    final = rain(tmp_path, "2020-07-02", 48)
    if old_file == "is deleted":
        late.unlink()
    with pytest.warns(UserWarning, match="replaced the .* of 3 slots"):
        cube = ingest(tmp_path, store, append=True)
    assert runs(cube) == [("Final", "01 00:00", "03 00:00"), ("Late", "03 00:00", "04 00:00")]
    assert_as_fresh(cube, [first, final, last], tmp_path)

    before = files_of(store)
    worse = [rain(tmp_path, "2020-07-01", 144, "-E"), rain(tmp_path, "2020-07-01", 96, "-L")]
    with pytest.warns(UserWarning, match="No granule is new"):
        ingest([*worse, first, final, last], store, append=True)
    assert files_of(store) == before


@settings(max_examples=2)
@given(
    st.lists(
        st.tuples(st.integers(0, 20), st.integers(1, 20), st.sampled_from([*SCALES])),
        min_size=2,
        max_size=2,
        unique_by=lambda file: (file[0], file[2]),
    )
)
def test_series_that_overlap_may_come_in_any_order(tmp_path_factory, series):
    folder = tmp_path_factory.mktemp("series")
    rain(folder, "2020-06-30 23:00", 44, "-E", "V06B")
    ingest(folder, folder / "cube.zarr", **OPTIONS)
    for first, count, run in series:
        start = np.datetime64("2020-07-01") + np.timedelta64(30 * first, "m")
        rain(folder, start, count, run, "V07" if count > 1 else "V07B")
        cube = ingest(folder, folder / "cube.zarr", append=True)
    fresh = ingest(folder, folder / "fresh.zarr", **OPTIONS)
    xr.testing.assert_equal(cube, fresh)
    assert runs(cube) == runs(fresh)


def test_a_slot_whose_other_granules_are_not_given_waits_for_them(tmp_path):
    store = tmp_path / "cube.zarr"
    late = [imerg_day(tmp_path, f"2020-07-0{day}", RAIN_PATCH, "-L", scale=2) for day in (1, 2)]
    before = ingest(late, store, **OPTIONS)
    final = imerg_day(tmp_path, "2020-07-01", RAIN_PATCH)
    with pytest.warns(UserWarning, match="stays in 1 slot at 2020-07-02 03:00"):
        cube = ingest(final, store, append=True)
    np.testing.assert_allclose(cube.precipitation[..., 1], before.precipitation[..., 1] / 2, 1e-6)
    xr.testing.assert_equal(cube.precipitation[..., 2:], before.precipitation[..., 2:])
    assert runs(cube) == [("Final", "01 00:00", "01 15:00"), ("Late", "01 15:00", "03 00:00")]
    assert_as_fresh(ingest([final, late[1]], store, append=True), [final, late[1]], tmp_path)


def test_late_fills_no_hole_in_final_but_a_series_of_other_cells_does(tmp_path):
    store, cols = tmp_path / "cube.zarr", RAIN_PATCH.cols
    west, east = (RAIN_PATCH.window(RAIN_PATCH.rows, part) for part in (cols[:3], cols[3:]))
    rain(tmp_path, "2020-07-01", 24, known=[west]).rename(tmp_path / "3B-HHR.3IMERG.V07B.west.nc4")
    rain(tmp_path, "2020-07-01", 24, "-L")
    assert ingest(tmp_path, store, bbox=BOX).precipitation[:, -1].isnull().all()
    rain(tmp_path, "2020-07-01", 24, known=[east])
    cube = ingest(tmp_path, store, append=True)
    assert cube.precipitation.notnull().all()
    assert_as_fresh(cube, tmp_path, tmp_path, bbox=BOX)


def test_a_better_granule_that_is_damaged_takes_nothing_away(tmp_path):
    store = tmp_path / "cube.zarr"
    ingest(imerg(tmp_path, version="V06B"), store, bbox=BOX)
    damage(imerg(tmp_path, rate=3.0)[5], "Grid/precipitation")
    cube = ingest(tmp_path, store, append=True, skip_bad=True)
    np.testing.assert_allclose(cube.precipitation, 23 * 1.5 + 0.5, rtol=1e-6)
    assert len(record(cube)["skipped"]) == 1
    assert_as_fresh(cube, tmp_path, tmp_path, bbox=BOX, skip_bad=True)


def smap_days(folder):
    """The evening passes of the first two days share a slot."""
    return [
        smap(folder, "2020-07-01", AM={}, PM={"at": "23:30", "soil_moisture": 0.31}),
        smap(
            folder, "2020-07-02", AM={"bulk_density": 1.0}, PM={"at": "00:15", "surface_flag": 32}
        ),
        smap(folder, "2020-07-03", AM={}),
    ]


@pytest.mark.parametrize(("release", "old"), [("R19240_002", "gone"), ("R19999_001", "unnamed")])
def test_reprocessed_smap_replaces_the_whole_day(tmp_path, monkeypatch, release, old):
    store, files = tmp_path / "cube.zarr", smap_days(tmp_path)
    with monkeypatch.context() as patch:
        if old == "unnamed":
            patch.setattr(Ledger, "save", save_without_names)
        ingest(files, store, bbox=BOX)
    if old == "gone":
        files[1].unlink()
    # The morning pass is withdrawn, and the other is at another time.
    files[1] = smap(tmp_path, "2020-07-02", release=release, PM={"at": "01:50"})
    cube = ingest(tmp_path, store, append=True)
    np.testing.assert_allclose(cube.soil_moisture[0, 0], [0.25, 0.28, np.nan, np.nan, 0.25], 1e-6)
    assert_as_fresh(cube, files, tmp_path, bbox=BOX)
    older = smap(tmp_path, "2020-07-02", release="R18290_001", AM={"at": "11:00"})
    xr.testing.assert_identical(ingest(older, store, append=True), cube)


def test_reprocessed_smap_alone_replaces_the_slots_that_are_its_own(tmp_path):
    store = tmp_path / "cube.zarr"
    files = smap_days(tmp_path)
    ingest(files, store, bbox=BOX)
    better = smap(tmp_path, "2020-07-02", release="R19240_002", AM={"soil_moisture": 0.4})
    with pytest.warns(UserWarning, match="stays in 1 slot at 2020-07-02 00:00"):
        cube = ingest(better, store, append=True)
    np.testing.assert_allclose(cube.soil_moisture[0, 0], [0.25, 0.31, 0.4, np.nan, 0.25], 1e-6)
    assert record(cube)["retrievals_kept"] == cube.retrieval_count.sum()
    cube = ingest(tmp_path, store, append=True)
    assert_as_fresh(cube, [files[0], better, files[2]], tmp_path, bbox=BOX)


def test_a_reprocessed_subset_with_no_swath_withdraws_the_day(tmp_path):
    store = tmp_path / "cube.zarr"
    old = [smap_day(tmp_path, f"2026-06-0{day}", PATCH, [PATCH]) for day in (1, 2, 3)][1]
    with pytest.warns(UserWarning, match="2026-05-14 to 2026-07-28"):
        ingest(tmp_path, store, bbox=BOX)
    smap_day(tmp_path, "2026-06-02", PATCH, []).rename(str(old).replace("_001", "_002"))
    cube = ingest(tmp_path, store, append=True)
    assert cube.soil_moisture.notnull().any(["y", "x"]).values.tolist() == [1, 1, 0, 0, 1, 1]
    assert_as_fresh(cube, tmp_path, tmp_path, bbox=BOX)


def test_the_product_is_filled_again_and_tells_of_the_runs(tmp_path):
    folder, cube, product = (tmp_path / name for name in ("in", "cube.zarr", "product.zarr"))
    folder.mkdir()
    smap_days(folder)
    rain(folder, "2020-07-01", 144, "-L")
    smgrid.write(smgrid.gapfill(smgrid.ingest(folder, cube, bbox=BOX), "linear"), product)
    rain(folder, "2020-07-01", 48)
    smap(folder, "2020-07-03", release="R19240_002", AM={"soil_moisture": 0.35})
    smgrid.ingest(folder, cube, append=True)
    smgrid.write(smgrid.append(product, cube), product, overwrite=True)
    late = "Late from 2020-07-02 00:00 to 2020-07-04 00:00 UTC"
    assert ("", late) in summary(smgrid.open_cube(product))
    filled = smgrid.open_cube(product).soil_moisture.sel(time="2020-07-03T00")
    np.testing.assert_allclose(filled, 0.30, 1e-6)
    smgrid.report(product, tmp_path / "report.html")
    assert "The rain joins runs of IMERG: Final from" in (tmp_path / "report.html").read_text()
