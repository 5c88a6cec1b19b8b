from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import smgrid
from smgrid.cli.computing import asks_for_cluster, computing, in_blocks, is_small
from smgrid.cli.inputs import open_any, open_maps
from smgrid.cli.options import Cluster, End, Overwrite, Scheduler, Start, ToFolder, Workers
from smgrid.cli.terminal import show

if TYPE_CHECKING:
    import xarray as xr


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
    from smgrid.reporting.comparison_page import comparison_page
    from smgrid.reporting.page import write_page
    from smgrid.reporting.summaries import comparison_summary
    from smgrid.writers.results import COMPARISON_FILES, PAGE, write_comparison

    paths = _by_name(products)
    folder = checked_folder(output, [*COMPARISON_FILES, PAGE], paths.values(), overwrite)
    opened = {name: open_any(path) for name, path in paths.items()}
    truth = open_any(reference) if reference else None
    maps, water = open_maps(factors) if factors else None, _only_series(flux) if flux else None
    small = all(is_small(each) or not each.chunks for each in (*opened.values(), truth) if each)
    if asks_for_cluster(workers, scheduler, cluster):  # what is in memory would be scored here
        opened = {name: in_blocks(each) for name, each in opened.items()}
    with computing(workers, scheduler, cluster, small):
        result = smgrid.compare(
            opened,
            truth,
            onto=onto,
            step=step,
            start=start,
            end=end,
            porosity=None if porosity is None else _porosity(porosity),
            rescale=rescale,
            anomaly=anomaly,
            factors=maps,
            flux=water,
            max_distance=max_distance,
        )
    write_comparison(result, folder)
    write_page(comparison_page(result), folder / PAGE)
    show(f"Wrote {output}; open {folder / PAGE} in a browser", comparison_summary(result))


def _by_name(arguments: list[str]) -> dict[str, str]:
    paths: dict[str, str] = {}
    for argument in arguments:
        name, _, path = argument.partition("=")
        if not path or "/" in name or Path(argument).exists():
            path = argument
            name = Path(path).name if Path(path).is_dir() else Path(path).stem
            name = name.removesuffix(".zarr")
        if name in paths:
            raise smgrid.SmgridError(f"Two products are called {name}. Name them: NAME={path}.")
        paths[name] = path
    return paths


def _porosity(text: str) -> "float | xr.DataArray":
    try:
        return float(text)
    except ValueError:
        if "porosity" not in (dataset := open_maps(text)):
            raise smgrid.SmgridError(f"{text} has no variable called porosity.") from None
        return dataset["porosity"].load()


def _only_series(path: str) -> "xr.DataArray":
    series = [array for array in open_maps(path).data_vars.values() if "time" in array.dims]
    if len(series) != 1:
        raise smgrid.SmgridError(f"{path} must hold one series for --flux, not {len(series)}.")
    return series[0]
