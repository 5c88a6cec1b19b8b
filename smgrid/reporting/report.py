"""``report``: choose the page for a product or a result, and write it."""

import os
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import xarray as xr

from smgrid.core.errors import SmgridError, command, option, warn
from smgrid.core.paths import Location, checked_file, is_remote, local_path, reaching
from smgrid.cube.normalise import normalised
from smgrid.cube.schema import recorded, source_of
from smgrid.ingestion.inputs import CubeLike, as_cube
from smgrid.ingestion.table import is_table
from smgrid.reporting.comparison_page import comparison_page
from smgrid.reporting.context import ReportContext, open_validation
from smgrid.reporting.derived import refuse_derived
from smgrid.reporting.downscaling_page import downscaling_page
from smgrid.reporting.gapfill_page import gapfill_page
from smgrid.reporting.gapfill_sections import why_no_rain
from smgrid.reporting.page import Page, write_page
from smgrid.reporting.pixel import Point, is_filled
from smgrid.reporting.sm2rain_page import sm2rain_page
from smgrid.writers.results import open_result

# A result inherits the records of its input, so the later steps of a job come first.
_PAGES = {"compare": comparison_page, "sm2rain": sm2rain_page, "downscale": downscaling_page}


def report(
    product: xr.Dataset | Location,
    path: Location,
    *,
    cube: CubeLike | None = None,
    validation: xr.Dataset | Location | None = None,
    point: Point | None = None,
    overwrite: bool = False,
) -> Path:
    """Draw a product or a result as one HTML page, which needs no network. See docs/report.md.

    Parameters
    ----------
    product
        A gap-filled product, a profile, or a result of ``compare``, ``sm2rain`` or ``downscale``.
        It may be a path or a Dataset. A lazy product is read block by block.
    path
        The page to write. Its name ends in ``.html``.
    cube
        The cube or table that the product was made from, for the rain and the retrievals. It is
        needed only if it was in memory, or if its file has moved.
    validation
        What ``validate`` returned, or the folder that it was written to. It adds the stations.
    point
        The pixel whose series is drawn: ``(lat, lon)``, or the name of a site. The default is a
        typical pixel.
    overwrite
        Whether to replace an existing page.

    Returns
    -------
    pathlib.Path
        The page.

    Warns
    -----
    UserWarning
        If the product's cube is not found. The page then has no rain, and says so.

    Examples
    --------
    >>> cube = smgrid.sample().isel(y=0, x=0)
    >>> smgrid.report(smgrid.gapfill(cube, "linear"), "report.html", cube=cube).name
    'report.html'
    """
    if local_path(path).suffix.lower() not in (".html", ".htm"):
        raise SmgridError(f"{path}: the report is a web page, so end its name with .html.")
    file = checked_file(path, [], overwrite)
    dataset = _opened(product)
    if page_of := _page_of_result(dataset):
        given = {"cube": cube, "validation": validation, "point": point}
        for name in (name for name, value in given.items() if value is not None):
            unused = option(name, flag="pixel" if name == "point" else None)
            warn(f"{unused} applies only to a gap-filled product, so it is not used.")
        write_page(page_of(dataset), file)
        return file
    with open_validation(validation) as scores:
        context = ReportContext.of(dataset, cube, scores, point)
        write_page(gapfill_page(context), file)
    if context.cube is None:
        warn(why_no_rain(context))
    return file


def _opened(product: xr.Dataset | Location) -> xr.Dataset:
    table = "The DataFrame" if isinstance(product, pd.DataFrame) else None
    if isinstance(product, str | os.PathLike):
        path = os.fspath(product if is_remote(product) else local_path(product))
        with reaching(path):
            table = path if is_table(path) else None
        if not table and (result := open_result(path)) is not None:
            return normalised(result)
    if table:
        raise SmgridError(
            f"{table} is a table, and a report needs the whole product. Fill the table with "
            f"{command('gapfill')}, and keep the result as a Zarr store."
        )
    return as_cube(product)


def _page_of_result(dataset: xr.Dataset) -> Callable[[xr.Dataset], Page] | None:
    """None if the dataset is a gap-filled product, or is nothing that has a page."""
    if recorded(dataset, "validate"):
        raise SmgridError(
            f"{source_of(dataset)} is a validation. Give the product that was validated, and this "
            f"with {option('validation')}."
        )
    refuse_derived(dataset)
    if is_filled(dataset):
        return None
    return next((page for name, page in _PAGES.items() if recorded(dataset, name)), None)
