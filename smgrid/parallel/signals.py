"""Stop cleanly on SIGTERM. This file imports no Dask, so that the command's help stays quick."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Terminated(SystemExit):
    """A signal asked the process to stop. The exit code is the one that a shell would give."""


@contextmanager
def exiting_on_signals() -> Iterator[None]:
    """Raise ``Terminated`` on SIGTERM or SIGHUP, unless the program handles them itself."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    if threading.current_thread() is not threading.main_thread():
        numbers = []

    def stop(received: int, _: object) -> None:
        for number in numbers:  # a second signal must not interrupt the cancelling of jobs
            signal.signal(number, lambda *_: None)
        raise Terminated(128 + received)

    logging.getLogger("asyncio").addFilter(_is_worth_logging)
    for number in numbers:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Drop the harmless ``AllExit`` that Dask logs when a wait for results is interrupted."""
    return not (record.exc_info and type(record.exc_info[1]).__name__ == "AllExit")
