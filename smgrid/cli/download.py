import sys
from typing import Annotated

import typer

from smgrid.cli.options import ToFolder
from smgrid.cli.terminal import paused, say, show

_PRODUCTS = (
    "smap (L3, 9 km), smap-36km, smap-l2, smap-sentinel, imerg (half-hourly), imerg-late, "
    "imerg-early, imerg-daily, imerg-daily-late, imerg-daily-early, nldas, gldas, "
    "amsr2-ascending, amsr2-descending, daymet, modis-lst, modis-ndvi."
)


def download(
    products: Annotated[list[str], typer.Argument(help=_PRODUCTS)],
    start: Annotated[str, typer.Option(metavar="DATE", help="First day, in UTC.")],
    end: Annotated[str, typer.Option(metavar="DATE", help="Last day, included.")],
    output: ToFolder,
    bbox: Annotated[
        str | None,
        typer.Option(metavar="W,S,E,N|conus", help="Only files that touch it. They are not cut."),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say the size and stop. Needs no login.")
    ] = False,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask before fetching.")] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Fetch again files that are here but damaged.")
    ] = False,
) -> None:
    """Fetch SMAP, IMERG and other granules from NASA Earthdata.

    \b
    smgrid download smap imerg --start 2020-07-01 --end 2020-07-31 -o downloads/
    """
    from smgrid.earthdata.download import fetch, make_plan

    plan = make_plan(products, output, bbox=bbox, start=start, end=end, overwrite=overwrite)
    show(f"To download into {output}", plan.lines)
    if dry_run or not plan.wanted:
        say("Nothing was fetched." if plan.wanted else "Everything is here already.")
        return
    plan.check_room()
    if not yes and sys.stdin.isatty():
        with paused():
            typer.confirm("Go on?", abort=True)
    fetch(plan.wanted, plan.folder)
    say(f"Downloaded {len(plan.wanted):,} file(s) into {output}")
