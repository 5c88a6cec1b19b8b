from typing import Annotated

import typer

import smgrid
from smgrid.cli.computing import check_fits, check_store_or_table, computing, is_small, write_output
from smgrid.cli.gapfill import _check_append
from smgrid.cli.options import (
    Cluster,
    Overwrite,
    Scheduler,
    Step,
    ToStoreOrTable,
    Units,
    Variables,
    Workers,
    by_variable,
)
from smgrid.cli.terminal import show, warn
from smgrid.parallel.compiling import compile_ahead


def profile(
    cube: Annotated[
        list[str],
        typer.Argument(help="Rain and surface soil moisture: a cube, or one or more tables."),
    ],
    output: ToStoreOrTable,
    variable: Variables = None,
    units: Units = None,
    step: Step = None,
    source: Annotated[
        list[str] | None, typer.Option(metavar="VARIABLE=PATH", help="As in gapfill.")
    ] = None,
    max_distance: Annotated[float, typer.Option(metavar="KM", help="As in gapfill.")] = 25.0,
    overwrite: Overwrite = False,
    append: Annotated[
        bool, typer.Option("--append", help="Extend the profile over a cube that has grown.")
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Estimate soil moisture to 5, 30 and 100 cm.

    \b
    smgrid profile cube.zarr -o profile.zarr
    smgrid profile my_site.csv -o profile.csv
    """
    compile_ahead("smoother")
    from smgrid.reporting.summaries import gapfill_warning, summary

    if append:
        _check_append(output, {"--overwrite": overwrite})
    check_store_or_table(output, [*cube], overwrite or append)
    given = {"variable": variable, "units": units, "source": source}
    chosen = {name: by_variable(name, values) for name, values in given.items()}
    dataset = smgrid.open_cube(cube, step=step, max_distance=max_distance, **chosen)
    check_fits(output, dataset, cube[0])
    product, added = smgrid.append(output, dataset) if append else smgrid.profile(dataset), []
    if "smgrid_profile" not in product.attrs:
        raise smgrid.SmgridError(f"{output} is not a profile. Extend it with `smgrid gapfill`.")
    if append:
        slots = product.sizes["time"] - smgrid.open_cube(output).sizes["time"]
        added = [("Added", f"{slots:,} slot(s)")]
    with computing(workers, scheduler, cluster, is_small(dataset)):
        product = write_output(product, output, overwrite or append)
        lines = summary(product)
    show(f"{'Extended' if append else 'Wrote'} {output}", lines + added)
    if warning := gapfill_warning(product):
        warn(warning)
