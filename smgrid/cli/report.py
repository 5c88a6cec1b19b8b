from pathlib import Path
from typing import Annotated

import typer

import smgrid
from smgrid.cli.computing import computing
from smgrid.cli.options import Cluster, Overwrite, Scheduler, Workers, parse_place
from smgrid.cli.terminal import say


def report(
    product: Annotated[
        str,
        typer.Argument(help="A gap-filled product, or what sm2rain, compare or downscale wrote."),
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
    point = None if pixel is None else parse_place(pixel)
    with computing(workers, scheduler, cluster, small=True):
        page = smgrid.report(
            product, output, cube=cube, validation=validation, point=point, overwrite=overwrite
        )
    say(f"Wrote {page} ({page.stat().st_size / 1e6:.1f} MB). Open it in a browser.")
