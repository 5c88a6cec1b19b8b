import sys
from typing import Annotated

import typer

from smgrid.cli._common import _progress_bar, show

_PRODUCTS = (
    "smap (L3, 9 km), smap-36km, smap-l2, smap-sentinel, imerg (half-hourly), imerg-late, "
    "imerg-early, imerg-daily, imerg-daily-late, imerg-daily-early, nldas, gldas, "
    "amsr2-ascending, amsr2-descending, daymet, modis-lst, modis-ndvi."
)


def download(
    products: Annotated[list[str], typer.Argument(help=_PRODUCTS)],
    start: Annotated[str, typer.Option(metavar="DATE", help="First day, in UTC.")],
    end: Annotated[str, typer.Option(metavar="DATE", help="Last day, included.")],
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FOLDER", help="Where the files go.")
    ],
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
    """Fetch SMAP, IMERG and other granules from NASA Earthdata."""
    from smgrid._tasks import tracker
    from smgrid.readers.download._fetch import fetch
    from smgrid.readers.download._plan import make_plan

    token = tracker.set(_progress_bar)
    try:
        plan = make_plan(products, output, bbox=bbox, start=start, end=end, overwrite=overwrite)
        show(f"To download into {output}", plan.lines)
        sys.stdout.flush()  # a batch job's log should have the size before the wait
        if dry_run or not plan.wanted:
            print("Nothing was fetched." if plan.wanted else "Everything is here already.")
            return
        plan.check_room()
        if not yes and sys.stdin.isatty():
            typer.confirm("Go on?", abort=True)
        fetch(plan.wanted, plan.folder)
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
        raise typer.Exit(130) from None
    finally:
        tracker.reset(token)
    print(f"Downloaded {len(plan.wanted):,} file(s) into {output}")
