from base64 import b64decode
from io import BytesIO
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.colors import to_rgba_array
from matplotlib.image import imread

from smgrid.core.words import number, percent, position, setting_rows, units
from smgrid.grids.geometry import Geometry
from smgrid.plotting.maps import Scale
from smgrid.plotting.style import BLANK
from smgrid.reporting.pictures import box_picture, map_picture

NAN = np.nan


def test_a_map_s_colours_survive_its_compression():
    lon, lat = np.meshgrid([1.0, 2, 3], [1.0, 2])
    values = np.array([[0, 1, NAN]] * 2)
    uri = map_picture("", "", Geometry(("y", "x"), lat, lon), values, Scale("", "gray")).uri
    image = ElementTree.fromstring(b64decode(uri.partition(",")[2])).find(".//{*}image")
    png = b64decode(image.get("{http://www.w3.org/1999/xlink}href").partition(",")[2])
    row = imread(BytesIO(png))[20]
    thirds = row[len(row) // 6 :: len(row) // 3]
    np.testing.assert_allclose(thirds, to_rgba_array(["black", "white", BLANK]), atol=0.005)


def test_boxes_take_any_name_and_any_number_of_scores():
    scores = {"$x^$": np.full(3, NAN), "站\x01</text>": np.ones(1), "many": np.arange(999.0) ** 3}
    image = b64decode(box_picture("", "", scores, "R").uri.partition(",")[2])
    assert {"$x^$", "站 </text>", "no score"} <= set(ElementTree.fromstring(image).itertext())


def test_wording_never_rounds_to_none_or_all():
    assert [percent(n, 1000) for n in (0, 1, 500, 999, 1000)] == [
        "0%",
        "<1%",
        "50%",
        ">99%",
        "100%",
    ]
    assert [number(x) for x in (1000.0, 0.0000131, 0.03641)] == ["1,000", "0.000013", "0.0364"]
    assert position(-19.765, 204.5) == "19.77°S, 155.50°W"


def test_settings_are_written_in_words():
    record = {"keep_frozen": False, "filter": None, "products": [], "window": 0}
    record |= {"classes": ["rain", "climate"], "paths": {"a": "a.nc"}}
    assert setting_rows(record) == [
        ("keep frozen", "no"),
        ("filter", "none"),
        ("products", "none"),
        ("window", "0"),
        ("classes", "rain, climate"),
        ("paths", "a: a.nc"),
    ]


@pytest.mark.parametrize("count", [150, 151])
def test_a_caption_says_when_only_outliers_are_drawn(count):
    scores = {"a": np.append(np.linspace(0, 1, count), np.nan)}
    caption = box_picture("R", "Each dot is a place.", scores, "").caption
    assert ("outliers only" in caption) == (count > 150)


def test_only_exponents_are_raised_in_units():
    given = ["m3 m-3 day-1", "1", "mm/12h", "0.01 K"]
    assert [units(each) for each in given] == ["m³ m⁻³ day⁻¹", "", "mm/12h", "0.01 K"]
