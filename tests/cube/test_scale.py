"""Counts of tasks and objects at the size of the world, and the scratch that makes them few."""

import math
import pickle

import fsspec
import numpy as np
import pytest
import xarray as xr

import smgrid
from helpers import NINE, RAIN_PATCH, imerg, smap
from smgrid.cube import blocks
from smgrid.cube.build import Build
from smgrid.grids.box import CONUS
from smgrid.grids.grid import cells_in
from smgrid.ingestion import plan, transpose
from smgrid.ingestion import scratch as scratch_module
from smgrid.ingestion.plan import Content, Layout, Slab

pytestmark = pytest.mark.filterwarnings("ignore:Most rain")
CONTENTS = {
    "soil_moisture": Content("retrieval", "retrieval_count", porosity=True),
    "precipitation": Content("total", "precipitation_coverage"),
}
GRID = NINE.window(range(271, 276), range(900, 903))  # in blocks of 2 x 2, both edges are ragged


def test_the_us_needs_no_merging():
    route = scratch_module.Route.of(Layout(cells_in(NINE, CONUS), range(4384), 64, CONTENTS))
    assert route.run == 1
    assert len(route.tiles) < 100


def test_the_world_takes_few_objects_and_small_tasks(tmp_path):
    layout = Layout(NINE, range(7305), 1, CONTENTS)
    slabs = [Slab(name, range(n, n + 1), NINE, []) for name in CONTENTS for n in layout.numbers]
    build, route = Build(fsspec.filesystem("file"), str(tmp_path)), scratch_module.Route.of(layout)
    passes = transpose._passes(transpose._Job(build, layout, None, route), slabs, False, set())
    assert len(passes.slabs) == 2 * 7305
    assert 0 < len(passes.merges) < 6000  # one object each; a slab makes one for each array
    assert len(passes.tiles) < 4000
    reads = 7305 * len(route.bands) + math.ceil(7305 / route.run) * len(route.tiles)
    assert reads < 7305 * len(route.tiles) / 50
    assert route.run * route.band_rows * NINE.shape[1] <= 50e6  # the values that a merge holds
    for task in (passes.merges[0], passes.tiles["tile-0-0"]):
        assert len(pickle.dumps(dict(task.dask))) < 5000


@pytest.fixture(scope="module")
def granules(tmp_path_factory):
    """Nine slots, with none of the fifth and sixth and no rain after the second."""
    folder, random = tmp_path_factory.mktemp("granules"), np.random.default_rng(0)
    for day in (1, 2, 4, 5):
        fields = {name: random.uniform(0.1, 0.4, GRID.shape) for name in ("AM", "density")}
        morning = {"soil_moisture": fields["AM"], "bulk_density": 1 + fields["density"]}
        smap(folder, f"2020-07-0{day}", GRID, AM=morning)
    imerg(folder, count=24, rate=random.uniform(0, 2, RAIN_PATCH.shape))
    return folder


@pytest.fixture(scope="module")
def expected(granules):
    return smgrid.ingest(granules, granules.parent / "expected", bbox=tuple(GRID.box)).load()


@pytest.fixture
def cut_small(monkeypatch):
    """Slabs of two slots, and six tiles; the function sets whether they are merged."""
    monkeypatch.setattr(blocks, "_MOST_PIXELS", 4)
    monkeypatch.setattr(plan, "_FEWEST_SLABS", 4)
    monkeypatch.setattr(scratch_module, "_TILE_VALUES", 1)
    monkeypatch.setattr(scratch_module, "_MERGE_VALUES", 48)
    return lambda merged: monkeypatch.setattr(
        scratch_module, "_MOST_PIECES", 0 if merged else math.inf
    )


def stopped_before_the_tiles(granules, store, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(transpose, "_write_tile", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            smgrid.ingest(granules, store, bbox=tuple(GRID.box))
    (scratch,) = store.parent.glob("*.partial/job-*/scratch")
    return scratch


@pytest.mark.parametrize("folder", ["slabs", "merged"])
def test_scratch_that_is_lost_or_spoilt_is_made_again(
    granules, expected, tmp_path, monkeypatch, cut_small, folder
):
    cut_small(folder == "merged")
    scratch = stopped_before_the_tiles(granules, tmp_path / "cube", monkeypatch)
    assert [path.name for path in scratch.iterdir()] == [folder]
    max((scratch / folder).glob("porosity-*")).unlink()  # the next run sees this for itself
    flipped, short = (min((scratch / folder).glob(f"{name}*")) for name in ("soil", "retrieval"))
    flipped.write_bytes(flipped.read_bytes()[:-1] + bytes([flipped.read_bytes()[-1] ^ 1]))
    short.write_bytes(b"")

    read, write_slab, errors = [], transpose._write_slab, []

    def counted(job, slab, skip_bad):
        read.append(slab.variable)
        return write_slab(job, slab, skip_bad)

    monkeypatch.setattr(transpose, "_write_slab", counted)
    while not (tmp_path / "cube").exists() and len(errors) < 3:
        try:
            cube = smgrid.ingest(granules, tmp_path / "cube", bbox=tuple(GRID.box)).load()
        except smgrid.SmgridError as error:
            errors.append(str(error))
    assert errors
    assert all("lost or damaged. Repeat the command" in each for each in errors)
    assert set(read) == {"soil_moisture"}
    xr.testing.assert_identical(cube, expected)
