from typing import Annotated

import typer

import smgrid


def view(
    product: Annotated[str, typer.Argument(help="A product, a cube or a table.")],
    overlay: Annotated[
        list[str] | None,
        typer.Option(metavar="PATH", help="Stations or another product, to show with it."),
    ] = None,
    cube: Annotated[
        str | None,
        typer.Option("--cube", metavar="CUBE", help="For rain. Default: the product's own cube."),
    ] = None,
    port: Annotated[
        int | None, typer.Option(metavar="N", help="Default: 8765, or else any free port.")
    ] = None,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Only print the page's address.")
    ] = False,
) -> None:
    """Open a map in the browser, and click on it for a place's series.

    \b
    smgrid view product.zarr --overlay stations.zip
    """
    from smgrid.cli.terminal import paused

    with paused():
        smgrid.view(
            product, overlay=overlay, cube=cube, port=port, browser=not no_browser, wait=True
        )
