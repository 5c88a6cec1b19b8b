"""All that a command shows: progress, summaries, warnings and how it was stopped."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING

import typer

from smgrid.core.errors import on_command_line, spelled
from smgrid.parallel.signals import Terminated

if TYPE_CHECKING:
    from rich.progress import Progress

_shown: list["Progress"] = []


@contextmanager
def reporting() -> Iterator[None]:
    """Wrap a whole command: show its progress, and print each warning as one line."""
    try:
        with on_command_line(), warnings.catch_warnings(), ExitStack() as stack:
            warnings.showwarning = lambda message, *_, **__: warn(str(message))
            if sys.stderr.isatty():
                stack.enter_context(_progress())
            yield
    except (KeyboardInterrupt, Terminated) as stop:
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
        raise typer.Exit(getattr(stop, "code", 130)) from None


def say(text: str) -> None:
    with paused():
        print(spelled(text), flush=True)  # a batch job's log should have it before the next wait


def warn(text: str) -> None:
    with paused():
        print(f"Warning: {spelled(text)}", file=sys.stderr)


def show(heading: str, lines: list[tuple[str, str]]) -> None:
    width = max(len(label) for label, _ in lines)
    say("\n".join([heading, *(f"  {label:{width}}  {text}" for label, text in lines)]))


@contextmanager
def paused() -> Iterator[None]:
    """Take the progress bar off the screen, to print or to ask."""
    for bars in _shown:
        bars.stop()
    yield
    for bars in _shown:
        bars.start()


@contextmanager
def _progress() -> Iterator[None]:
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    bars = Progress(
        *Progress.get_default_columns(),
        TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
        refresh_per_second=4,
    )
    with bars, _bar(bars, "Working", None):
        from smgrid.parallel.tasks import tracker

        _shown.append(bars)
        token = tracker.set(partial(_bar, bars))
        try:
            yield
        finally:
            tracker.reset(token)
            _shown.clear()


@contextmanager
def _bar(bars: "Progress", label: str, total: int | None) -> Iterator[Callable[[], None]]:
    """Show one progress bar. It hides the bar of the outer step until it ends."""
    outer = bars.task_ids[-1:]
    for each in outer:
        bars.update(each, visible=False)
    bar = bars.add_task(label, total=total)
    try:
        yield lambda: bars.advance(bar)
    finally:
        bars.remove_task(bar)
        for each in outer:
            bars.update(each, visible=True)
