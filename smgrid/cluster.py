"""The Dask client: on a local cluster by default, or at a scheduler's address."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from smgrid._errors import SmgridError

if TYPE_CHECKING:
    from distributed import Client

__all__ = ["connect"]

_LOOPBACK = "127.0.0.1"
_WORKER_BYTES = 1.5e9
# Dask has glibc return freed memory at once, so that every chunk's buffers are paged in anew,
# which costs as much as reading and writing them. Ours keep up to 256 MB for the next chunk.
_REUSE_MEMORY = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}


@contextmanager
def connect(workers: int | None = None, scheduler: str | None = None) -> Iterator["Client"]:
    """Run ``ingest`` and ``write`` on a Dask cluster, within a ``with`` block.

    In a script, use it under ``if __name__ == "__main__":``, as workers import the script.

    Parameters
    ----------
    workers
        How many local processes to start. The default is one for each core that memory allows.
    scheduler
        The address of a running scheduler, to use instead. If neither is given,
        ``DASK_SCHEDULER_ADDRESS`` is used where it is set.
    """
    import dask
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster
    from distributed.system import MEMORY_LIMIT

    if workers is not None and scheduler:
        raise SmgridError("Give a number of workers or a scheduler's address, not both.")
    if workers is not None and workers < 1:
        raise SmgridError(f"The number of workers must be 1 or more, not {workers}.")
    if workers is None:
        scheduler = scheduler or os.environ.get("DASK_SCHEDULER_ADDRESS")

    with ExitStack() as stack:
        if scheduler:
            try:
                client = Client(scheduler, timeout=10)
            except (OSError, ValueError) as error:
                raise SmgridError(f"No Dask scheduler answers at {scheduler}.") from error
        else:
            stack.enter_context(dask.config.set(_REUSE_MEMORY))
            cluster = LocalCluster(
                n_workers=workers or max(1, min(CPU_COUNT, int(MEMORY_LIMIT / _WORKER_BYTES))),
                threads_per_worker=1,  # h5py holds one lock for each process
                host=_LOOPBACK,
                # The scheduler serves HTTP even with no dashboard, by default on every interface.
                dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,  # a task's error reaches the caller anyway
            )
            client = Client(stack.enter_context(cluster))
        yield stack.enter_context(client)
