import os
from typing import TYPE_CHECKING, Annotated

import typer

import smgrid
from smgrid.cli.computing import computing, in_blocks, is_small
from smgrid.cli.inputs import open_input
from smgrid.cli.options import (
    Cluster,
    CubeOrTable,
    Overwrite,
    Scheduler,
    Step,
    ThresholdOptions,
    ToStoreOrTable,
    Units,
    Variables,
    Workers,
    parse_thresholds,
)
from smgrid.cli.outputs import check_fits, check_store_or_table, is_table_output, write_result
from smgrid.cli.terminal import show, warn

if TYPE_CHECKING:
    import xarray as xr


def gapfill(
    cube: CubeOrTable,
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
    """
    from smgrid.cube.build import finish_swaps
    from smgrid.cube.schema import recorded
    from smgrid.methods.gapfill.gapfill import extended, method_named
    from smgrid.methods.gapfill.product import Status
    from smgrid.reporting.summaries import summary

    thresholds = parse_thresholds(option)
    if append:
        _check_append(output, {"--overwrite": overwrite, "--parameters": parameters})
        just_swapped = finish_swaps(output)
        if "://" not in output and not os.path.exists(output):
            raise smgrid.SmgridError(f"{output} does not exist. Make it first, without --append.")
        earlier = smgrid.open_cube(output)
    check_store_or_table(output, [cube], overwrite or append)
    dataset = open_input(cube, variable=variable, units=units, step=step)
    check_fits(output, dataset, cube)
    lazy = in_blocks(dataset)
    if append:
        product = extended(earlier, lazy, method, thresholds)
    else:
        given = smgrid.open_cube(parameters) if parameters else None
        product = smgrid.gapfill(lazy, method or "pqf", given, **thresholds)
    with computing(workers, scheduler, cluster, is_small(dataset)):
        if append and just_swapped and was_made_from(earlier, dataset):
            product = earlier
        else:
            product = write_result(product, dataset, output, overwrite or append)
        lines = summary(product)
    if append:
        lines.append(("Added", f"{product.sizes['time'] - earlier.sizes['time']:,} slot(s)"))
    show(f"{'Extended' if append else 'Wrote'} {output}", lines)
    if not (product["status"] == Status.FITTED).any():
        needs = "Interpolation needs two or more retrievals in a pixel."
        if method_named(recorded(product, "gapfill")["method"]).uses_rain:
            needs = "The fit needs several months of retrievals with rain beside them."
        warn(f"No pixel could be fitted, so no gap is filled. {needs}")


def _check_append(output: str, others: dict[str, object]) -> None:
    for name in (name for name, given in others.items() if given):
        raise smgrid.SmgridError(f"--append keeps the product and its parameters. Drop {name}.")
    if is_table_output(output):
        raise smgrid.SmgridError(f"{output} holds no parameters, so --append needs a Zarr product.")


def was_made_from(product: "xr.Dataset", cube: "xr.Dataset") -> bool:
    """Whether it has the cube's times, and the same granules behind them."""
    from smgrid.cube.schema import recorded

    same_inputs = recorded(product, "ingest") == recorded(cube, "ingest")
    return same_inputs and product["time"].equals(cube["time"])
