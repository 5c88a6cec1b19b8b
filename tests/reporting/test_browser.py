import re
from base64 import b64decode
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr

from browser import chromium


@pytest.fixture(scope="module")
def opened(full_page):
    """The page, and everything that it asked for or complained of while it loaded."""
    with chromium() as browser:
        page, events = browser.new_page(offline=True), []
        page.on("request", lambda request: events.append(request.url))
        page.on("console", lambda message: events.append(message.text))
        page.goto(full_page.as_uri())
        yield page, events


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


@pytest.mark.parametrize(("media", "width"), [("screen", 1280), ("print", 718)])
def test_no_table_is_cut_off_on_a_laptop_or_on_a4_paper(opened, media, width):
    page, _ = opened
    page.set_viewport_size({"width": width, "height": 720})
    page.emulate_media(media=media)
    hidden = page.eval_on_selector_all(
        ".scroll:has(table)",
        "all => all.map(e => "
        "Math.max(e.scrollWidth - e.clientWidth, e.scrollHeight - e.clientHeight))",
    )
    page.emulate_media(media="screen")
    assert len(hidden) > 5
    assert max(hidden) <= 1
