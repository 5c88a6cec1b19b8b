"""The Dask client: on a local cluster, at a scheduler's address, or on a cluster from a file."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from smgrid.core.errors import SmgridError, option
from smgrid.parallel.signals import exiting_on_signals

if TYPE_CHECKING:
    from distributed import Client

__all__ = ["connect"]


@contextmanager
def connect(
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: str | os.PathLike[str] | None = None,
) -> Iterator["Client"]:
    """Run ``ingest``, ``write`` and all lazy work on a Dask cluster, within a ``with`` block.

    In a script, use it under ``if __name__ == "__main__":``, as workers import the script. A
    cluster that it starts is closed, and its jobs cancelled, on an error, Ctrl-C or SIGTERM too.

    Parameters
    ----------
    workers
        How many local processes to start. The default is one for each core that memory allows.
    scheduler
        The address of a running scheduler, to use instead. If no argument is given,
        ``DASK_SCHEDULER_ADDRESS`` is used where it is set.
    cluster
        A TOML file that describes a cluster to start instead: on a job queue such as Slurm, on
        Kubernetes, or on this machine. See docs/scaling.md.

    Examples
    --------
    >>> with smgrid.cluster.connect(workers=1) as client:
    ...     client.scheduler.address.startswith("tcp://127.0.0.1:")
    ...     smgrid.write(smgrid.sample(), "cube.zarr")  # runs on the worker
    True
    """
    from smgrid.parallel import clusters, jobs, kubernetes
    from smgrid.parallel.tasks import cluster_errors

    check_cluster(workers, scheduler, cluster)
    if workers is None and not scheduler and cluster is None:
        scheduler = os.environ.get("DASK_SCHEDULER_ADDRESS")

    with ExitStack() as stack:
        stack.enter_context(exiting_on_signals())
        if cluster is not None:
            file = clusters.ClusterFile.read(cluster)
            kinds = {"local": clusters.from_file, "kubernetes": kubernetes.from_file}
            starting = kinds.get(file.kind, jobs.from_file)(file)
        else:
            starting = clusters.at_address(scheduler) if scheduler else clusters.processes(workers)
        client = stack.enter_context(starting)
        with cluster_errors():
            yield client


def check_cluster(
    workers: int | None, scheduler: str | None, cluster: str | os.PathLike[str] | None
) -> None:
    """Raise unless these name one place to run. Call it before a long step that needs none."""
    choices = {"workers": workers, "scheduler": scheduler or None, "cluster": cluster}
    given = [option(name) for name, value in choices.items() if value is not None]
    if len(given) > 1:
        raise SmgridError(f"Give {given[0]} or {given[1]}, not both.")
    if workers is not None and workers < 1:
        raise SmgridError(f"The number of workers must be 1 or more, not {workers}.")
    if workers is not None:
        from smgrid.core.limits import check_workers

        check_workers(workers)
