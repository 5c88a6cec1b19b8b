from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import smgrid
from smgrid.cli.computing import (
    check_fits,
    check_store_or_table,
    computing,
    is_small,
    write_output,
)
from smgrid.cli.options import Cluster, Overwrite, Scheduler, ToStoreOrTable, Workers, parse_names
from smgrid.cli.terminal import show, warn

if TYPE_CHECKING:
    import xarray as xr

_PICTURES = (".png", ".pdf", ".svg")


def drought(
    product: Annotated[
        str,
        typer.Argument(help="A product or cube (Zarr or NetCDF), or a table, of 3 years or more."),
    ],
    output: ToStoreOrTable,
    variable: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="What to compare. Repeatable. Default: each layer of the soil."
        ),
    ] = None,
    base_start: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="The base period's first year or day. Default: all."),
    ] = None,
    base_end: Annotated[
        str | None, typer.Option(metavar="DATE", help="Its last year or day, included.")
    ] = None,
    window_days: Annotated[
        int, typer.Option(metavar="N", help="Compare with so many days before and after.")
    ] = 15,
    map_file: Annotated[
        str | None,
        typer.Option(
            "--map",
            metavar="FILE",
            help="The map of the latest slot: .png, .pdf or .svg. Default: the output's name, "
            "ending in .png.",
        ),
    ] = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Say how dry it is for the time of year: percentiles, anomalies and drought classes.

    \b
    smgrid drought record.zarr -o drought.zarr
    smgrid drought record.zarr -o since.zarr --base-end 2018 --map latest.pdf
    """
    from smgrid.reporting import drought as shown
    from smgrid.reporting.summaries import summary

    check_store_or_table(output, [product], overwrite)
    dataset = smgrid.open_cube(product)
    result = smgrid.drought(
        dataset,
        parse_names(variable) or None,
        base_start=base_start,
        base_end=base_end,
        window_days=window_days,
    )
    check_fits(output, result, product)
    picture = _picture(map_file, result, product, output, overwrite)
    with computing(workers, scheduler, cluster, is_small(dataset)):
        result = write_output(result, output, overwrite)
        latest = shown.latest_classes(result)
        result.update(result[["status", "base_years"]].compute())
    lines = [*summary(result)[:2], *shown.drought_summary(result, latest)]
    if picture:
        shown.save_map(result, latest, picture)
        lines.append(("Map", str(picture)))
    show(f"Wrote {output}", lines)
    for warning in shown.drought_warnings(result, latest):
        warn(warning)


def _picture(
    given: str | None, result: "xr.Dataset", product: str, output: str, overwrite: bool
) -> Path | None:
    """Where the map goes. With no --map, there is none for a URL or for points with no position."""
    from smgrid.core.paths import checked_file, is_remote, local_path
    from smgrid.reporting.drought import can_be_mapped

    if given is None:
        if is_remote(output) or not can_be_mapped(result):
            return None
        named = local_path(output)
        stem = named.stem if named.suffix.lower() in (".zarr", ".csv") else named.name
        given = str(named.with_name(f"{stem}.png"))
    elif Path(given).suffix.lower() not in _PICTURES:
        raise smgrid.SmgridError(f"{given}: end the map's name in .png, .pdf or .svg.")
    elif not can_be_mapped(result):
        raise smgrid.SmgridError(f"{product} has no lat and lon, so it makes no map. Drop --map.")
    return checked_file(given, [product], overwrite)
