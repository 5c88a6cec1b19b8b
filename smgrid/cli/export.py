from typing import Annotated

import typer

import smgrid
from smgrid.cli.computing import computing
from smgrid.cli.options import (
    Cluster,
    End,
    Overwrite,
    Scheduler,
    Start,
    Workers,
    parse_names,
    parse_place,
)
from smgrid.cli.terminal import show


def export(
    store: Annotated[str, typer.Argument(help="A cube or product (Zarr or NetCDF), or a table.")],
    output: Annotated[
        str,
        typer.Option(
            "--output", "-o", metavar="PATH", help="A .nc, .csv or .tif file, or a folder."
        ),
    ],
    form: Annotated[
        str | None,
        typer.Option(
            "--format",
            metavar="NAME",
            help="netcdf or csv for one file; daily (a NetCDF file a day) or geotiff (a file a "
            "map) for a folder. Default: from the output's name.",
        ),
    ] = None,
    variable: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Export only this. Repeatable, or a list with commas."),
    ] = None,
    bbox: Annotated[
        str | None, typer.Option(metavar="W,S,E,N", help="A box in degrees, or conus.")
    ] = None,
    pixel: Annotated[
        list[str] | None,
        typer.Option(metavar="LAT,LON", help="The cell here, or the nearest point. Repeatable."),
    ] = None,
    start: Start = None,
    end: End = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Write CF NetCDF, cloud-optimised GeoTIFF or CSV.

    \b
    smgrid export product.zarr -o product.nc
    smgrid export product.zarr -o maps/ --format geotiff --end 2020-05-31
    """
    from smgrid.reporting.summaries import export_summary

    points = [parse_place(text) for text in pixel] if pixel else None
    part: dict = {"bbox": bbox, "points": points, "start": start, "end": end}
    names, cube = parse_names(variable), smgrid.open_cube(store)
    with computing(workers, scheduler, cluster, small=True):
        paths = smgrid.export(
            cube, output, format=form, variables=names, overwrite=overwrite, **part
        )
    as_table = (form or output).lower().endswith("csv")
    show(f"Wrote {output}", export_summary(cube, paths, as_table, names, **part))
