"""The stand-in itself, against a third-party client and NASA's recorded answers."""

import io
import json
from urllib.parse import quote, unquote

import h5py
import netCDF4
import numpy as np
import pytest
import requests

from nasa import IOWA, TOKEN, serving
from nasa_granules import seconds

AM = "/Soil_Moisture_Retrieval_Data_AM"
LOGIN = {"Authorization": f"Bearer {TOKEN}"}


@pytest.fixture(scope="module")
def nasa():
    with serving(areas=[IOWA], odd_links=False) as running:
        yield running


def granule(nasa, short_name):
    return nasa.granules(short_name, seconds("2020-07-11"), seconds("2020-07-11"))[0]


def cut(nasa, short_name, expression):
    url = f"{nasa.link(granule(nasa, short_name))}.dap.nc4?dap4.ce={quote(expression, safe='')}"
    return requests.get(url, headers=LOGIN, timeout=30)


def search(nasa, short_name):
    query = {"short_name": short_name, "temporal": "2020-07-11T00:00:00Z,2020-07-11T00:00:00Z"}
    return requests.get(f"{nasa.url}/search/granules.umm_json", query, timeout=30).json()


@pytest.mark.parametrize(
    ("short_name", "path", "window"),
    [
        ("SPL3SMP_E", f"{AM}/soil_moisture", np.s_[247:290, 889:975]),
        ("GPM_3IMERGHH", "/Grid/precipitation", np.s_[0:1, 867:880, 1316:1321]),
        ("GPM_3IMERGDF", "/precipitation", np.s_[0:1, 867:880, 1316:1321]),
        ("NLDAS_FORA0125_H", "/Tair", np.s_[0:1, 130:135, 250:257]),
        ("M2T1NXSLV", "/T2M", np.s_[3:9, 260:265, 135:142]),
    ],
)
def test_a_dap4_client_a_subset_and_the_whole_granule_agree(nasa, short_name, path, window):
    data_link = search(nasa, short_name)["items"][0]["umm"]["RelatedUrls"][0]["URL"]
    with h5py.File(io.BytesIO(requests.get(data_link, headers=LOGIN, timeout=30).content)) as file:
        expected = file[path][window]
    assert np.unique(expected).size > 3

    expression = path + "".join(f"[{each.start}:{each.stop - 1}]" for each in window)
    with h5py.File(io.BytesIO(cut(nasa, short_name, expression).content)) as file:
        np.testing.assert_array_equal(file[path][()], expected, strict=True)

    nasa.needs_token = False  # the library takes a token only from a file in the home folder
    try:
        link = unquote(nasa.link(granule(nasa, short_name)))  # the library escapes it itself
        with netCDF4.Dataset(f"{link}?dap4.ce={expression}#dap4") as remote:
            remote.set_auto_maskandscale(False)
            np.testing.assert_array_equal(remote[path][:], expected)
    finally:
        nasa.needs_token = True


def test_the_netcdf_library_reads_a_smap_subset_with_invented_dimensions(nasa, data):
    answer = cut(
        nasa, "SPL3SMP_E", f"{AM}/latitude[247:289][889:974];{AM}/longitude[247:289][889:974]"
    )
    with (
        netCDF4.Dataset("answer", memory=answer.content) as ours,
        netCDF4.Dataset(data / "earthdata" / "SC_SPL3SMP_008_prefetch.nc4") as real,
    ):
        assert list(ours.groups) == list(real.groups)
        assert list(ours[AM].dimensions) == list(real[AM].dimensions)
        assert {"history", "history_json"} <= set(ours.ncattrs())
        places = {name: ours[f"{AM}/{name}"][:] for name in ("latitude", "longitude")}
    name = "SMAP_L3_SM_P_E_20200712_R19240_001_subsetted.nc4"
    with netCDF4.Dataset(data / "formats" / "smap-l3" / name) as real:
        for name, degrees in places.items():
            # The swaths differ, so compare a row's latitude and a column's longitude.
            axis = int(name == "latitude")
            apart = np.abs(degrees.max(axis) - real[f"{AM}/{name}"][:].max(axis))
            assert apart.count() > 5
            assert apart.max() < 1e-4


def test_a_record_has_the_fields_of_a_recorded_one(nasa, data):
    def fields(value, above=""):
        if isinstance(value, list):
            return set().union(*(fields(each, above) for each in value))
        if isinstance(value, dict):
            return set().union(*(fields(each, f"{above}/{key}") for key, each in value.items()))
        return {above}

    real = fields(json.loads((data / "earthdata" / "GPM_3IMERGHH_umm.json").read_text()))
    assert real ^ fields(search(nasa, "GPM_3IMERGHH")) == {
        "/items/meta/collection-concept-id",
        "/items/umm/RelatedUrls/MimeType",
    }


@pytest.mark.parametrize(
    "expression",
    ["/Grid/lon[0:3600]", "/Grid/rain", "/Grid/precipitation[0][1]", "/Grid/lon,/Grid/lat"],
)
def test_it_refuses_what_hyrax_refuses(nasa, expression):
    assert cut(nasa, "GPM_3IMERGHH", expression).status_code == 400
