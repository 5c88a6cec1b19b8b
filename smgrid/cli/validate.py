from functools import partial
from typing import Annotated

import typer

import smgrid
from smgrid.cli.computing import computing
from smgrid.cli.inputs import open_any
from smgrid.cli.options import (
    Cluster,
    Overwrite,
    Scheduler,
    ThresholdOptions,
    ToFolder,
    Units,
    Variables,
    Workers,
    parse_thresholds,
)
from smgrid.cli.terminal import show, warn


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
    from smgrid.cube.schema import recorded
    from smgrid.methods.validation.cube_series import WrongCubeError
    from smgrid.methods.validation.pairs import Thresholds
    from smgrid.reporting.source_cube import recorded_cubes
    from smgrid.reporting.summaries import validation_summary
    from smgrid.writers.results import VALIDATION_FILES, write_validation

    thresholds = parse_thresholds(option)
    Thresholds.parse(thresholds)  # before the slow reading of stations
    folder = checked_folder(output, VALIDATION_FILES, products, overwrite)
    opened = [smgrid.open_cube(product) for product in products]
    source = smgrid.open_cube(cube) if cube else next(recorded_cubes(opened[0]), None)
    if source is None and (fill := recorded(opened[0], "gapfill")):
        warn(
            f"The products' cube ({fill.get('cube')}) is not at hand, so the rain that drove the "
            "fill is unknown. Give it with --cube."
        )
    measured = open_any(stations, variable, units)
    other_rain, modelled = (open_any(path) if path else None for path in (rain, model))
    score = partial(
        smgrid.validate, opened, measured, rain=other_rain, model=modelled, **thresholds
    )
    # Reading a few chunks takes less time than starting a cluster.
    with computing(workers, scheduler, cluster, small=True):
        try:
            result = score(cube=source)
        except WrongCubeError as error:
            if cube:
                raise
            warn(f"{error} It is not used; give the right one with --cube.")
            result = score()
    write_validation(result, folder)
    show(f"Wrote {output}", validation_summary(result))
