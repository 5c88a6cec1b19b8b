"""Options, progress and printing that the commands share."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Annotated

import typer

from smgrid import SmgridError, cluster

Output = Annotated[
    str, typer.Option("--output", "-o", metavar="STORE", help="The Zarr store to write.")
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace an existing result, once the new one is whole.")
]
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Local processes. Default: one for each core.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")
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


@contextmanager
def computing(workers: int | None, scheduler: str | None, small: bool = False) -> Iterator[None]:
    """A cluster, and progress bars on a terminal. A small job has a cluster only if asked."""
    from smgrid._tasks import tracker

    asked = workers is not None or scheduler or os.environ.get("DASK_SCHEDULER_ADDRESS")
    token = tracker.set(_progress_bar)
    try:
        with nullcontext() if small and not asked else cluster.connect(workers, scheduler):
            yield
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
        raise typer.Exit(130) from None
    finally:
        tracker.reset(token)


@contextmanager
def _progress_bar(label: str, total: int) -> Iterator[Callable[[], None]]:
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    hidden = not sys.stderr.isatty()
    with Progress(*columns, console=Console(stderr=True), transient=True, disable=hidden) as bars:
        bar = bars.add_task(label, total=total)
        yield lambda: bars.advance(bar)


def show(heading: str, lines: list[tuple[str, str]]) -> None:
    print(heading)
    width = max(len(label) for label, _ in lines)
    for label, text in lines:
        print(f"  {label:{width}}  {text}")
