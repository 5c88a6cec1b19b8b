"""Options, progress and printing that the commands share."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from smgrid import cluster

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


@contextmanager
def computing(workers: int | None, scheduler: str | None) -> Iterator[None]:
    """A cluster, and progress bars on a terminal."""
    from smgrid._tasks import tracker

    token = tracker.set(_progress_bar)
    try:
        with cluster.connect(workers, scheduler):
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
