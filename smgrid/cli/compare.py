from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

import smgrid
from smgrid.cli.computing import computing, is_small
from smgrid.cli.options import Cluster, End, Overwrite, Scheduler, Start, ToFolder, Workers
from smgrid.cli.terminal import show


def compare(
    products: Annotated[
        list[str],
        typer.Argument(help="Cubes, or one product's files each. NAME=PATH names one."),
    ],
    output: ToFolder,
    reference: Annotated[
        str | None, typer.Option(metavar="PATH", help="A model run, a product or stations.")
    ] = None,
    onto: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Whose places to use. Default: points, or the coarsest."),
    ] = None,
    step: Annotated[str, typer.Option(metavar="DURATION", help="To average over.")] = "24h",
    start: Start = None,
    end: End = None,
    porosity: Annotated[
        str | None,
        typer.Option(metavar="NUMBER|CUBE", help="For products in percent of saturation."),
    ] = None,
    rescale: Annotated[
        str | None,
        typer.Option(metavar="mean-variance|cdf", help="To the reference, or the first product."),
    ] = None,
    anomaly: Annotated[
        str | None, typer.Option(metavar="moving|climatology", help="Score departures from it.")
    ] = None,
    factors: Annotated[
        str | None,
        typer.Option(metavar="NETCDF", help="Fine maps of soil, terrain and vegetation."),
    ] = None,
    flux: Annotated[
        str | None,
        typer.Option(metavar="NETCDF", help="One variable: infiltration minus evapotranspiration."),
    ] = None,
    max_distance: Annotated[
        float, typer.Option(metavar="KM", help="How far the nearest of a product's points may be.")
    ] = 25.0,
    overwrite: Overwrite = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Rank products against a reference, or against each other.

    \b
    smgrid compare cube.zarr product.zarr --reference stations.zip -o ranks/
    """
    from smgrid.core.paths import checked_folder
    from smgrid.core.result_files import COMPARISON_FILES, PAGE
    from smgrid.reporting.summaries import comparison_summary

    named = [_name_and_path(argument) for argument in products]
    paths = [path for _, path in named]
    page = checked_folder(output, [*COMPARISON_FILES, PAGE], paths, overwrite) / PAGE
    small = not any(_is_large_cube(path) for path in (*paths, reference) if path)
    with computing(workers, scheduler, cluster, small):
        result = smgrid.compare(
            [(name, path) if name else path for name, path in named],
            reference,
            onto=onto,
            step=step,
            start=start,
            end=end,
            porosity=None if porosity is None else _number_or_path(porosity),
            rescale=rescale,
            anomaly=anomaly,
            factors=factors,
            flux=flux,
            max_distance=max_distance,
        )
    smgrid.export(result, f"{output}/", overwrite=overwrite)
    smgrid.report(result, page, overwrite=overwrite)
    show(f"Wrote {output}; open {page} in a browser", comparison_summary(result))


def _name_and_path(argument: str) -> tuple[str | None, str]:
    name, _, path = argument.partition("=")
    is_path = not path or "/" in name or "\\" in name or Path(argument).exists()
    return (None, argument) if is_path else (name, path)


def _number_or_path(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _is_large_cube(path: str) -> bool:
    """Tables and a product's own files are read into memory, so they need no cluster."""
    if Path(path).suffix.lower() in (".nc", ".nc4") or not Path(path).is_file():
        with suppress(smgrid.SmgridError):
            return not is_small(smgrid.open_cube(path))
    return False
