import glob
import os
from typing import Annotated

import typer

import smgrid
from smgrid.cli.computing import computing
from smgrid.cli.options import (
    Cluster,
    End,
    Overwrite,
    Scheduler,
    Start,
    ToStore,
    Workers,
    by_variable,
)
from smgrid.cli.terminal import show

# Inputs this small are read in less time than workers take to start.
_FEW_FILES, _FEW_BYTES = 1000, 200e6


def ingest(
    inputs: Annotated[list[str], typer.Argument(help="Files, folders, globs or URLs.")],
    output: ToStore,
    bbox: Annotated[
        str | None,
        typer.Option(metavar="W,S,E,N|conus", help="Default: all that the soil moisture spans."),
    ] = None,
    start: Start = None,
    end: End = None,
    grid: Annotated[
        str | None,
        typer.Option(metavar="36km|25km|9km|3km|1km", help="Default: the soil moisture's own."),
    ] = None,
    quality: Annotated[
        str | None,
        typer.Option(metavar="paper|recommended|all", help="What to keep. Default: paper."),
    ] = None,
    step: Annotated[
        str | None, typer.Option(metavar="DURATION", help="Time between slots. Default: 12h.")
    ] = None,
    offset: Annotated[
        str | None, typer.Option(metavar="DURATION", help="The first slot's time after 00 UTC.")
    ] = None,
    retrieval_inputs: Annotated[
        bool, typer.Option("--retrieval-inputs", help="Keep brightness temperature and the like.")
    ] = False,
    source: Annotated[
        list[str] | None,
        typer.Option(metavar="VARIABLE=PATH", help="The input to use, where two give a variable."),
    ] = None,
    variable: Annotated[
        list[str] | None,
        typer.Option(metavar="VARIABLE=NAME", help="Its name in the files, as soil_moisture=vwc."),
    ] = None,
    units: Annotated[
        list[str] | None,
        typer.Option(metavar="VARIABLE=UNITS", help="Its units there, as precipitation=mm/h."),
    ] = None,
    max_distance: Annotated[
        float, typer.Option(metavar="KM", help="How far a location looks for a rain gauge.")
    ] = 25.0,
    skip_bad: Annotated[
        bool, typer.Option("--skip-bad", help="Go on past broken files, and record them.")
    ] = False,
    overwrite: Overwrite = False,
    append: Annotated[
        bool, typer.Option("--append", help="Add what is new to the cube, with its own settings.")
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Put granules, other grids or stations in one cube.

    \b
    smgrid ingest granules/ -o cube.zarr --bbox conus
    """
    from smgrid.core.paths import check_store
    from smgrid.reporting.summaries import summary

    check_store(output, [], overwrite or append)
    sources, names = by_variable("source", source), by_variable("variable", variable)
    stated_units = by_variable("units", units)
    with computing(workers, scheduler, cluster, _are_few(inputs)):
        cube = smgrid.ingest(
            inputs,
            output,
            bbox=bbox,
            start=start,
            end=end,
            grid=grid,
            quality=quality,
            step=step,
            offset=offset,
            retrieval_inputs=retrieval_inputs,
            source=sources,
            variable=names,
            units=stated_units,
            max_distance=max_distance,
            skip_bad=skip_bad,
            overwrite=overwrite,
            append=append,
        )
        lines = summary(cube)
    show(f"Wrote {output}", lines)


def _are_few(inputs: list[str]) -> bool:
    """Whether the inputs are local and small. It stops counting as soon as they are not."""
    from smgrid.core.paths import is_remote, locate

    if any(map(is_remote, inputs)):
        return False
    count = size = 0
    for path in (locate(entry)[1] for entry in inputs):
        for match in [path] if os.path.exists(path) else glob.iglob(path, recursive=True):
            folders = os.walk(match, followlinks=True)
            inside = (os.path.join(folder, name) for folder, _, names in folders for name in names)
            for file in inside if os.path.isdir(match) else [match]:
                count, size = count + 1, size + (os.path.isfile(file) and os.path.getsize(file))
                if count > _FEW_FILES or size > _FEW_BYTES:
                    return False
    return True
