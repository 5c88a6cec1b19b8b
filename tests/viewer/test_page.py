"""The viewer in real Chromium. What is checked is on the screen, or in a downloaded file."""

from contextlib import contextmanager
from io import BytesIO

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import smgrid
from browser import chromium
from smgrid.grids.box import parse_box
from smgrid.grids.grid import EASE, cells_in, coordinates

TIMES = xr.date_range("2020-06-01", periods=6, freq="12h")


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@contextmanager
def shown(browser, product, view="", width=1200, **options):
    """The page. It must ask no other address for anything, and log nothing."""
    with smgrid.view(product, port=0, browser=False, wait=False, **options) as viewer:
        page, asked, logged = browser.new_page(viewport={"width": width, "height": 900}), [], []
        page.on("request", lambda request: asked.append(request.url))
        page.on("console", lambda message: logged.append(message.text))
        page.on("pageerror", lambda error: logged.append(str(error)))
        page.goto(viewer.url + view)
        page.wait_for_selector("body[data-ready]")
        yield page
        page.close()
    assert logged == []
    assert [url for url in asked if not url.startswith((viewer.url, "data:"))] == []


def screen(page):
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    image = np.array(Image.open(BytesIO(page.locator("#map").screenshot())).convert("RGB"), int)
    image[0] = image[1]  # the map starts part of the way down a row of the screen
    return image


def downloaded(page):
    with page.expect_download() as download:
        page.click("#csv")
    return pd.read_csv(download.value.path())


def island(kind):
    """Hawaii's Big Island, as an oval by its published extent: 18.91 to 20.27°N, and 156.06 to
    154.81°W. The sea is NaN. It is wet in the north at even slots, and in the south at odd ones."""
    coords = coordinates(cells_in(EASE["3km"], parse_box("-156.3,18.7,-154.6,20.4")))
    if kind == "degrees":  # from the south, and from 0 to 360
        coords = {"lat": np.arange(18.7, 20.4, 0.03), "lon": np.arange(203.7, 205.4, 0.03)}
    cube = xr.Dataset(coords={**coords, "time": TIMES})
    north, east = (cube.lat - 19.59) / 0.68, (cube.lon % 360 - 204.565) / 0.625
    odd = xr.DataArray(np.arange(6) % 2 == 1, dims="time")
    values = 0.25 + 0.15 * np.sign(north) * (1 - 2 * odd) + 0.01 * east
    return cube.assign(soil_moisture=values.where(north**2 + east**2 < 1).astype("f4"))


@pytest.mark.parametrize("kind", ["EASE", "degrees"])
def test_north_is_up_the_coast_ends_with_the_land_and_the_slider_moves_time(browser, kind):
    with shown(browser, island(kind), "#time=2020-06-01T00:00") as page:
        image = screen(page)[:, 300:-300]
        coloured = np.ptp(image, axis=-1) > 45
        coast = (image.max(axis=-1) < 130) & (np.ptp(image, axis=-1) < 35)
        ends = [np.r_[at.min(axis=0), at.max(axis=0)] for at in map(np.argwhere, (coloured, coast))]
        assert abs(ends[0] - ends[1]).max() < 0.03 * len(image)
        top, left, bottom, right = ends[0]
        halves = [(3 * top + bottom) // 4, (top + 3 * bottom) // 4], (left + right) // 2
        north, south = image[halves].sum(axis=1)
        assert north < south - 200  # wet is dark

        page.locator("#slot").fill("3")
        page.wait_for_selector("#map[data-slot='3']")
        north, south = screen(page)[:, 300:-300][halves].sum(axis=1)
        assert south < north - 200
        assert (page.input_value("#day"), page.inner_text("#hour")) == ("2020-06-02", "12:00 UTC")
        page.click("#play")
        page.wait_for_selector("#map[data-slot='0']")


def test_a_click_gives_that_cell_s_values_and_the_address_holds_the_view(browser, simulated):
    product = smgrid.gapfill(simulated, "smoother")
    with shown(browser, product, cube=simulated) as page:
        cells = np.argwhere(np.ptp(screen(page)[:, 230:], axis=-1) > 25) + np.array([0, 230])
        corner, size = cells.min(axis=0), np.ptp(cells, axis=0)
        y, x = corner + size * [1.5 / 6, 7.5 / 10]
        page.click("#map", position={"x": x, "y": y})
        page.wait_for_selector(".u-legend")
        table, own, given = downloaded(page), product.isel(y=1, x=7), simulated.isel(y=1, x=7)
        np.testing.assert_array_equal(table["soil_moisture"].astype("f4"), own.soil_moisture)
        np.testing.assert_array_equal(table["retrieval"].astype("f4"), given.soil_moisture)
        np.testing.assert_array_equal(table["precipitation"].astype("f4"), given.precipitation)
        width = table["interval_90_high"] - table["interval_90_low"]
        np.testing.assert_allclose(width, 3.29 * own.soil_moisture_uncertainty, rtol=1e-3)
        assert table["time"][0] == "2020-01-15T12:00:00Z"

        box = page.locator(".u-over").bounding_box()
        page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 50)
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"] * 0.75, box["y"] + 50, steps=3)
        page.mouse.up()
        page.select_option("#variable", "soil_moisture_uncertainty")
        page.wait_for_url(lambda url: "uncertainty" in url and "period=2020-04-2" in url)
        before = page.inner_text("#where"), page.input_value("#slot")
        page.reload()
        page.wait_for_selector("body[data-ready]")
        assert (page.inner_text("#where"), page.input_value("#slot")) == before
        assert "uncertainty" in page.inner_text("#legend")

        page.fill("#place", "0, 0")
        page.press("#place", "Enter")
        page.get_by_text("There is no pixel at").wait_for()


def test_points_and_stations_keep_their_names_as_text_on_a_narrow_screen(browser):
    names = ["<img src=x onerror=alert(1)>", "=1+1"]
    places = {"lat": ("location", [40.0, 41.0]), "lon": ("location", [-100.0, -99.0])}
    values = {"soil_moisture": (("location", "time"), np.arange(12).reshape(2, 6) / 20)}
    sites = xr.Dataset(values, places | {"station": ("location", names), "time": TIMES})
    with shown(browser, sites, width=380, overlay=sites / 2) as page:
        for name in names:
            page.fill("#place", name)
            page.press("#place", "Enter")
            page.locator(".u-legend").get_by_text(name).wait_for()
            assert page.inner_text("#where").startswith(name)
        assert page.locator("img").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= 380
        assert downloaded(page)["'=1+1"].tolist() == pytest.approx(np.arange(6, 12) / 40)
