from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import smgrid
from smgrid.cli.computing import check_fits, check_store_or_table, computing, is_small, write_output
from smgrid.cli.options import (
    Cluster,
    Overwrite,
    Scheduler,
    Step,
    ToFolder,
    ToStore,
    ToStoreOrTable,
    Units,
    Variables,
    Workers,
    by_variable,
)
from smgrid.cli.terminal import show, warn

if TYPE_CHECKING:
    import xarray as xr

_PRESET = "do2024"
Input = Annotated[str, typer.Argument(help="A cube, a dct or linear product, or a table.")]
Daily = Annotated[
    str | None,
    typer.Option(metavar="dct|linear", help="First fill a satellite's passes to daily steps."),
]
Circular = Annotated[
    bool, typer.Option("--allow-circular", help="Accept soil moisture that was filled using rain.")
]
Parameters = Annotated[
    str, typer.Option(metavar=f"STORE|{_PRESET}", help="A calibration, or the published classes.")
]


def calibrate(
    cube: Input,
    output: ToStore,
    window: Annotated[
        int, typer.Option(metavar="STEPS", help="How many to sum before scoring.")
    ] = 1,
    until: Annotated[
        str | None,
        typer.Option(
            metavar="DATE|end",
            help="Calibrate to this date, and score the rest. Default: two thirds of the record.",
        ),
    ] = None,
    equation: Annotated[
        str, typer.Option(metavar="simple|full", help="full adds evapotranspiration and runoff.")
    ] = "simple",
    filter: Annotated[
        str | None, typer.Option(metavar="constant|variable", help="An exponential filter.")
    ] = None,
    classes: Annotated[
        str | None,
        typer.Option(metavar="rain|MAP", help="Pool by annual rain, or by a map such as network."),
    ] = None,
    better_half: Annotated[
        bool, typer.Option("--better-half", help="Pool the half of each class with the best R.")
    ] = False,
    keep_frozen: Annotated[
        bool, typer.Option("--keep-frozen", help="Also use steps with air below 0 °C.")
    ] = False,
    scores: Annotated[
        str | None, typer.Option(metavar="CSV", help="Also write parameters and scores here.")
    ] = None,
    daily: Daily = None,
    allow_circular: Circular = False,
    variable: Variables = None,
    units: Units = None,
    step: Step = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Fit to measured rain, and score a period left out.

    \b
    smgrid sm2rain calibrate cube.zarr --daily linear -o parameters.zarr
    """
    from smgrid.core.paths import check_store, checked_file
    from smgrid.core.result_files import check_table_name
    from smgrid.reporting.summaries import summary, table_columns

    if Path(output).suffix.lower() == ".csv":
        raise smgrid.SmgridError("-o is a store, such as parameters.zarr. --scores writes a CSV.")
    check_store(output, [cube], overwrite)
    if scores:
        check_table_name(checked_file(scores, [cube], overwrite))
    dataset, source = _opened(cube, variable, units, step)
    with computing(workers, scheduler, cluster, is_small(dataset)):
        parameters = smgrid.sm2rain.calibrate(
            source,
            window,
            equation=equation,
            filter=filter,
            classes=classes,
            better_half=better_half,
            until=None if until == "end" else until,
            holdout=1 / 3 if until is None else None,
            daily=daily,
            keep_frozen=keep_frozen,
            allow_circular=allow_circular,
        )
        smgrid.write(parameters, output, overwrite=overwrite)
    parameters = smgrid.open_cube(output).load()
    if scores:
        smgrid.export(
            parameters, scores, format=None if Path(scores).suffix else "csv", overwrite=overwrite
        )
    show(f"Wrote {output}", table_columns(dataset) + summary(parameters))
    if parameters["z"].isnull().all():
        _warn_of_nothing(daily)


def estimate(
    cube: Input,
    output: ToStoreOrTable,
    parameters: Parameters = _PRESET,
    annual_rain: Annotated[
        float | None,
        typer.Option(metavar="MM", help="Chooses the class. Default: from the cube's rain."),
    ] = None,
    own_range: Annotated[
        bool, typer.Option("--own-range", help="The parameters are from another product.")
    ] = False,
    daily: Daily = None,
    allow_circular: Circular = False,
    variable: Variables = None,
    units: Units = None,
    step: Step = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Estimate rain from soil moisture.

    \b
    smgrid sm2rain estimate cube.zarr --daily linear --annual-rain 800 -o p.zarr
    """
    from smgrid.reporting.summaries import summary, table_columns

    check_store_or_table(output, [cube, parameters], overwrite)
    dataset, source = _opened(cube, variable, units, step)
    check_fits(output, dataset, cube)
    with computing(workers, scheduler, cluster, is_small(dataset)):
        rain = smgrid.sm2rain.estimate(
            source,
            None if parameters == _PRESET else parameters,
            own_range=own_range or None,
            allow_circular=allow_circular,
            annual_rain=annual_rain,
            daily=daily,
        )
        rain = write_output(rain, output, overwrite)
        lines = summary(rain)
    show(f"Wrote {output}", table_columns(dataset) + lines)
    if (rain["status"] != 0).all():
        _warn_of_nothing(daily)


def proxy(
    cube: Input,
    output: ToFolder,
    stations: Annotated[
        str | None,
        typer.Option(
            metavar="PATH", help="Gauges, with any soil sensors. Default: the cube's rain."
        ),
    ] = None,
    rain: Annotated[
        str | None, typer.Option(metavar="PATH", help="Rain to use in place of the stations' own.")
    ] = None,
    parameters: Parameters = _PRESET,
    window: Annotated[
        int, typer.Option(metavar="DAYS", help="How many to sum before scoring.")
    ] = 3,
    daily: Annotated[
        str, typer.Option(metavar="dct|linear", help="How a cube is filled to daily steps.")
    ] = "dct",
    allow_circular: Circular = False,
    variable: Variables = None,
    units: Units = None,
    step: Step = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Score a satellite by the rain that it implies.

    \b
    smgrid sm2rain proxy cube.zarr --parameters parameters.zarr -o proxy/
    """
    from smgrid.core.paths import checked_folder
    from smgrid.core.result_files import PROXY_FILES
    from smgrid.reporting.summaries import sm2rain_summary

    checked_folder(output, PROXY_FILES, [cube], overwrite)
    dataset, source = _opened(cube, variable, units, step)
    with computing(workers, scheduler, cluster, is_small(dataset)):
        result = smgrid.sm2rain.proxy(
            source,
            stations,
            None if parameters == _PRESET else parameters,
            window=window,
            rain=rain,
            allow_circular=allow_circular,
            daily=daily,
        )
    smgrid.export(result, f"{output}/", overwrite=overwrite)
    show(f"Wrote {output}", sm2rain_summary(result))


def _opened(
    path: str, variable: list[str] | None, units: list[str] | None, step: str | None
) -> tuple["xr.Dataset", "xr.Dataset | str"]:
    """The input, and what to give the function: a product's path, so that it finds the weather."""
    columns, stated = by_variable("variable", variable), by_variable("units", units)
    dataset = smgrid.open_cube(path, variable=columns, units=stated, step=step)
    return dataset, path if "smgrid_gapfill" in dataset.attrs else dataset


def _warn_of_nothing(daily: str | None) -> None:
    hint = "" if daily else " A satellite's gaps must be filled first: add --daily linear."
    warn(f"No place has a result.{hint}")
