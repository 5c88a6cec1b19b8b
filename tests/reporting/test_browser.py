import os
import re
import shutil
from base64 import b64decode
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr
from playwright.sync_api import sync_playwright

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def opened(full_page):
    """The page, and everything that it asked for or complained of while it loaded."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        reason = "no chromium on PATH"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        page, events = browser.new_page(offline=True), []
        page.on("request", lambda request: events.append(request.url))
        page.on("console", lambda message: events.append(message.text))
        page.goto(full_page.as_uri())
        yield page, events
        browser.close()


def test_every_figure_shows_with_a_caption_and_nothing_is_fetched(opened, full_page):
    page, events = opened
    assert [each for each in events if not each.startswith("data:")] == [full_page.as_uri()]
    widths = page.eval_on_selector_all("img", "all => all.map(each => each.naturalWidth)")
    assert len(widths) > 20
    assert min(widths) > 300
    assert page.locator("figure:has(img) figcaption").count() == len(widths)
    assert "simulated" in page.locator(".warning").inner_text()


@pytest.mark.parametrize("width", [360, 800, 1400])
def test_it_fits_the_window(opened, width):
    page, _ = opened
    page.set_viewport_size({"width": width, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert min(page.eval_on_selector_all("img", "all => all.map(each => each.width)")) > 280


def test_the_menu_leads_to_the_sections(opened):
    page, _ = opened
    assert page.locator("nav a").all_inner_texts() == page.locator("h2").all_inner_texts()
    page.get_by_role("link", name="Peaks after rain").click()
    assert 0 <= round(page.get_by_role("heading", name="Peaks after rain").bounding_box()["y"]) < 9


def test_names_stay_text_in_tables_and_figures(opened):
    page, _ = opened
    cells = page.locator("td").all_text_contents()
    assert {"<script>document.title='run'</script>", "=1+1", "$x^$", "<img src=x>"} <= set(cells)
    assert page.locator("script, td *").count() == 0
    texts = set()
    for uri in page.eval_on_selector_all("img", "all => all.map(each => each.src)"):
        texts.update(ElementTree.fromstring(b64decode(uri.partition(",")[2])).itertext())
    assert {"station $x^$", "_$x^$ <b>"} <= texts


def test_the_headlines_are_the_data_s(opened, study, simulated):
    page, _ = opened
    shown = [
        float(re.sub("[%>]", "", text)) for text in page.locator(".headline b").all_inner_texts()
    ]
    product = xr.open_zarr(study / "pqf.zarr").soil_moisture.values
    stations = xr.load_dataset(study / "validation" / "validation.nc").station_soil_moisture.values
    known = ~np.isnan(product)
    pairs = [(product[i, i, known[i, i]], stations[i, known[i, i]]) for i in range(5)]
    assert shown[:3] == pytest.approx(
        [100 * simulated.soil_moisture.notnull().values.mean(), 100 * known.mean(), 60], abs=1
    )
    assert shown[3] == pytest.approx(np.median([np.corrcoef(*p)[0, 1] for p in pairs]), abs=0.01)
    assert shown[4] == pytest.approx(np.median([np.std(a - b) for a, b in pairs]), abs=0.001)
