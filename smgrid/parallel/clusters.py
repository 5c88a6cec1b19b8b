"""Dask clusters: the cluster file, workers on this machine, and a running scheduler."""

import asyncio
import inspect
import logging
import os
import signal
import tomllib
from collections.abc import Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_timedelta
from distributed import Client, LocalCluster, Nanny, Security, Worker
from distributed.comm import connect
from distributed.system import MEMORY_LIMIT

from smgrid.core.errors import SmgridError
from smgrid.core.limits import check_workers
from smgrid.parallel.watch import watched

QUEUES = {
    "slurm": "SLURMCluster",
    "pbs": "PBSCluster",
    "sge": "SGECluster",
    "lsf": "LSFCluster",
    "oar": "OARCluster",
    "moab": "MoabCluster",
    "htcondor": "HTCondorCluster",
}
_KINDS = ("local", "kubernetes", *QUEUES)
_NOT_FROM_A_FILE = {"self", "loop", "asynchronous", "job_cls", "scheduler", "scheduler_cls"}

_LOOPBACK = "127.0.0.1"
_WORKER_BYTES = 1.5e9
# Dask makes glibc return freed memory at once, so every chunk's buffers are paged in again. That
# costs as much as reading and writing them, so our workers keep up to 256 MB for the next chunk.
REUSE_MEMORY = {"MALLOC_TRIM_THRESHOLD_": 2**28, "MALLOC_MMAP_THRESHOLD_": 2**25}
# Dask's sampling of itself feeds a dashboard that is off, and takes CPU from the workers.
_LESS_MONITORING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.worker.memory.monitor-interval": "500ms",
}
# The scheduler serves HTTP even with no dashboard, by default on every interface.
NO_DASHBOARD = {"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
_ADDRESSES = {"host", "ip", "interface", "listen_address", "scheduler_kwargs"}
_CONNECT_TIMEOUT, _DASK_CONNECT_TIMEOUT = "10s", "30s"


@dataclass(frozen=True)
class ClusterFile:
    """A TOML file that describes a cluster: its kind, its size and the library's options."""

    path: Path
    kind: str
    minimum: int
    maximum: int
    options: dict[str, Any]

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "ClusterFile":
        try:
            content = tomllib.loads(Path(path).read_text("utf-8-sig"))
        except OSError as error:
            raise SmgridError(f"{path}: cannot read the cluster file: {error.strerror}.") from error
        except ValueError as error:
            raise SmgridError(f"{path} is not a TOML file: {error}.") from error
        for key in content.keys() - {"kind", "size", "options"}:
            raise SmgridError(
                f"{path}: unknown key {key!r}.{_guess(key, ('kind', 'size', 'options'))} Only kind "
                "and size may come before [options]."
            )
        kind, size, options = content.get("kind"), content.get("size"), content.get("options", {})
        if kind not in _KINDS:
            raise SmgridError(f"{path}: kind must be one of {', '.join(_KINDS)}.")
        ends: list = size if isinstance(size, list) else [size, size]
        whole = [type(end) for end in ends] == [int, int]
        if not (whole and 0 <= ends[0] <= ends[1] and ends[1] > 0):
            raise SmgridError(
                f"{path}: size must be 1 or more, as in size = 4, or a range, as in size = [0, 8]."
            )
        if not isinstance(options, dict):
            raise SmgridError(f"{path}: options must be a table, headed [options].")
        if "n_workers" in options:
            raise SmgridError(f"{path}: size sets the number of workers. Drop n_workers.")
        return cls(Path(path), kind, ends[0], ends[1], options)

    @property
    def is_adaptive(self) -> bool:
        return self.minimum < self.maximum

    def error(self, text: str) -> SmgridError:
        return SmgridError(f"{self.path}: {text}")

    def check_options(self, classes: Iterable[type]) -> None:
        """Refuse an unknown option now. The libraries would pass it on, and fail later."""
        known = {
            name
            for each in classes
            for name, parameter in inspect.signature(each).parameters.items()
            if parameter.kind != parameter.VAR_KEYWORD
        } - _NOT_FROM_A_FILE
        for name in self.options.keys() - known:
            raise self.error(f"a {self.kind} cluster has no option {name!r}.{_guess(name, known)}")

    @contextmanager
    def starting(self) -> Iterator[None]:
        """Turn any error in starting the cluster into one line that names the file."""
        try:
            yield
        except SmgridError as error:
            if str(error).startswith(str(self.path)):
                raise
            raise self.error(error.text) from error
        except Exception as error:
            cause = one_line(str(error)) or type(error).__name__
            raise self.error(f"cannot start the {self.kind} cluster: {cause}.") from error


def one_line(text: str) -> str:
    return " ".join(text.split()).rstrip(".")[:400]


def _guess(word: str, known: Collection[str]) -> str:
    return "".join(f" Did you mean {near}?" for near in get_close_matches(word, known, 1))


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
    with dask.config.set(memory | _LESS_MONITORING), ExitStack() as stack:
        with _ctrl_c_blocked():
            cluster = stack.enter_context(LocalCluster(**defaults | options))
        yield stack.enter_context(Client(cluster))


@contextmanager
def _ctrl_c_blocked() -> Iterator[None]:
    """Workers that start within this ignore Ctrl-C. Otherwise each would print a traceback."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # started later, it would undo the mask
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
        with file.starting():
            check_workers(file.maximum, "Give a smaller size")
            client = stack.enter_context(processes(max(file.minimum, 1), **options))
        if file.is_adaptive:
            client.cluster.adapt(minimum=file.minimum, maximum=file.maximum)
        yield client


@contextmanager
def at_address(address: str) -> Iterator[Client]:
    configured = dask.config.get("distributed.comm.timeouts.connect")
    seconds = parse_timedelta(
        _CONNECT_TIMEOUT if configured == _DASK_CONNECT_TIMEOUT else configured
    )
    # The scheduler is tested first, because a client would keep this short timeout for later, when
    # the scheduler may be busy. The test has its own thread, since a notebook runs an event loop.
    pool = ThreadPoolExecutor(1)
    try:
        if pool.submit(asyncio.run, _identity(address, seconds)).result() != "Scheduler":
            raise ValueError("not a scheduler")
        client = Client(address)
    except Exception as error:  # another kind of server can cause any
        raise SmgridError(f"No Dask scheduler answers at {address}. {_remedy(address)}") from error
    finally:
        pool.shutdown(wait=False)
    with client, watched(client, address, f"The scheduler at {address} has no workers"):
        yield client


async def _identity(address: str, seconds: float) -> str:
    async with asyncio.timeout(seconds):
        comm = await connect(address, seconds, **Security().get_connection_args("client"))
        try:
            await comm.write({"op": "identity", "reply": True})
            return (await comm.read())["type"]
        finally:
            comm.abort()


def _remedy(address: str) -> str:
    if address.startswith("tls://"):
        return "Check the address, and the certificates in Dask's distributed.comm.tls settings."
    return "Check that it runs, the address, and whether it needs tls://."
