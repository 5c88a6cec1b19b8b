"""Subsets give the cube that whole granules give, and ask for the cells that NASA's tools do."""

import re
from urllib.parse import unquote

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

import smgrid
from nasa import IOWA, SPAIN, serving

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

AMES, COUNTY = (42.03, -93.62), (-94, 41.8, -93.5, 42.2)
CORNERS = [[-94, 42], [-93.3, 42.1], [-93.6, 42.4], [-94, 42]]
PLACES = {
    "county": {"bbox": COUNTY},
    "polygon": {"region": {"type": "Polygon", "coordinates": [CORNERS]}},
    "date line": {"bbox": (179.7, -16.8, -179.8, -16.5)},
    "corner of the grid": {"bbox": (-180, 83, -179.3, 90)},
}
AREAS = [(-94, 41.8, -93.2, 42.4), (179.7, -16.8, -179.8, -16.5), (-180, 82.5, -179.3, 86)]
DAY = {"start": "2020-07-11", "end": "2020-07-11"}
DAYS = {"start": "2020-07-10", "end": "2020-07-11"}
# The three hours before an overpass at the date line, and before one at Ames.
MORNING = {"start": "2020-07-10T03:00", "end": "2020-07-10T05:59"}
HOURS = {"start": "2020-07-10T21:00", "end": "2020-07-10T23:59"}
RAIN = ["precipitation", "precipitation_coverage"]


@pytest.fixture(scope="module")
def nasa():
    with serving(areas=AREAS) as running:
        yield running


def fetch(folder, **place):
    """Two days of SMAP and MERRA-2, and six hours of IMERG. It gives the place's box."""
    smgrid.download(["smap", "merra2"], folder, **DAYS, **place)
    smgrid.download("imerg", folder, **MORNING, **place)
    plan = smgrid.download("imerg", folder, **HOURS, **place, dry_run=True)
    plan.fetch()
    return next(iter(plan.folders), None)


def cube_of(folder, box, **options):
    store = folder.parent / f"{len(list(folder.parent.iterdir()))}.zarr"
    return smgrid.ingest(folder, store, bbox=box, **{"step": "3h"} | options).load()


def assert_same_bits(cut, whole):
    xr.testing.assert_equal(cut, whole)
    for name in whole.data_vars:
        assert cut[name].values.tobytes() == whole[name].values.tobytes(), name


@pytest.fixture(scope="module")
def globes(nasa, tmp_path_factory):
    fetch(folder := tmp_path_factory.mktemp("whole") / "granules")
    return folder


@pytest.mark.parametrize("place", PLACES)
def test_subsets_give_the_same_bits(nasa, globes, tmp_path, place):
    nasa.reset()
    box = fetch(tmp_path / "cut", subset=True, **PLACES[place])
    assert {request.service for request in nasa.log} == {"cmr", "opendap"}
    whole = cube_of(globes, box)
    for name in ("soil_moisture", "precipitation", "air_temperature"):
        assert np.unique(whole[name].values).size > 3, name
    assert_same_bits(cube_of(tmp_path / "cut", box), whole)


def test_points_are_the_same_to_giovannis_six_digits(nasa, globes, tmp_path):
    nasa.reset()
    box = fetch(tmp_path / "cut", points=[AMES, (42.2, -93.3)])
    assert len(nasa.seen("giovanni")) == 2 * 8
    assert not nasa.seen("opendap", "IMERG")
    cut, whole = cube_of(tmp_path / "cut", box), cube_of(globes, box)
    assert_same_bits(cut.drop_vars(RAIN), whole.drop_vars(RAIN))
    for corner in ({"y": -1, "x": 0}, {"y": 0, "x": -1}):  # where the two points are
        assert cut.precipitation[corner].max() > 0
        xr.testing.assert_allclose(cut[RAIN][corner], whole[RAIN][corner], 1e-5, 0)


def test_one_point_needs_no_box_to_be_ingested(nasa, globes, tmp_path):
    box = fetch(tmp_path / "cut", points=[AMES])
    cut, whole = cube_of(tmp_path / "cut", None), cube_of(globes, box)
    assert (cut.sizes["y"], cut.sizes["x"]) == (1, 1)
    assert_same_bits(cut.drop_vars(RAIN), whole.drop_vars(RAIN))
    xr.testing.assert_allclose(cut[RAIN], whole[RAIN], 1e-5, 0)


@pytest.mark.parametrize(
    ("product", "period", "step"),
    [("nldas", HOURS | {"end": "2020-07-11T00:00"}, "1h"), ("imerg-daily", DAYS, "24h")],
)
def test_other_rain_and_the_retrievals_inputs(nasa, tmp_path, product, period, step):
    cubes, more = [], {"retrieval_inputs": True}
    for subset in (True, False):
        folder = tmp_path / f"subset-{subset}"
        smgrid.download("smap", folder, **DAYS, bbox=COUNTY, subset=subset, **more)
        smgrid.download(product, folder, **period, bbox=COUNTY, subset=subset)
        cubes.append(cube_of(folder, COUNTY, step=step, **more))
    assert cubes[1].precipitation.max() > 0
    assert len(cubes[1].data_vars) > 10
    assert_same_bits(*cubes)


def test_a_larger_box_in_the_same_folder_is_fetched_anew(nasa, globes, tmp_path):
    fetch(tmp_path / "cut", bbox=(-93.7, 42, -93.6, 42.1), subset=True)
    fetch(tmp_path / "cut", bbox=COUNTY, subset=True)
    assert_same_bits(cube_of(tmp_path / "cut", COUNTY), cube_of(globes, COUNTY))


def test_the_iowa_box_has_the_ranges_of_nasas_own_request(nasa, tmp_path):
    nasa.reset()
    smgrid.download("smap", tmp_path, **DAY, bbox=IOWA, subset=True)
    (request,) = nasa.seen("opendap")
    items = request.fields["dap4.ce"].split(";")
    assert len(items) == 18
    assert {item[item.index("[") :] for item in items} == {"[247:289][889:974]"}
    assert not re.search(r"[/\[\];:]", request.url.partition("dap4.ce=")[2])


@pytest.mark.parametrize("product", ["smap", "imerg", "imerg-daily", "nldas", "merra2"])
def test_the_netcdf_library_reads_the_same_windows(nasa, tmp_path, monkeypatch, product):
    nasa.reset()
    moment = "2020-07-11T10:00:00"
    (file,) = smgrid.download(product, tmp_path, start=moment, end=moment, bbox=COUNTY, subset=True)
    (request,) = nasa.seen("opendap")
    link, expression = nasa.url + unquote(request.path), request.fields["dap4.ce"]
    monkeypatch.setattr(nasa, "needs_token", False)  # the library reads one only from a dotfile
    url = f"{link.removesuffix('.dap.nc4')}?dap4.ce={expression}#dap4"
    with netCDF4.Dataset(url) as remote, h5py.File(file) as saved:
        remote.set_auto_maskandscale(False)
        for path in re.findall(r"/[\w/]+", expression):
            np.testing.assert_array_equal(remote[path][:], saved[path][()], strict=True)


def test_far_apart_points_are_not_one_huge_box(nasa, tmp_path):
    nasa.reset()
    files = smgrid.download("smap", tmp_path, **DAY, points=[AMES, (42.1, -93.5), SPAIN[1::-1]])
    shapes = []
    for file in files:
        with h5py.File(file) as saved:
            shapes.append(saved["Soil_Moisture_Retrieval_Data_AM/soil_moisture"].shape)
    assert shapes == [(2, 2), (1, 1)]
    assert len({file.parent for file in files}) == len(nasa.seen("opendap")) == 2
