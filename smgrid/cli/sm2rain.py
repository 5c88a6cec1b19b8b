from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import smgrid
from smgrid.cli.computing import computing, in_blocks, is_small
from smgrid.cli.inputs import open_any, open_input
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
)
from smgrid.cli.outputs import check_fits, check_store, check_store_or_table, write_result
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
    window: Annotated[int, typer.Option(metavar="STEPS", help="Sum so many before scoring.")] = 1,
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
    from smgrid.core.paths import checked_file
    from smgrid.reporting.summaries import summary
    from smgrid.writers.csv import write_csv
    from smgrid.writers.results import parameter_table

    if Path(output).suffix.lower() == ".csv":
        raise smgrid.SmgridError("-o is a store, such as parameters.zarr. --scores writes a CSV.")
    check_store(output, [cube], overwrite)
    table = checked_file(scores, [cube], overwrite) if scores else None
    dataset = _with_weather(open_input(cube, variable=variable, units=units, step=step))
    with computing(workers, scheduler, cluster, is_small(dataset)):
        series = _series(dataset, daily)
        if until is None and (steps := series.sizes["time"]) > 3:
            until = str(series["time"].values[2 * steps // 3].astype("datetime64[s]"))
        parameters = smgrid.sm2rain.calibrate(
            series,
            window,
            equation=equation,
            filter=filter,
            classes=classes,
            better_half=better_half,
            until=None if until == "end" else until,
            keep_frozen=keep_frozen,
            allow_circular=allow_circular,
        )
        smgrid.write(parameters, output, overwrite=overwrite)
    parameters = smgrid.open_cube(output).load()
    if table:
        write_csv(parameter_table(parameters), table)
    show(f"Wrote {output}", _columns(dataset) + summary(parameters))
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
        bool, typer.Option("--own-range", help="It is another product than was calibrated.")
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
    from smgrid.cube.schema import recorded
    from smgrid.reporting.summaries import summary

    check_store_or_table(output, [cube, parameters], overwrite)
    dataset = _with_weather(open_input(cube, variable=variable, units=units, step=step))
    check_fits(output, dataset, cube)
    given = None if parameters == _PRESET else smgrid.open_cube(parameters)
    by_rain = given is None or (recorded(given, "sm2rain") or {}).get("classes") == "rain"
    if annual_rain is not None and not by_rain:
        raise smgrid.SmgridError(f"{parameters} has no classes of rain, so drop --annual-rain.")
    with computing(workers, scheduler, cluster, is_small(dataset)):
        series = _series(dataset, daily)
        if given is None or annual_rain is not None or (by_rain and "precipitation" in series):
            given = smgrid.sm2rain.preset(series if annual_rain is None else annual_rain, given)
        rain = smgrid.sm2rain.estimate(
            series, given, own_range=own_range or None, allow_circular=allow_circular
        )
        rain = write_result(rain, rain if daily else dataset, output, overwrite)
        lines = summary(rain)
    show(f"Wrote {output}", _columns(dataset) + lines)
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
    window: Annotated[int, typer.Option(metavar="DAYS", help="Sum so many before scoring.")] = 3,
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
    from smgrid.cube.schema import recorded
    from smgrid.reporting.summaries import sm2rain_summary
    from smgrid.writers.results import PROXY_FILES, write_proxy

    folder = checked_folder(output, PROXY_FILES, [cube], overwrite)
    dataset = _with_weather(open_input(cube, variable=variable, units=units, step=step))
    given = None if parameters == _PRESET else smgrid.open_cube(parameters).load()
    gauges, other = (open_any(path) if path else None for path in (stations, rain))
    with computing(workers, scheduler, cluster, is_small(dataset)):
        series = _series(dataset, None if recorded(dataset, "gapfill") else daily)
        result = smgrid.sm2rain.proxy(
            series, gauges, given, window=window, rain=other, allow_circular=allow_circular
        )
    write_proxy(result, folder)
    show(f"Wrote {output}", sm2rain_summary(result))


def _with_weather(dataset: "xr.Dataset") -> "xr.Dataset":
    """A gap-filled product, with the rain and temperature of its cube if that is at hand."""
    from smgrid.reporting.source_cube import recorded_cubes

    cube = next(recorded_cubes(dataset), None)
    if cube is None or not cube["soil_moisture"].coords.equals(dataset["soil_moisture"].coords):
        return dataset
    names = [name for name in ("precipitation", "air_temperature") if name in cube]
    return dataset.assign({name: cube[name].variable for name in names})


def _series(dataset: "xr.Dataset", daily: str | None) -> "xr.Dataset":
    lazy = in_blocks(dataset)
    return smgrid.sm2rain.daily(lazy, daily) if daily else lazy


def _columns(dataset: "xr.Dataset") -> list[tuple[str, str]]:
    """What was taken for each variable, if the input is a table."""
    from smgrid.reporting.summaries import summary

    return [] if dataset.chunks else [line for line in summary(dataset) if line[0] == "Input"]


def _warn_of_nothing(daily: str | None) -> None:
    hint = "" if daily else " A satellite's gaps must be filled first: add --daily linear."
    warn(f"No place has a result.{hint}")
