from base64 import b64decode
from io import BytesIO
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.image import imread

import smgrid
from helpers import flagged, series_cube
from smgrid.core.words import number, percent, position, setting_rows
from smgrid.plotting.maps import Scale, draw_map, map_picture
from smgrid.plotting.scores import box_picture
from smgrid.plotting.series import draw_series, limbs_of, loss_function
from smgrid.plotting.style import BLANK
from smgrid.reporting.context import ReportContext
from smgrid.writers.places import Places

NAN = np.nan


def test_limbs_by_hand():
    # One dry-down of three retrievals, then a fall that rain breaks.
    cube = series_cube([0.30, NAN, 0.26, 0.25, 0.4, 0.3, 0.2], [0, 0, 0, 0, 9, 5, 0])
    series = cube.isel(location=0).rename(soil_moisture="retrieval")
    start, loss = limbs_of(series, {"max_gap_days": 7.0, "max_rain": 0.1, "min_run": 3})
    np.testing.assert_allclose([start, loss], [[0.30, 0.26], [0.04, 0.02]], atol=1e-6)


@pytest.mark.parametrize("method", ["pqf", "pld"])
def test_the_loss_function_drawn_is_the_one_that_dried_the_soil(simulated, method):
    cube = simulated.isel(y=2, x=3)
    pixel = smgrid.gapfill(cube, method)
    state = pixel.soil_moisture.values
    free = (flagged(pixel, "filled") & (cube.precipitation == 0)).values[1:]
    free &= (state[:-1] < pixel.phi.item()) & (state[1:] > 0.021)
    assert free.sum() > 50
    drawn = np.interp(state[:-1][free], *loss_function(pixel, 0.02))
    np.testing.assert_allclose(drawn, -2 * np.diff(state)[free], atol=1e-6)


def test_the_band_is_ninety_percent_about_the_smoothed_series():
    cube = series_cube([0.2, NAN, 0.3])
    series = ReportContext.of(smgrid.gapfill(cube, "linear"), cube).series.assign(
        soil_moisture_smoothed=("time", [0.25] * 3), soil_moisture_uncertainty=("time", [0.1] * 3)
    )
    draw_series(axes := Figure().add_subplot(), series)
    heights = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == pytest.approx((0.0855, 0.4145), abs=1e-4)


@pytest.mark.parametrize("rain", [[0, NAN, 3], [0, 0, 3]])
def test_unknown_rain_is_not_drawn_as_dry(rain):
    cube = series_cube([0.2, NAN, 0.3], rain)
    draw_series(
        axes := Figure().add_subplot(),
        ReportContext.of(smgrid.gapfill(cube, "linear"), cube).series,
    )
    legend = [text.get_text() for text in axes.get_legend().texts]
    assert ("rain unknown" in legend) == np.isnan(rain).any()


def test_a_map_puts_each_value_at_its_place_across_the_date_line():
    lon, lat = np.meshgrid([179.0, -180, -179], [11.0, 10])
    values = np.arange(6.0).reshape(2, 3)
    mesh = draw_map(Figure().add_subplot(), Places(("y", "x"), lat, lon), values, Scale(""))
    corners = mesh.get_coordinates()
    np.testing.assert_allclose([corners[0, 0], corners[-1, -1]], [[178.5, 11.5], [181.5, 9.5]])
    np.testing.assert_array_equal(mesh.get_array(), values)


def test_a_map_s_colours_survive_its_compression():
    lon, lat = np.meshgrid([1.0, 2, 3], [1.0, 2])
    values = np.array([[0, 1, NAN]] * 2)
    uri = map_picture("", "", Places(("y", "x"), lat, lon), values, Scale("", "gray")).uri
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


def test_places_without_coordinates_are_named_by_position():
    places = Places.of(xr.Dataset({"v": (("site", "time"), np.zeros((3, 2)))}))
    assert (places.located, places.name((2,))) == (False, "site 2")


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
