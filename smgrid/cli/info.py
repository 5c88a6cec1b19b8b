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
    from smgrid.cube import open
    from smgrid.reporting.summaries import contents, summary

    if verify:
        with computing(workers, scheduler, cluster, small=True):
            verified = open.verify_store(store)
    cube = smgrid.open_cube(store)
    show(store, summary(cube))
    show("Contents", contents(cube))
    if verify and verified.guarded:
        say(f"Verified: all {verified.chunks:,} chunks are there, and match their checksums.")
    elif verify:
        say(
            f"All {verified.chunks:,} chunks can be read. It lacks smgrid's list of chunks or its "
            "checksums, so a lost or altered one may not show."
        )
