"""Run Dask tasks in waves, on the current client or else in this process, and tell progress."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any
from uuid import uuid4

import dask
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from distributed import Client, as_completed, default_client

_WAVE = 512  # tasks that the scheduler holds at once
_LOCAL_WAVE = 16

# Given a label and a number of tasks, a tracker yields a function to call as each one ends.
Tracker = Callable[[str, int], AbstractContextManager[Callable[[], None]]]


@contextmanager
def _silent(label: str, total: int) -> Iterator[Callable[[], None]]:
    yield lambda: None


tracker: ContextVar[Tracker] = ContextVar("tracker", default=_silent)


def task(function: Callable[..., Any], *args: Any) -> Delayed:
    """A call whose arguments Dask neither searches for collections nor hashes."""
    name = f"{function.__name__.strip('_')}-{uuid4().hex}"
    return dask.delayed(partial(function, *args), name=name, pure=False)()


def run_tasks(label: str, tasks: Sequence[Delayed]) -> list[Any]:
    """The tasks' results, in order. The first error cancels the rest and is raised."""
    if not tasks:
        return []
    client = _current_client()
    size = _WAVE if client else _LOCAL_WAVE
    results: list[Any] = []
    with tracker.get()(label, len(tasks)) as advance:
        for first in range(0, len(tasks), size):
            wave = tasks[first : first + size]
            results += _on_cluster(client, wave, advance) if client else _here(wave, advance)
    return results


def _current_client() -> Client | None:
    try:
        return default_client()
    except ValueError:
        return None


def _here(tasks: Sequence[Delayed], advance: Callable[[], None]) -> Sequence[Any]:
    # A pool of our own, so that after an error no thread is still writing when we return.
    with ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT) as pool:
        results = dask.compute(*tasks, pool=pool)
    for _ in tasks:
        advance()
    return results


def _on_cluster(client: Client, tasks: Sequence[Delayed], advance: Callable[[], None]) -> list[Any]:
    futures = client.compute(list(tasks))
    try:
        for future in as_completed(futures):
            if future.status != "finished":
                future.result()
            advance()
        return client.gather(futures)
    except BaseException:
        client.cancel(futures)
        raise
