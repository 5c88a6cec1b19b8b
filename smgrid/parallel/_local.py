"""Worker processes on this machine, which listen on loopback only."""

import logging
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Nanny, Worker
from distributed.system import MEMORY_LIMIT

from smgrid.parallel._file import ClusterFile

_LOOPBACK = "127.0.0.1"
_WORKER_BYTES = 1.5e9
# Dask has glibc return freed memory at once, so that every chunk's buffers are paged in anew,
# which costs as much as reading and writing them. Ours keep up to 256 MB for the next chunk.
REUSE_MEMORY = {"MALLOC_TRIM_THRESHOLD_": 2**28, "MALLOC_MMAP_THRESHOLD_": 2**25}
# Dask's sampling of itself feeds a dashboard that is off, and takes CPU from the workers.
_UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.worker.memory.monitor-interval": "500ms",
}
# The scheduler serves HTTP even with no dashboard, by default on every interface.
NO_DASHBOARD = {"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
_ADDRESSES = {"host", "ip", "interface", "listen_address", "scheduler_kwargs"}


@contextmanager
def processes(count: int | None, **options: Any) -> Iterator[Client]:
    defaults = {
        "n_workers": count or max(1, min(CPU_COUNT, int(MEMORY_LIMIT / _WORKER_BYTES))),
        "threads_per_worker": 1,  # h5py holds one lock for each process
        "host": _LOOPBACK,
        "dashboard_address": NO_DASHBOARD["dashboard_address"],
        "scheduler_kwargs": {"dashboard": False},
        "silence_logs": logging.CRITICAL,  # a task's error reaches the caller anyway
    }
    memory = {f"distributed.nanny.pre-spawn-environ.{k}": v for k, v in REUSE_MEMORY.items()}
    with dask.config.set(memory | _UNWATCHED), ExitStack() as stack:
        with _deaf_to_ctrl_c():
            cluster = stack.enter_context(LocalCluster(**defaults | options))
        yield stack.enter_context(Client(cluster))


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """A terminal signals the workers too, and each would print a traceback. They inherit this."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # which would else undo the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def from_file(file: ClusterFile) -> Iterator[Client]:
    file.check_options([LocalCluster, Nanny, Worker])
    for name in file.options:
        if name in _ADDRESSES or name.endswith("dashboard_address"):
            raise file.error(f"a local cluster listens on {_LOOPBACK} only. Drop {name}.")
    # Dask would share the memory among the first workers alone.
    options = {"memory_limit": MEMORY_LIMIT // file.maximum} | file.options
    with ExitStack() as stack:
        with file.blamed():
            client = stack.enter_context(processes(max(file.minimum, 1), **options))
        if file.is_adaptive:
            client.cluster.adapt(minimum=file.minimum, maximum=file.maximum)
        yield client
