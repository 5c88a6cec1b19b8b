import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import smgrid
from smgrid.cli.computing import computing, is_table_output
from smgrid.cli.options import Cluster, Overwrite, Scheduler, Workers, parse_names
from smgrid.cli.terminal import show, warn
from smgrid.core.errors import option

if TYPE_CHECKING:
    import xarray as xr

_IN_MEMORY = 500_000_000  # bytes; a result up to this size is computed in one pass over the input


def aggregate(
    product: Annotated[str, typer.Argument(help="A cube or product (Zarr or NetCDF), or a table.")],
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="PATH", help="A .csv, .nc or .zarr to write.")
    ],
    regions: Annotated[
        str | None,
        typer.Option(
            "--regions",
            "--region",
            metavar="FILE",
            help="Polygons, as GeoJSON, a shapefile or a GeoPackage.",
        ),
    ] = None,
    period: Annotated[
        str | None,
        typer.Option(metavar="day|week|month|year", help="In UTC. Rain is summed over it."),
    ] = None,
    name: Annotated[
        str | None,
        typer.Option(
            metavar="FIELD", help="The field that names the regions. Default: name or id."
        ),
    ] = None,
    variable: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Only this. Repeatable, or a list with commas."),
    ] = None,
    min_coverage: Annotated[
        float | None,
        typer.Option(
            metavar="SHARE",
            help="The least share of a polygon and a period that must have values. Default: all "
            "of the period for rain, and values spread over half of it for a mean.",
        ),
    ] = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Average over polygons, and by day, week, month or year.

    \b
    smgrid aggregate product.zarr --regions basin.geojson -o basin.csv
    smgrid aggregate product.zarr --period month -o monthly.nc
    """
    from smgrid.core.paths import check_store, checked_file

    suffix = Path(output).suffix.lower()
    if suffix in (".tif", ".tiff"):
        raise smgrid.SmgridError(
            f"{output}: name a .csv, .nc or .zarr. `smgrid export` makes GeoTIFFs from that."
        )
    is_file = is_table_output(output) or suffix in (".nc", ".nc4")
    (checked_file if is_file else check_store)(output, [product, regions], overwrite)
    result = smgrid.aggregate(
        smgrid.open_cube(product),
        regions=regions,
        period=period,
        name=name,
        variables=parse_names(variable),
        min_coverage=min_coverage,
    )
    # The work is reading, which threads do as well as workers, and they need no time to start.
    with computing(workers, scheduler, cluster, small=True):
        if result.nbytes <= _IN_MEMORY:
            result = result.compute()
        if is_file:
            smgrid.export(result, output, variables=list(map(str, result)), overwrite=overwrite)
        else:
            smgrid.write(result, output, overwrite=overwrite)
    show(f"Wrote {output}", _summary(result))
    if not result.chunks:
        _warn_of_empty(result)


def _summary(result: "xr.Dataset") -> list[tuple[str, str]]:
    from smgrid.core.words import counted, moment, percent

    record, lines = json.loads(result.attrs["smgrid_aggregate"]), []
    if record["regions"]:
        labels = result["location"].values
        lines.append(
            ("Regions", f"{labels.size:,}: {', '.join(labels[:3])}" + ", ..." * (labels.size > 3))
        )
    if "time" in result.dims:
        first, last = map(moment, result["time"].values[[0, -1]])
        count = counted(result.sizes["time"], record["period"] or "slot")
        lines.append(("Time", f"{count}, stamped from {first} to {last}"))
    for name, array in result.items():
        if (coverage := result.get(f"{name}_coverage")) is None:
            continue
        text = "total" if record["period"] and "time: sum" in array.cell_methods else "mean"
        if array.chunks is None and (known := array.notnull().values).any():
            text += f"; {percent(known.size - known.sum(), known.size)} missing"
            text += (
                f"; the rest have {percent(coverage.values[known].mean(), 1)} coverage on average"
            )
        lines.append((str(name), text))
    if record["left_out"]:
        lines.append(("Left out", f"{', '.join(record['left_out'])} (no mean can be taken)"))
    return lines


def _warn_of_empty(result: "xr.Dataset") -> None:
    for name, array in result.items():
        if (coverage := result.get(f"{name}_coverage")) is not None and array.isnull().all():
            best = float(coverage.max())
            remedy = f" Its coverage is {best:.3g} at best; see {option('min_coverage')}."
            warn(f"{name} is missing throughout.{remedy if best else ''}")
