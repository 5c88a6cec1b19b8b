import sys
from typing import Annotated

import typer

from smgrid.cli.computing import computing
from smgrid.cli.options import Cluster, Scheduler, ToFolder, Workers
from smgrid.cli.terminal import paused, say, show

_LONG_SECONDS = 600  # a longer download is asked about


def build(
    output: ToFolder,
    start: Annotated[str, typer.Option(metavar="DATE", help="The first day, month or year.")],
    end: Annotated[
        str | None, typer.Option(metavar="DATE", help="The last, included. Default: the newest.")
    ] = None,
    point: Annotated[
        list[str] | None,
        typer.Option(
            "--point",
            "--points",
            metavar="LAT,LON|TABLE",
            help="A point, or a table of sites with the columns lat and lon. Repeatable.",
        ),
    ] = None,
    region: Annotated[
        str | None, typer.Option(metavar="FILE", help="GeoJSON, a shapefile or a GeoPackage.")
    ] = None,
    bbox: Annotated[
        str | None, typer.Option(metavar="W,S,E,N|conus", help="A box, in degrees.")
    ] = None,
    method: Annotated[
        str, typer.Option(metavar="NAME", help="Any method of `smgrid gapfill`.")
    ] = "smoother",
    rain: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="imerg (half-hourly, the default), imerg-daily (quicker) or nldas (US only).",
        ),
    ] = None,
    quality: Annotated[
        str | None,
        typer.Option(metavar="paper|recommended|all", help="Retrievals to keep. Default: paper."),
    ] = None,
    refit: Annotated[
        bool, typer.Option("--refit", help="Fit the parameters again on the whole record.")
    ] = False,
    profile: Annotated[
        bool, typer.Option("--profile", help="Add soil moisture to 30 and 100 cm.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show the plan and stop. Needs no login.")
    ] = False,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask before a long job.")] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Download, fill and report on a place and a period. Run it again to add new days.

    \b
    smgrid build --point 42.03,-93.62 --start 2020 --end 2023 -o farm/
    smgrid build --region basin.geojson --start 2016 -o basin/
    """
    from smgrid.cluster import check_cluster
    from smgrid.record.build import prepare
    from smgrid.reporting.summaries import summary

    check_cluster(workers, scheduler, cluster)
    place = bbox, point or None, region
    job = prepare(output, start, end, place, method, rain, quality, refit, profile)
    if dry_run or job.requests:
        show(f"To build in {output}", job.lines)
        job.warn()
    if dry_run:
        say("Nothing was fetched.")
        return
    if not yes and job.seconds > _LONG_SECONDS and sys.stdin.isatty():
        with paused():
            typer.confirm("Go on?", abort=True)
    if done := job.run(lambda small: computing(workers, scheduler, cluster, small)):
        files = [("Wrote", str(path)) for path in job.files]
        show(f"Built {output}", [*summary(job.product()), ("Product", done), *files])
    else:
        say(f"{output} is up to date.")
