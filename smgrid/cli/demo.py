from pathlib import Path
from typing import Annotated

import typer

import smgrid
from smgrid.cli.computing import computing
from smgrid.cli.options import Cluster, Scheduler, ToFolder, Workers
from smgrid.cli.terminal import say, show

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
    folder = _claim(output)
    cube, stations = folder / "cube.zarr", folder / "stations.zip"
    products = [folder / f"{method}.zarr" for method in _METHODS]
    with computing(workers, scheduler, cluster):
        _ingest(_simulate(folder, stations, days), cube)
        for method, product in zip(_METHODS, products, strict=True):
            _fill(cube, method, product)
    _validate(products, cube, stations, folder / "validation")
    _report(products[-1], folder / "validation", folder / "report.html")


def _simulate(folder: Path, stations: Path, days: int) -> Path:
    from smgrid.grids.box import parse_box
    from smgrid.grids.grid import EASE, cells_in
    from smgrid.synthetic.granules import write_granules
    from smgrid.synthetic.stations import write_stations
    from smgrid.synthetic.world import World

    granules = folder / f"granules-{days}-days"
    say(f"Simulating {days} days of SMAP and IMERG: {49 * days:,} files in {granules}")
    world = World(cells_in(EASE["9km"], parse_box(_BOX)))
    write_granules(world, granules, _FIRST_DAY, days)
    write_stations(world, stations, _FIRST_DAY, days)
    return granules


def _ingest(granules: Path, cube: Path) -> None:
    from smgrid.reporting.summaries import summary

    ingested = smgrid.ingest(granules, cube, bbox=_BOX, overwrite=True)
    show(f"\nsmgrid ingest {granules} -o {cube} --bbox {_BOX}", summary(ingested))


def _fill(cube: Path, method: str, path: Path) -> None:
    from smgrid.cube.schema import recorded
    from smgrid.reporting.summaries import fit_summary

    smgrid.write(smgrid.gapfill(smgrid.open_cube(cube), method), path, overwrite=True)
    product = smgrid.open_cube(path)
    lines = fit_summary(product, recorded(product, "gapfill"))
    show(f"\nsmgrid gapfill {cube} -o {path} --method {method}", lines)


def _validate(products: list[Path], cube: Path, stations: Path, folder: Path) -> None:
    from smgrid.reporting.summaries import validation_summary
    from smgrid.writers.results import write_validation

    measured = smgrid.read(stations)
    measured.encoding["source"] = str(stations.absolute())
    opened = [smgrid.open_cube(product) for product in products]
    result = smgrid.validate(opened, measured, cube=smgrid.open_cube(cube))
    write_validation(result, folder)
    line = f"smgrid validate {' '.join(map(str, products))} --stations {stations} -o {folder}"
    show(f"\n{line}", validation_summary(result))


def _report(product: Path, folder: Path, page: Path) -> None:
    from smgrid.reporting.context import ReportContext, open_validation
    from smgrid.reporting.gapfill_page import page_of
    from smgrid.reporting.overview import draw_overview
    from smgrid.reporting.page import write_page

    say(f"\nsmgrid report {product} --validation {folder} -o {page}")
    with open_validation(folder) as validation:
        subject = ReportContext.of(smgrid.open_cube(product), validation=validation)
        write_page(page_of(subject), page)
        footnote = "Simulated satellite, rain and station data, from smgrid demo. Not observations."
        draw_overview(subject, footnote, page.with_name("figure.png"))
    say(f"\nAll of these data are simulated, not observed. Open {page} in a browser.")


def _claim(output: str) -> Path:
    """The demo replaces its own results, so it keeps to a folder of its own."""
    from smgrid.core.paths import local_path, writing

    with writing(folder := local_path(output)):
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()) and not (folder / _MARK).exists():
            raise smgrid.SmgridError(f"{folder} holds other files. Give the demo a new folder.")
        (folder / _MARK).write_text("Made by `smgrid demo`. All data here are simulated.\n")
    return folder
