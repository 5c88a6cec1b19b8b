"""Progress as plain lines, for a log or a notebook, where no bar is drawn."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from smgrid.parallel.tasks import tracker

SECONDS_BETWEEN_LINES = 60.0


@contextmanager
def in_lines() -> Iterator[None]:
    """Within this, a long step says how far it is, unless progress is shown already."""
    token = tracker.set(tracker.get(_lines))
    try:
        yield
    finally:
        tracker.reset(token)


@contextmanager
def _lines(label: str, total: int) -> Iterator[Callable[[], None]]:
    done, said = 0, time.monotonic()

    def advance() -> None:
        nonlocal done, said
        done += 1
        if time.monotonic() - said >= SECONDS_BETWEEN_LINES:
            said = time.monotonic()
            print(f"{label}: {done:,} of {total:,}", file=sys.stderr, flush=True)

    yield advance
