import sys
from typing import Annotated, Any

import typer

import smgrid
from smgrid.cli.options import ToFolder
from smgrid.cli.terminal import paused, reporting, say, show

_PRODUCTS = (
    "smap (L3, 9 km), smap-36km, smap-l2, smap-sentinel, imerg (half-hourly), imerg-late, "
    "imerg-early, imerg-daily, imerg-daily-late, imerg-daily-early, nldas, merra2, gldas, "
    "amsr2-ascending, amsr2-descending, daymet, modis-lst, modis-ndvi."
)


def _check(asked: bool) -> None:
    if not asked:
        return
    with reporting():
        outcomes = smgrid.check_earthdata()
        show("NASA's services", list(outcomes.items()))
    if any(outcome.startswith("FAILED") for outcome in outcomes.values()):
        raise smgrid.SmgridError(
            "Not every service works. If the reasons above do not help, send these lines and "
            "today's date to smgrid's maintainers. They hold no token or password."
        )
    raise typer.Exit


def download(
    products: Annotated[list[str], typer.Argument(help=_PRODUCTS)],
    start: Annotated[str, typer.Option(metavar="DATE", help="First day, in UTC.")],
    end: Annotated[str, typer.Option(metavar="DATE", help="Last day, included.")],
    output: ToFolder,
    bbox: Annotated[
        str | None,
        typer.Option(metavar="W,S,E,N|conus", help="Only files that touch it. See --subset."),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say the size and stop. Needs no login.")
    ] = False,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask before fetching.")] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Fetch again files that are here but damaged.")
    ] = False,
    subset: Annotated[
        bool, typer.Option("--subset", help="Fetch only the box's cells: far fewer bytes.")
    ] = False,
    point: Annotated[
        list[str] | None,
        typer.Option(
            "--point",
            "--points",
            metavar="LAT,LON|FILE",
            help="Only this place, or a table of sites. Repeatable.",
        ),
    ] = None,
    region: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Only this GeoJSON, shapefile or GeoPackage."),
    ] = None,
    retrieval_inputs: Annotated[
        bool, typer.Option("--retrieval-inputs", help="Keep those of SMAP in its subsets too.")
    ] = False,
    check: Annotated[
        bool,
        typer.Option(
            "--check", callback=_check, is_eager=True, help="Try each of NASA's services, and stop."
        ),
    ] = False,
) -> None:
    """Fetch SMAP, IMERG and other granules from NASA Earthdata.

    \b
    smgrid download smap imerg --start 2020-07-01 --end 2020-07-31 -o downloads/
    """
    plan: Any = smgrid.download(
        products,
        output,
        start=start,
        end=end,
        bbox=bbox,
        points=point or None,
        region=region,
        subset=subset,
        dry_run=True,
        retrieval_inputs=retrieval_inputs,
        overwrite=overwrite,
    )
    show(f"To download into {output}", plan.lines)
    if dry_run or not plan.requests:
        say("Nothing was fetched." if plan.requests else "Everything is here already.")
        return
    plan.check_room()
    if not yes and sys.stdin.isatty():
        with paused():
            typer.confirm("Go on?", abort=True)
    say(f"Downloaded {len(plan.fetch()) - len(plan.held):,} file(s) into {output}")
    if len(folders := set(plan.folders.values())) > 1:
        say(f"The places are far apart, so it has {len(folders):,} folders. Ingest each by itself.")
