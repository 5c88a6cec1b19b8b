from typing import Annotated

import typer

import smgrid
from smgrid.cli.computing import computing
from smgrid.cli.options import (
    Cluster,
    Overwrite,
    Scheduler,
    ThresholdOptions,
    ToFolder,
    Units,
    Variables,
    Workers,
    by_variable,
    parse_thresholds,
)
from smgrid.cli.terminal import show


def validate(
    products: Annotated[list[str], typer.Argument(help="Products or cubes, to score together.")],
    stations: Annotated[
        str, typer.Option(metavar="PATH", help="ISMN or USCRN files, a table or a point cube.")
    ],
    output: ToFolder,
    cube: Annotated[
        str | None, typer.Option(metavar="STORE", help="The products' cube, if it has moved.")
    ] = None,
    rain: Annotated[
        str | None, typer.Option(metavar="PATH", help="Independent rain, to define events.")
    ] = None,
    model: Annotated[
        str | None,
        typer.Option(metavar="PATH", help="ERA5-Land or the like, to choose a pixel's sensor."),
    ] = None,
    option: ThresholdOptions = None,
    variable: Variables = None,
    units: Units = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Score products against stations.

    \b
    smgrid validate product.zarr --stations stations.zip -o validation/
    """
    from smgrid.core.paths import checked_folder
    from smgrid.core.result_files import VALIDATION_FILES
    from smgrid.reporting.summaries import validation_summary

    thresholds = parse_thresholds(option)
    checked_folder(output, VALIDATION_FILES, products, overwrite)
    # Reading a few chunks takes less time than starting a cluster.
    with computing(workers, scheduler, cluster, small=True):
        result = smgrid.validate(
            products,
            stations,
            cube=cube,
            rain=rain,
            model=model,
            variable=by_variable("variable", variable),
            units=by_variable("units", units),
            **thresholds,
        )
    smgrid.export(result, f"{output}/", overwrite=overwrite)
    show(f"Wrote {output}", validation_summary(result))
