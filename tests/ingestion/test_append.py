import json
import shutil

import numpy as np
import pytest
import xarray as xr

import smgrid
from helpers import BOX, damage, files_of, imerg, smap
from smgrid.cube import build
from smgrid.ingestion import transpose

pytestmark = pytest.mark.filterwarnings("ignore:Most rain", "ignore:.*over 3 h", "ignore:Skipped")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Two days in time order. The evening passes of both days share a slot."""
    folder, random = tmp_path_factory.mktemp("granules"), np.random.default_rng(0)
    found = []
    for day, evening in (("2020-07-01", "23:30"), ("2020-07-02", "00:15")):
        morning, late = ({"soil_moisture": random.uniform(0.1, 0.4, (4, 4))} for _ in range(2))
        found.append(smap(folder, day, AM=morning, PM=late | {"at": evening}))
        for hour in range(0, 24, 3):
            found += imerg(folder, f"{day} {hour}:00", 6, random.exponential())
    return found


def ingest(paths, store, **options):
    return smgrid.ingest(paths, store, **options).load()


def assert_same(appended, whole):
    xr.testing.assert_allclose(appended, whole, rtol=1e-6, atol=0)
    xr.testing.assert_equal(appended.soil_moisture, whole.soil_moisture)
    ours, theirs = (json.loads(cube.smgrid_ingest) for cube in (appended, whole))
    for key in ("inputs", "skipped", "retrievals_kept", "retrievals_removed", "rain_known"):
        assert ours[key] == theirs[key]


@pytest.fixture(scope="module")
def whole(files, tmp_path_factory):
    return ingest(files, tmp_path_factory.mktemp("whole") / "cube.zarr", bbox=BOX)


@pytest.mark.parametrize(
    "parts",
    [
        lambda files: [files[:49], files[49:]],
        lambda files: [files[:30], files[30:60], files[60:]],  # cuts inside slots
        lambda files: [files[49:], files[:49]],
        lambda files: [files[::2], files[1::2]],
        lambda files: [files[::49], files],  # soil moisture alone, then all
    ],
)
def test_any_order_of_appends_equals_one_ingest(files, whole, parts, tmp_path):
    first, *others = parts(files)
    ingest(first, tmp_path / "cube.zarr", bbox=BOX)
    for part in others:
        cube = ingest(part, tmp_path / "cube.zarr", append=True)
    assert whole.retrieval_count.max() == 2
    assert_same(cube, whole)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "cube.zarr").load(), cube)


def test_a_granule_that_the_end_cut_gives_the_rest_later(files, whole, tmp_path):
    ingest(files, tmp_path / "cube.zarr", bbox=BOX, end="2020-07-01")
    assert_same(ingest(files, tmp_path / "cube.zarr", append=True), whole)


def test_old_granules_are_not_opened_and_copies_count_once(files, whole, tmp_path, monkeypatch):
    store = tmp_path / "cube.zarr"
    ingest(files[:49], store, bbox=BOX)
    opened = []
    real = smgrid.readers.registry.opened
    for module in (smgrid.readers.registry, smgrid.readers.load):
        monkeypatch.setattr(module, "opened", lambda path: opened.append(path) or real(path))
    assert_same(ingest(files, store, append=True), whole)
    assert set(opened) == set(map(str, files[49:]))

    before = files_of(store)
    with pytest.warns(UserWarning, match="No granule is new"):
        ingest(shutil.copytree(files[0].parent, tmp_path / "copies"), store, append=True)
    assert files_of(store) == before


def test_noon_follows_a_lone_midnight(tmp_path):
    store = tmp_path / "cube.zarr"
    ingest(imerg(tmp_path, "2020-07-01 12:00"), store, bbox=BOX)
    ingest(imerg(tmp_path, "2020-07-02 00:00", rate=2.0), store, append=True)
    cube = xr.open_zarr(store)
    assert cube.time.dt.strftime("%d %H").values.tolist() == ["02 00", "02 12"]
    np.testing.assert_allclose(cube.precipitation[0, 0], [12, 24], rtol=1e-6)


def test_broken_granules_can_be_made_good(tmp_path):
    store, paths = tmp_path / "cube.zarr", imerg(tmp_path)
    for path in paths[:5]:
        damage(path, "Grid/precipitation")
    assert ingest(paths, store, bbox=BOX, skip_bad=True).precipitation.isnull().all()
    imerg(tmp_path, count=5, rate=3.0)
    cube = ingest(paths, store, append=True)
    np.testing.assert_allclose(cube.precipitation, 19 * 0.5 + 5 * 1.5, rtol=1e-6)
    assert json.loads(cube.smgrid_ingest)["skipped"] == {}


def test_a_later_version_replaces_the_earlier(tmp_path):
    ingest(imerg(tmp_path, version="V06B"), tmp_path / "cube.zarr", bbox=BOX)
    with pytest.warns(UserWarning, match="replaced the .* of 1 slot at 2020-07-01 12:00"):
        cube = ingest(imerg(tmp_path, count=48, rate=2.0), tmp_path / "cube.zarr", append=True)
    np.testing.assert_allclose(cube.precipitation[0, 0], [24, 24], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:No granule is new")
@pytest.mark.parametrize(("module", "step"), [(transpose, "_write_tile"), (build, "_swap")])
def test_an_interrupted_append_leaves_the_earlier_cube(
    files, whole, tmp_path, monkeypatch, module, step
):
    def interrupt(*_):
        raise KeyboardInterrupt

    store = tmp_path / "cube.zarr"
    earlier = ingest(files[:49], store, bbox=BOX)
    with monkeypatch.context() as patch:
        patch.setattr(module, step, interrupt)
        with pytest.raises(KeyboardInterrupt):
            ingest(files, store, append=True)
    xr.testing.assert_identical(smgrid.open_cube(store).load(), earlier)
    assert_same(ingest(files, store, append=True), whole)
    assert [path.name for path in tmp_path.iterdir()] == ["cube.zarr"]


@pytest.mark.parametrize(
    "options",
    [{"quality": "paper"}, {"offset": "0h"}, {"step": 24}, {"grid": "36km"}, {"bbox": "conus"}],
)
def test_other_settings_are_refused(files, tmp_path, options):
    own = {"bbox": BOX, "quality": "all", "offset": "1h"}
    ingest(files[0], tmp_path / "cube.zarr", **own)
    with pytest.raises(smgrid.SmgridError, match=f"another {next(iter(options))}="):
        ingest(files[49], tmp_path / "cube.zarr", append=True, **options)
    assert ingest(files[49], tmp_path / "cube.zarr", append=True, **own).sizes["time"] == 3


def test_what_cannot_be_appended_to(files, whole, tmp_path):
    smgrid.write(whole.isel(time=slice(2)), tmp_path / "copy.zarr")
    smgrid.write(smgrid.gapfill(whole, "linear"), tmp_path / "product.zarr")
    for name, cause in (("copy", "is a copy"), ("product", "gap-filled"), ("none", "no such")):
        with pytest.raises(smgrid.SmgridError, match=cause):
            ingest(files, tmp_path / f"{name}.zarr", append=True)
