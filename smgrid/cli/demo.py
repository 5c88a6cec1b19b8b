import shutil
from pathlib import Path
from typing import Annotated

import typer

import smgrid
from smgrid.cli.computing import computing
from smgrid.cli.options import Cluster, Scheduler, ToFolder, Workers
from smgrid.cli.terminal import say, show
from smgrid.parallel.compiling import compile_ahead

_BOX = "-100.5,38,-94,42"
_FIRST_DAY = "2020-01-01"
_MARK = "SIMULATED.txt"
_METHODS = ("linear", "pqf", "smoother")  # the page is about the last


def demo(
    output: ToFolder = "smgrid-demo",
    days: Annotated[int, typer.Option(min=120, max=1096, help="How many to simulate.")] = 274,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Run the whole job on simulated data, and write a report."""
    folder = _own_folder(output)
    for method in _METHODS:
        compile_ahead(method)
    cube, stations = folder / "cube.zarr", folder / "stations.zip"
    products = [folder / f"{method}.zarr" for method in _METHODS]
    with computing(workers, scheduler, cluster):
        _ingest(_simulate(folder, stations, days), cube)
        for method, product in zip(_METHODS, products, strict=True):
            _fill(cube, method, product)
    validation = _validate(products, stations, folder / "validation")
    _report(products[-1], validation, folder / "report.html")


def _simulate(folder: Path, stations: Path, days: int) -> Path:
    from smgrid.synthetic.granules import write_granules
    from smgrid.synthetic.stations import write_stations
    from smgrid.synthetic.world import World

    granules, world = folder / f"granules-{days}-days", World.in_box(_BOX)
    shutil.rmtree(granules / "imerg", ignore_errors=True)  # an older demo's half hours
    say(f"Simulating {days} days of SMAP and IMERG: {2 * days:,} files in {granules}")
    write_granules(world, granules, _FIRST_DAY, days, joined=True)
    write_stations(world, stations, _FIRST_DAY, days)
    return granules


def _ingest(granules: Path, cube: Path) -> None:
    from smgrid.reporting.summaries import summary

    ingested = smgrid.ingest(granules, cube, bbox=_BOX, overwrite=True)
    show(f"\nsmgrid ingest {granules} -o {cube} --bbox {_BOX}", summary(ingested))


def _fill(cube: Path, method: str, product: Path) -> None:
    from smgrid.reporting.summaries import fit_summary

    smgrid.write(smgrid.gapfill(cube, method), product, overwrite=True)
    line = f"smgrid gapfill {cube} -o {product} --method {method}"
    show(f"\n{line}", fit_summary(smgrid.open_cube(product)))


def _validate(products: list[Path], stations: Path, folder: Path) -> Path:
    from smgrid.reporting.summaries import validation_summary

    result = smgrid.validate(products, stations.absolute())
    smgrid.export(result, folder, overwrite=True)
    line = f"smgrid validate {' '.join(map(str, products))} --stations {stations} -o {folder}"
    show(f"\n{line}", validation_summary(result))
    return folder


def _report(product: Path, validation: Path, page: Path) -> None:
    from smgrid.reporting.overview import draw_overview

    say(f"\nsmgrid report {product} --validation {validation} -o {page}")
    smgrid.report(product, page, validation=validation, overwrite=True)
    footnote = "Simulated satellite, rain and station data, from smgrid demo. Not observations."
    draw_overview(product, validation, footnote, page.with_name("figure.png"))
    say(
        f"\nAll of these data are simulated, not observed. Open {page} in a browser, or run: "
        f"smgrid view {product} --overlay {product.with_name('stations.zip')}"
    )


def _own_folder(output: str) -> Path:
    """The demo replaces its own results, so it refuses a folder that holds other files."""
    from smgrid.core.paths import local_path, writing

    with writing(folder := local_path(output)):
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()) and not (folder / _MARK).exists():
            raise smgrid.SmgridError(f"{folder} holds other files. Give the demo a new folder.")
        (folder / _MARK).write_text("Made by `smgrid demo`. All data here are simulated.\n")
    return folder
