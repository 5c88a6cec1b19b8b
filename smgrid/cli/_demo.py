from pathlib import Path
from typing import Annotated

import typer

import smgrid
from smgrid.cli._common import Workers, computing, show

_BOX = "-100.5,38,-94,42"
_FIRST_DAY = "2020-01-01"
_MARK = "SIMULATED.txt"


def demo(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="Where to put it all.")
    ] = Path("smgrid-demo"),
    days: Annotated[int, typer.Option(min=120, max=1096, help="How many to simulate.")] = 274,
    workers: Workers = None,
) -> None:
    """Run the whole job on simulated granules, and draw it."""
    from smgrid.grids._box import parse_box
    from smgrid.grids._grid import EASE, cells_in
    from smgrid.report._overview import draw_overview
    from smgrid.report._summary import summary
    from smgrid.synthetic._granules import write_granules
    from smgrid.synthetic._world import World

    _claim(output)
    granules, cube_path, product_path = (
        output / name for name in (f"granules-{days}-days", "cube.zarr", "product.zarr")
    )
    with computing(workers, None):
        print(f"Simulating {days} days of SMAP and IMERG: {49 * days:,} files in {granules}")
        write_granules(World(cells_in(EASE["9km"], parse_box(_BOX))), granules, _FIRST_DAY, days)

        cube = smgrid.ingest(granules, cube_path, bbox=_BOX, overwrite=True)
        show(f"\nsmgrid ingest {granules} -o {cube_path} --bbox {_BOX}", summary(cube))
        smgrid.write(smgrid.gapfill(cube), product_path, overwrite=True)
    product = smgrid.open_cube(product_path)
    show(f"\nsmgrid gapfill {cube_path} -o {product_path}", summary(product))
    picture = output / "demo.png"
    draw_overview(cube, product, "smgrid on simulated SMAP and IMERG data", picture)
    print(f"\nAll of these data are simulated, not observed. See the result in {picture}")


def _claim(folder: Path) -> None:
    """The demo replaces its own results, so it keeps to a folder of its own."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()) and not (folder / _MARK).exists():
            raise smgrid.SmgridError(f"{folder} holds other files. Give the demo a new folder.")
        (folder / _MARK).write_text("Made by `smgrid demo`. All data here are simulated.\n")
    except OSError as error:
        raise smgrid.SmgridError(f"{folder}: cannot write there: {error.strerror}.") from error
