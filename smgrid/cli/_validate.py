import os
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import smgrid
from smgrid.cli._common import (
    Overwrite,
    Scheduler,
    Units,
    Variables,
    Workers,
    by_variable,
    computing,
    show,
)
from smgrid.cli._gapfill import parse_thresholds

if TYPE_CHECKING:
    import xarray as xr


def validate(
    products: Annotated[list[str], typer.Argument(help="Products or cubes, to score together.")],
    stations: Annotated[
        str, typer.Option(metavar="PATH", help="ISMN or USCRN files, a table or a point cube.")
    ],
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FOLDER", help="For the tables.")
    ],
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
    option: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE", help="Set a threshold, such as min_pairs=30. Repeatable."
        ),
    ] = None,
    variable: Variables = None,
    units: Units = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Score products against stations."""
    from smgrid.methods.validation._cube_series import WrongCubeError
    from smgrid.methods.validation._thresholds import Thresholds
    from smgrid.report._validation_tables import check_folder, validation_summary, write_validation

    thresholds: dict = parse_thresholds(option or [])
    Thresholds.parse(thresholds)  # before the slow reading of stations
    check_folder(output, overwrite)
    opened = [smgrid.open_cube(product) for product in products]
    source = smgrid.open_cube(cube) if cube else _recorded_cube(opened[0])
    measured = _open(stations, by_variable("variable", variable), by_variable("units", units))
    other_rain, modelled = (_open(path, {}, {}) if path else None for path in (rain, model))
    score = partial(
        smgrid.validate, opened, measured, rain=other_rain, model=modelled, **thresholds
    )
    # Reading a few chunks takes less time than starting a cluster.
    with computing(workers, scheduler, small=True):
        try:
            result = score(cube=source)
        except WrongCubeError as error:
            if cube:
                raise
            warnings.warn(f"{error} It is not used; give the right one with --cube.", stacklevel=1)
            result = score()
    write_validation(result, output, overwrite)
    show(f"Wrote {output}", validation_summary(result))


def _open(path: str, names: dict[str, str], units: dict[str, str]) -> "xr.Dataset":
    """A cube if it is one, or else whatever ``read`` makes of it."""
    if path.rstrip("/").endswith(".zarr") or Path(path, "zarr.json").exists():
        if names or units:
            raise smgrid.SmgridError(f"--variable and --units are not for a cube such as {path}.")
        return smgrid.open_cube(path)
    with suppress(smgrid.SmgridError):
        cube = smgrid.open_cube(path)
        if {"soil_moisture", "precipitation"} & set(cube.data_vars) and not (names or units):
            return cube
    dataset = smgrid.read(path, variable=names, units=units)
    dataset.encoding.setdefault("source", path)
    return dataset


def _recorded_cube(product: "xr.Dataset") -> "xr.Dataset | None":
    """The cube at the path that the product records, or else beside it."""
    from smgrid._locations import is_remote
    from smgrid.cube._schema import recorded, source_of

    if not (fill := recorded(product, "gapfill")):
        return None
    path, own = str(fill.get("cube")), source_of(product)
    for candidate in (path, os.path.join(os.path.dirname(own), os.path.basename(path))):
        # A colleague's local file must not make us call on their server.
        if is_remote(own) or not is_remote(candidate):
            with suppress(smgrid.SmgridError, OSError):
                return smgrid.open_cube(candidate)
    warnings.warn(
        f"The products' cube ({path}) is not at hand, so the rain that drove the fill is unknown. "
        "Give it with --cube.",
        stacklevel=1,
    )
    return None
