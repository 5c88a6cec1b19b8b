"""The Dask client: on a local cluster, at a scheduler's address, or on a cluster from a file."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from smgrid.core.errors import SmgridError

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
    """
    from smgrid.parallel import clusters as file
    from smgrid.parallel import clusters as local
    from smgrid.parallel import clusters as remote
    from smgrid.parallel import jobs, kubernetes
    from smgrid.parallel.clusters import exiting_on_signals
    from smgrid.parallel.tasks import cluster_errors

    choices = {"--workers": workers, "--scheduler": scheduler or None, "--cluster": cluster}
    given = [name for name, value in choices.items() if value is not None]
    if len(given) > 1:
        raise SmgridError(f"Give {given[0]} or {given[1]}, not both.")
    if workers is not None and workers < 1:
        raise SmgridError(f"The number of workers must be 1 or more, not {workers}.")
    if not given:
        scheduler = os.environ.get("DASK_SCHEDULER_ADDRESS")

    with ExitStack() as stack:
        stack.enter_context(exiting_on_signals())
        if cluster is not None:
            described = file.ClusterFile.read(cluster)
            kinds = {"local": local.from_file, "kubernetes": kubernetes.from_file}
            starting = kinds.get(described.kind, jobs.from_file)(described)
        else:
            starting = remote.at_address(scheduler) if scheduler else local.processes(workers)
        client = stack.enter_context(starting)
        with cluster_errors():
            yield client
