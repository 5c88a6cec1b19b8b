import json
from typing import TYPE_CHECKING, Annotated

import typer

import smgrid
from smgrid.cli.computing import (
    check_fits,
    check_store_or_table,
    computing,
    is_small,
    is_table_output,
    write_output,
)
from smgrid.cli.options import (
    Cluster,
    Overwrite,
    Scheduler,
    Step,
    ThresholdOptions,
    ToStoreOrTable,
    Units,
    Variables,
    Workers,
    by_variable,
    parse_thresholds,
)
from smgrid.cli.terminal import show, warn
from smgrid.parallel.compiling import compile_ahead

if TYPE_CHECKING:
    import xarray as xr


def gapfill(
    cube: Annotated[
        list[str],
        typer.Argument(
            help="A cube (Zarr or NetCDF) or a table (CSV or xlsx); or several tables and series, "
            "such as soil moisture in one and rain in another."
        ),
    ],
    output: ToStoreOrTable,
    method: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="pqf, the default, is the published water balance; pqd, pqo, pld and plo are its "
            "variants. smoother also looks ahead and gives an uncertainty. linear and dct need no "
            "rain.",
        ),
    ] = None,
    parameters: Annotated[
        str | None, typer.Option(metavar="PRODUCT", help="Use its parameters, and skip the fit.")
    ] = None,
    option: ThresholdOptions = None,
    variable: Variables = None,
    units: Units = None,
    step: Step = None,
    source: Annotated[
        list[str] | None,
        typer.Option(metavar="VARIABLE=PATH", help="The file to use, where two give a variable."),
    ] = None,
    max_distance: Annotated[
        float, typer.Option(metavar="KM", help="How far a location looks for another file's rain.")
    ] = 25.0,
    overwrite: Overwrite = False,
    append: Annotated[
        bool,
        typer.Option("--append", help="Extend the product over a cube that has grown; no refit."),
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Fill the gaps between retrievals.

    \b
    smgrid gapfill cube.zarr -o product.zarr
    smgrid gapfill my_site.csv -o filled.csv --method smoother
    smgrid gapfill probe.csv weather.csv -o paired.csv
    """
    compile_ahead(method or "pqf")
    from smgrid.reporting.summaries import gapfill_warning, summary

    options = parse_thresholds(option)
    if append:
        _check_append(output, {"--overwrite": overwrite, "--parameters": parameters})
    check_store_or_table(output, [*cube], overwrite or append)
    names, stated = by_variable("variable", variable), by_variable("units", units)
    dataset = smgrid.open_cube(
        cube,
        variable=names,
        units=stated,
        step=step,
        source=by_variable("source", source),
        max_distance=max_distance,
    )
    check_fits(output, dataset, cube[0])
    if append:
        product = smgrid.append(output, dataset)
        _check_same_settings(output, product, ({"method": method} if method else {}) | options)
        added = product.sizes["time"] - smgrid.open_cube(output).sizes["time"]
    else:
        product = smgrid.gapfill(dataset, method or "pqf", parameters or None, **options)
    with computing(workers, scheduler, cluster, is_small(dataset)):
        product = write_output(product, output, overwrite or append)
        lines = summary(product)
    if append:
        lines.append(("Added", f"{added:,} slot(s)"))
    show(f"{'Extended' if append else 'Wrote'} {output}", lines)
    if warning := gapfill_warning(product):
        warn(warning)


def _check_append(output: str, others: dict[str, object]) -> None:
    for name in (name for name, given in others.items() if given):
        raise smgrid.SmgridError(f"--append keeps the product and its parameters. Drop {name}.")
    if is_table_output(output):
        raise smgrid.SmgridError(f"{output} holds no parameters, so --append needs a Zarr product.")


def _check_same_settings(output: str, product: "xr.Dataset", given: dict[str, object]) -> None:
    """With --append, --method and --option may only repeat what the product was made with."""
    record = json.loads(product.attrs["smgrid_gapfill"])
    for name, value in given.items():
        if value != (stored := record.get(name)):
            made = f"no {name}" if stored is None else f"{name} {stored}, not {value}"
            raise smgrid.SmgridError(
                f"{output} was made with {made}. Leave that out, or make the product again."
            )
