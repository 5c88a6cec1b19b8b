from typing import Annotated

import typer

import smgrid
from smgrid.cli.computing import computing
from smgrid.cli.options import Cluster, Scheduler, Workers
from smgrid.cli.terminal import say, show


def info(
    store: Annotated[str, typer.Argument(help="A cube or a product.")],
    verify: Annotated[
        bool, typer.Option("--verify", help="Read all of it, to find lost or corrupt chunks.")
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Show what a cube or product holds, and how it was made."""
    from smgrid.reporting.summaries import contents, summary

    if verify:
        with computing(workers, scheduler, cluster, small=True):
            problems = smgrid.verify(store)
        if problems:
            raise smgrid.SmgridError(str(problems))
    cube = smgrid.open_cube(store)
    show(store, summary(cube))
    show("Contents", contents(cube))
    if verify:
        say(str(problems))
