"""Slurm and Kubernetes stop a program with SIGTERM, which by default skips all cleaning up."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Terminated(SystemExit):
    """The code is the shell's for death by that signal."""


@contextmanager
def exiting_on_signals() -> Iterator[None]:
    """Raise ``Terminated`` on SIGTERM or a lost terminal, unless they are handled already."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    if threading.current_thread() is not threading.main_thread():
        numbers = []

    def stop(received: int, _: object) -> None:
        for number in numbers:  # a second one must not cut short the cancelling of jobs
            signal.signal(number, lambda *_: None)
        raise Terminated(128 + received)

    logging.getLogger("asyncio").addFilter(_is_news)
    for number in numbers:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _is_news(record: logging.LogRecord) -> bool:
    """An interrupted wait for Dask's results leaves an ``AllExit`` that is logged as a fault."""
    return not (record.exc_info and type(record.exc_info[1]).__name__ == "AllExit")
