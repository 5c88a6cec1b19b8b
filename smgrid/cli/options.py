"""The options that commands share, and how their text is parsed."""

from typing import Annotated

import typer

from smgrid import SmgridError

CubeOrTable = Annotated[str, typer.Argument(help="A cube (Zarr or NetCDF) or table (CSV or xlsx).")]
ToStore = Annotated[
    str, typer.Option("--output", "-o", metavar="STORE", help="The Zarr store to write.")
]
ToStoreOrTable = Annotated[
    str, typer.Option("--output", "-o", metavar="STORE|CSV", help="A Zarr store, or a .csv file.")
]
ToFolder = Annotated[
    str, typer.Option("--output", "-o", metavar="FOLDER", help="Where the files go.")
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace an existing result, once the new one is whole.")
]
Start = Annotated[str | None, typer.Option(metavar="DATE", help="The first day or time, in UTC.")]
End = Annotated[str | None, typer.Option(metavar="DATE", help="The last day or time, included.")]
Workers = Annotated[
    int | None,
    typer.Option(metavar="N", help="Local processes. Default: one a core; none for a small job."),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")
]
Cluster = Annotated[
    str | None,
    typer.Option(metavar="FILE", help="Start the Slurm, Kubernetes or other cluster in this TOML."),
]
Variables = Annotated[
    list[str] | None,
    typer.Option(
        metavar="VARIABLE=NAME",
        help="A table's column for soil_moisture, precipitation, air_temperature, time, site, lat "
        "or lon. Repeatable.",
    ),
]
Units = Annotated[
    list[str] | None,
    typer.Option(
        metavar="VARIABLE=UNITS",
        help="A column's units, as soil_moisture=vol% or time=day-first. Repeatable.",
    ),
]
Step = Annotated[
    str | None,
    typer.Option(metavar="DURATION", help="Put a table on this step. Default: its own."),
]
ThresholdOptions = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=VALUE", help="Set a threshold; a wrong name lists them. Repeatable."
    ),
]

# These are arguments of the public functions, so --option must not set them.
_ARGUMENTS = (
    *("cube", "method", "methods", "parameters", "pattern", "seed"),
    *("products", "stations", "rain", "model", "variable", "units", "compute"),
)


def by_variable(option: str, pairs: list[str] | None) -> dict[str, str]:
    given: dict[str, str] = {}
    for pair in pairs or []:
        name, _, value = (part.strip() for part in pair.partition("="))
        if not value:
            raise SmgridError(
                f"--{option} takes VARIABLE=VALUE, such as soil_moisture={name or 'VALUE'}."
            )
        if given.setdefault(name, value) != value:
            raise SmgridError(f"--{option} is given twice for {name}. Keep one.")
    return given


def parse_thresholds(settings: list[str] | None) -> dict:
    thresholds: dict[str, float] = {}
    for setting in settings or []:
        name, _, value = (part.strip() for part in setting.partition("="))
        try:
            if name in _ARGUMENTS:
                raise ValueError
            thresholds[name] = int(value) if value.isdecimal() else float(value)
        except ValueError:
            raise SmgridError(f"--option takes THRESHOLD=NUMBER, not {setting!r}.") from None
    return thresholds


def parse_names(lists: list[str] | None) -> list[str]:
    """The names from an option that may be repeated, or may hold a list with commas."""
    return list(dict.fromkeys(",".join(lists or []).replace(",", " ").split()))


def parse_place(text: str) -> tuple[float, float]:
    try:
        lat, lon = map(float, text.split(","))
        if not (abs(lat) <= 90 and abs(lon) <= 360):
            raise ValueError
    except ValueError:
        raise SmgridError(
            f"--pixel takes LAT,LON in degrees, such as 41.3,-98.5, not {text!r}."
        ) from None
    return lat, lon
