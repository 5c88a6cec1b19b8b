"""Run Dask tasks, on the current client or else in this process, and report progress."""

import queue
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any
from uuid import uuid4

import dask
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from distributed import Client, Future, KilledWorker, default_client
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError

from smgrid.core.errors import TransientError, option, warn

_WINDOW = 512  # tasks that the scheduler holds at once, or more if workers would be idle
_TASKS_A_THREAD = 4
_LOCAL_WAVE = 16
_PATIENCE_SECONDS = 30
_RESUME = "Run it again to resume."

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
    client = current_client()
    with tracker.get()(label, len(tasks)) as advance, cluster_errors():
        return _on_cluster(client, tasks, advance) if client else _here(tasks, advance)


@contextmanager
def cluster_errors() -> Iterator[None]:
    """Turn Dask's errors about lost workers or a lost scheduler into one plain line."""
    try:
        yield
    except KilledWorker as error:
        raise TransientError(
            "Workers died again and again on one task, most likely from lack of memory. Give "
            f"each more memory, or use fewer workers ({option('workers')}). {_RESUME}"
        ) from error
    except (CancelledError, ClosedClientError, CommClosedError) as error:
        raise TransientError(
            f"The Dask scheduler was lost, or stopped the run. {_RESUME}"
        ) from error


def current_client() -> Client | None:
    try:
        return default_client()
    except ValueError:
        return None


def _here(tasks: Sequence[Delayed], advance: Callable[[], None]) -> list[Any]:
    keys = {each.key for each in tasks}
    # Dask's five callbacks, of which the fourth follows each task.
    progress = (None, None, None, lambda key, *_: advance() if key in keys else None, None)
    results: list[Any] = []
    # A pool of our own, so that after an error no thread is still writing when we return.
    with ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT) as pool:
        size = max(_LOCAL_WAVE, _TASKS_A_THREAD * CPU_COUNT)
        for first in range(0, len(tasks), size):
            wave = tasks[first : first + size]
            results += dask.compute(*wave, pool=pool, callbacks=[progress])
    return results


def _on_cluster(client: Client, tasks: Sequence[Delayed], advance: Callable[[], None]) -> list[Any]:
    """Keep a window of tasks on the scheduler, topped up whenever half of it is done."""
    results: list[Any] = [None] * len(tasks)
    pending: dict[Future, int] = {}
    ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
    submitted, window = 0, _WINDOW
    try:
        while pending or submitted < len(tasks):
            if submitted < len(tasks) and len(pending) <= window // 2:
                window = max(_WINDOW, _TASKS_A_THREAD * sum(client.nthreads().values()))
                batch = tasks[submitted : submitted + window - len(pending)]
                for future in client.compute(list(batch)) if batch else []:
                    pending[future] = submitted
                    submitted += 1
                    future.add_done_callback(ended.put)
            done = _next_ended(client, ended)
            for future in done:
                if future.status in ("error", "cancelled"):
                    future.result()
            for future, result in zip(done, client.gather(done), strict=True):
                results[pending.pop(future)] = result
                advance()
    except BaseException:
        for future in pending:
            future.release()  # unlike cancel, it waits for no answer from a lost scheduler
        raise
    return results


def _next_ended(client: Client, ended: "queue.SimpleQueue[Future]") -> list[Future]:
    while True:
        try:
            done = [ended.get(timeout=_PATIENCE_SECONDS)]
        except queue.Empty:
            if client.status != "running":
                raise CancelledError from None
            if not client.nthreads():
                warn("The cluster has no workers. Waiting for some.")
            continue
        return done + [ended.get() for _ in range(ended.qsize())]
