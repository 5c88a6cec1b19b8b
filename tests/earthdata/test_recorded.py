"""Requests and parsers against answers that NASA's real services gave."""

import json
import re
from dataclasses import replace
from urllib.parse import unquote
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest

from smgrid.earthdata import catalogue, giovanni
from smgrid.earthdata.network import Failure, TransientFailure
from smgrid.earthdata.subsets import SMAP_GRIDS, subsets_of
from smgrid.grids.box import Box

IOWA = Box(-97, 40, -89, 44)
DAP = "{http://xml.opendap.org/ns/DAP/4.0#}"


def subset(product, box, inputs=False):
    (only,) = subsets_of(product, box, SMAP_GRIDS["smap"], inputs)
    return only


def test_a_record_of_the_catalogue(data, monkeypatch):
    monkeypatch.delenv("SMGRID_CMR_URL", raising=False)
    (item,) = json.loads((data / "earthdata" / "GPM_3IMERGHH_umm.json").read_text())["items"]
    (file,) = catalogue._data_files(item, catalogue.COLLECTIONS["imerg"])
    assert file.name == "3B-HHR.MS.MRG.3IMERG.20190220-S000000-E002959.0000.V06B.HDF5"
    assert file.url.startswith("https://data.gesdisc.earthdata.nasa.gov/data/")
    assert (file.size, file.size_is_exact) == (10_562_588, False)
    assert [*map(catalogue.iso, file.span)] == ["2019-02-20T00:00:00", "2019-02-20T00:29:59"]
    assert file.opendap == (  # not the retired host that the record names
        "https://opendap.earthdata.nasa.gov/collections/C2723754847-GES_DISC/granules/"
        f"GPM_3IMERGHH.06%3A{file.name}"
    )


DAYMET = "daymet_v4_daily_na_prcp_2020.nc"


@pytest.mark.parametrize(
    ("named", "files", "is_used"),
    [
        (DAYMET, [DAYMET, "readme.txt"], True),
        (f"Daymet_Daily_V4R1.{DAYMET}", [DAYMET], True),
        ("Not provided", [DAYMET], True),
        ("Not provided", [DAYMET, "readme.txt"], False),  # it may be the other file's
        (f"{DAYMET}.sha256", [DAYMET], False),
    ],
)
def test_a_checksum_is_used_if_it_can_only_be_the_files(named, files, is_used):
    entry = {"Name": named, "Size": 9.5, "Checksum": {"Algorithm": "SHA-256", "Value": "AB" * 32}}
    umm = {
        "DataGranule": {"ArchiveAndDistributionInformation": [entry]},
        "RelatedUrls": [{"Type": "GET DATA", "URL": f"https://a.invalid/{n}"} for n in files],
    }
    (file,) = catalogue._data_files({"umm": umm}, catalogue.COLLECTIONS["daymet"])
    assert file.checksum == (("sha256", "ab" * 32) if is_used else None)


def shapes_in(dmr):
    sizes, shapes = {}, {}

    def walk(group, above):
        for each in group:
            path = f"{above}/{each.get('name')}"
            if each.tag == f"{DAP}Dimension":
                sizes[path] = each.get("size")
            elif each.tag == f"{DAP}Group":
                walk(each, path)
            elif dims := each.findall(f"{DAP}Dim"):
                shapes[path] = [int(dim.get("size") or sizes[dim.get("name")]) for dim in dims]

    walk(ElementTree.parse(dmr).getroot(), "")
    return shapes


@pytest.mark.parametrize(
    ("product", "dmr"),
    [
        ("smap-36km", "SC_SPL3SMP_008.dmr"),
        ("imerg", "GPM_3IMERGHH_example.dmr"),
        ("merra2", "M2T1NXSLV_example.dmr"),
    ],
)
def test_the_whole_grid_is_the_shape_of_nasas_arrays(data, product, dmr):
    real, own = shapes_in(data / "earthdata" / dmr), subset(product, IOWA, inputs=True)
    for item in replace(own, window=own.layout.extent).expression.split(";"):
        path = item.partition("[")[0].replace("/precipitation", "/precipitationCal")  # as in V06
        sizes = [int(last) + 1 for last in re.findall(r"\[0:(\d+)\]", item)]
        assert sizes == real[path] or (path in real and path.endswith("/time"))


def test_a_real_smap_answer_passes_and_its_request_holds_ours(data):
    path = data / "formats" / "smap-l3" / "SMAP_L3_SM_P_E_20200711_R19240_001_subsetted.nc4"
    ours, content = subset("smap", IOWA, inputs=True), path.read_bytes()
    with h5py.File(path) as file:
        request = unquote(file.attrs["history"])
    assert [item for item in ours.expression.split(";") if item not in request] == []
    ours.check(content)
    with pytest.raises(TransientFailure):
        ours.check(content[:-1000])
    with pytest.raises(Failure, match="another shape"):
        subset("smap", Box(-97, 40, -89.2, 44)).check(content)
    with pytest.raises(Failure, match="lacks"):
        ours.check((data / "earthdata" / "SC_SPL3SMP_008_prefetch.nc4").read_bytes())


@pytest.mark.parametrize(
    ("product", "path", "group", "rows", "cols"),
    [  # The ranges are those in each file's history.
        ("merra2", "earthdata/M2T1NXSLV_geo_temporal.nc4", "", (120, 141), (352, 369)),
        ("imerg", "formats/imerg/GPM_3IMERGHH_bounds.nc4", "Grid", (1200, 1350), (1500, 1650)),
    ],
)
def test_indices_name_the_places_that_opendap_gave(data, product, path, group, rows, cols):
    extent = subset(product, IOWA).layout.extent
    with h5py.File(data / path) as file:
        np.testing.assert_allclose(extent.lat[slice(*rows)], file[f"{group}/lat"], atol=1e-4)
        np.testing.assert_allclose(extent.lon[slice(*cols)], file[f"{group}/lon"], atol=1e-4)


HEADING = "unit,mm/hr\nundef,-9999.9\nlat,42.05\nlon,-93.65\n\nTimestamp (UTC),Data\n"
STARTS = 1800 * np.arange(4)


@pytest.mark.parametrize(("between", "ending"), [(" ", "\n"), ("T", "\r\n")])
def test_giovannis_table_with_a_fill_and_a_missing_row(between, ending):
    rows = ("00:00:00,0.25", "00:30:00,-9999.9", "01:30:00,1e-2")
    text = HEADING + "".join(f"1970-01-01{between}{row}\n" for row in rows)
    rates = giovanni._parsed(text.replace("\n", ending), 42.05, -93.65, STARTS)
    np.testing.assert_array_equal(rates, np.float32([0.25, np.nan, np.nan, 0.01]))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("mm/hr", "mm/day"),
        ("42.05", "42.15"),
        ("Timestamp", "Sorry"),
        ("1970", "1971"),
        ("5\n", "x\n"),
    ],
)
def test_giovannis_table_of_something_else_is_refused(old, new):
    text = f"{HEADING}1970-01-01 00:00:00,0.25\n".replace(old, new)
    with pytest.raises(Failure):
        giovanni._parsed(text, 42.05, -93.65, STARTS)
