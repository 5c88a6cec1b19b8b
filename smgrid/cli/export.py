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
    store: Annotated[str, typer.Argument(help="A Zarr or NetCDF cube or product.")],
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
    from smgrid.grids.box import parse_box
    from smgrid.writers import export as export_module
    from smgrid.writers.selection import Selection

    form, box = export_module.format_of(output, form), parse_box(bbox)
    if box and pixel:
        raise smgrid.SmgridError("Give --bbox or --pixel, not both.")
    names = parse_names(variable)
    if "time" not in (cube := smgrid.open_cube(store)).dims:
        raise smgrid.SmgridError(
            f"{store} holds parameters alone. `smgrid sm2rain calibrate --scores` gives a CSV."
        )
    selection = Selection.whole(cube).of_variables(names).in_period(start, end)
    if box:
        selection = selection.in_box(box)
    elif pixel:
        selection = selection.at([parse_place(text) for text in pixel])

    with computing(workers, scheduler, cluster, small=True):
        lines = export_module.export(selection, output, form, named=names, overwrite=overwrite)
    show(f"Wrote {output}", lines)
