from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

import smgrid
from smgrid.cli.computing import computing
from smgrid.cli.options import Cluster, Overwrite, Scheduler, Workers, parse_place
from smgrid.cli.terminal import say, warn


def report(
    product: Annotated[
        str, typer.Argument(help="A gap-filled product, or what sm2rain or compare wrote.")
    ],
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE", help="The HTML page to write.")
    ],
    cube: Annotated[
        str | None,
        typer.Option("--cube", metavar="CUBE", help="For rain. Default: the product's own cube."),
    ] = None,
    validation: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="What `smgrid validate` wrote.")
    ] = None,
    pixel: Annotated[
        str | None,
        typer.Option(metavar="LAT,LON", help="The pixel to show. Default: a typical one."),
    ] = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Draw a product, and its validation, as one web page.

    \b
    smgrid report product.zarr -o report.html
    """
    from smgrid.core.paths import checked_file
    from smgrid.cube.schema import recorded
    from smgrid.reporting.comparison_page import comparison_page
    from smgrid.reporting.context import ReportContext, open_validation
    from smgrid.reporting.downscaling_page import downscaling_page
    from smgrid.reporting.gapfill_page import page_of
    from smgrid.reporting.page import write_page
    from smgrid.reporting.sm2rain_page import sm2rain_page
    from smgrid.writers.results import open_result

    place = None if pixel is None else parse_place(pixel)
    if Path(output).suffix.lower() not in (".html", ".htm"):
        raise smgrid.SmgridError(f"{output}: the report is a web page, so end its name with .html.")
    path = checked_file(output, [], overwrite)
    pages = {"compare": comparison_page, "downscale": downscaling_page, "sm2rain": sm2rain_page}
    if (result := open_result(product)) is not None:
        page = next(page for name, page in pages.items() if recorded(result, name))
        write_page(page(result), path)
        _announce(path)
        return
    with computing(workers, scheduler, cluster, small=True), ExitStack() as stack:
        subject = ReportContext.of(
            smgrid.open_cube(product),
            smgrid.open_cube(cube) if cube else None,
            stack.enter_context(open_validation(validation)) if validation else None,
            place,
        )
        write_page(page_of(subject), path)
    if subject.cube is None:
        warn(
            f"The cube ({subject.settings.get('cube')}) is gone or has changed, so the page has "
            "no rain. Give its path with --cube."
        )
    _announce(path)


def _announce(output: Path) -> None:
    say(f"Wrote {output} ({output.stat().st_size / 1e6:.1f} MB). Open it in a browser.")
