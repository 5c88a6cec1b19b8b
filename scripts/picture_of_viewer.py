"""Make docs/viewer.png from the simulated data of `make demo`. It needs Chromium on PATH."""

import shutil
import sys
from io import BytesIO
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

import smgrid

PICTURE = Path(__file__).parents[1] / "docs" / "viewer.png"
VIEW = "#time=2020-06-20T12:00&place=40.2,-96.6&period=2020-04-15T00:00/2020-08-15T00:00"

if __name__ == "__main__":
    product = Path(sys.argv[1] if sys.argv[1:] else "smgrid-demo", "smoother.zarr")
    with smgrid.view(product, browser=False, wait=False) as viewer, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1200, "height": 700})
        page.goto(viewer.url + VIEW)
        page.wait_for_selector("body[data-ready]")
        page.wait_for_timeout(500)
        picture = Image.open(BytesIO(page.screenshot())).convert("RGB")
    picture.quantize(method=Image.Quantize.MAXCOVERAGE).save(PICTURE, optimize=True)
