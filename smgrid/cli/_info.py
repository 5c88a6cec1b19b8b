from typing import Annotated

import typer

import smgrid
from smgrid.cli._common import show


def info(store: Annotated[str, typer.Argument(help="A cube or a product.")]) -> None:
    """Show what a cube or product holds, and how it was made."""
    from smgrid.report._summary import contents, summary

    cube = smgrid.open_cube(store)
    show(store, summary(cube))
    show("Contents", contents(cube))
