"""Workers as jobs on Slurm or another queue, through dask-jobqueue."""

import logging
import os
import re
import shlex
import shutil
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import ModuleType
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client, Status

from smgrid.core.extras import require
from smgrid.parallel.clusters import NO_DASHBOARD, QUEUES, REUSE_MEMORY, ClusterFile, one_line
from smgrid.parallel.watch import notice, watched

# Seconds in each field of a walltime with one, two or three of them.
_FIELDS = {
    "slurm": [(60,), (60, 1), (3600, 60, 1)],
    "lsf": [(60,), (3600, 60), (3600, 60, 1)],
    "oar": [(3600,), (3600, 60), (3600, 60, 1)],
}
_PBS_FIELDS = [(1,), (60, 1), (3600, 60, 1)]
_RETRY_SECONDS = 60


@contextmanager
def from_file(file: ClusterFile) -> Iterator[Client]:
    with ExitStack() as stack:
        with file.starting():
            kind = getattr(_library(), QUEUES[file.kind])
            file.check_options([*kind.__mro__[:2], *kind.job_cls.__mro__[:-2]])
            options = with_defaults(file)
            if options.get("security") is True:
                require("cryptography", "hpc")
            if not shutil.which(submit := shlex.split(kind.job_cls.submit_command)[0]):
                raise file.error(f"{submit} is not on the PATH. Run this where you submit jobs.")
            cluster = stack.enter_context(kind(job_cls=_recording(kind.job_cls), **options))
            client = stack.enter_context(Client(cluster))
            jobs = _Jobs(file, cluster)
            jobs.submit(max(file.minimum, 1))  # one at least, to learn now if they are refused
            if file.is_adaptive:
                cluster.adapt(
                    minimum_jobs=file.minimum,
                    maximum_jobs=file.maximum,
                    wait_count=30,  # seconds idle: a place in the queue is slow to regain
                    worker_key=_job_of if options["processes"] > 1 else None,
                )
        with watched(client, str(file.path), f"No {file.kind} job has a worker yet", jobs.check):
            yield client


def _library() -> ModuleType:
    """Import dask-jobqueue, but undo its Ctrl-C handler, which exits silently with status 0."""
    handler = signal.getsignal(signal.SIGINT)
    library = require("dask_jobqueue", "hpc")
    if signal.getsignal(signal.SIGINT) is not handler:
        signal.signal(signal.SIGINT, handler)
    return library


def with_defaults(file: ClusterFile) -> dict[str, Any]:
    """The file's options, then those in Dask's configuration, then ours."""

    def given(name: str) -> Any:
        return file.options.get(name, dask.config.get(f"jobqueue.{file.kind}.{name}", None))

    def listed(name: str) -> list[str]:
        if not isinstance(value := given(name) or [], list):
            raise file.error(f'{name} must be a list, as in {name} = ["{value}"].')
        return [str(each) for each in value]

    if (
        type(cores := given("cores")) is not int
        or cores < 1
        or not isinstance(given("memory"), str)
    ):
        raise file.error('give each job\'s cores and memory, as in cores = 8 and memory = "16GB".')
    if isinstance(given("job_extra_directives"), str):  # would be split into letters
        listed("job_extra_directives")
    # A worker too serves HTTP on every interface. Of two such options, the later one counts.
    arguments: list = ["--no-dashboard", "--dashboard-address", NO_DASHBOARD["dashboard_address"]]
    arguments += listed("worker_extra_args")
    walltime = given("walltime")
    if walltime and not any(each.partition("=")[0] == "--lifetime" for each in arguments):
        # Retired workers hand over their results, which those that the queue kills cannot.
        seconds = _seconds(file, str(walltime))
        arguments += ["--lifetime", f"{seconds * 11 // 12}s", "--lifetime-stagger"]
        arguments += [f"{seconds // 24}s"]
    exports = [f"export {name}={value}" for name, value in REUSE_MEMORY.items()]
    options = {"silence_logs": logging.CRITICAL, **file.options} | {
        "processes": given("processes") or cores,  # h5py holds one lock for each process
        "worker_extra_args": arguments,
        "job_script_prologue": exports + listed("job_script_prologue"),
        "scheduler_options": NO_DASHBOARD | (given("scheduler_options") or {}),
    }
    # Other users of the machines can reach the scheduler, which runs whatever it is sent.
    if dask.config.get("distributed.comm.require-encryption", None):
        options.setdefault("protocol", "tls://")
    elif options.setdefault("security", True) is True:
        options["shared_temp_directory"] = given("shared_temp_directory") or os.getcwd()
    else:
        del options["security"]
    return options


def _seconds(file: ClusterFile, walltime: str) -> int:
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", walltime)
    if not match or not walltime.strip("0:-"):
        raise file.error(f'walltime must be like "02:00:00", not {walltime!r}.')
    fields = [int(field) for field in match[2].split(":")]
    units = _FIELDS["oar"] if match[1] else _FIELDS.get(file.kind, _PBS_FIELDS)  # hours follow days
    seconds = sum(field * unit for field, unit in zip(fields, units[len(fields) - 1], strict=True))
    return int(match[1] or 0) * 86400 + seconds


def _job_of(worker: Any) -> str:
    return worker.name.rpartition("-")[0]


def _recording(job_class: type) -> type:
    class Job(job_class):
        """Keeps a refusal by the queue. Dask would only log it, and raise it on closing."""

        refusal: str | None = None

        async def start(self) -> None:
            try:
                await super().start()
            except (OSError, RuntimeError, ValueError) as error:
                self.refusal = one_line(str(error).rpartition("stderr:")[2]) or "no reason given"
                self.status = Status.running

        async def close(self) -> None:
            await super().close()
            self.status = Status.closed  # which Dask asserts, and dask-jobqueue leaves unset

    return Job


class _Jobs:
    """Replaces jobs that have ended. Dask's ``adapt`` misses those with several processes."""

    def __init__(self, file: ClusterFile, cluster: Any) -> None:
        self._file, self._cluster = file, cluster
        self._last_seen: dict[str, float] = {}
        self._failed: dict[str, tuple[float, str]] = {}
        self._began = self._asked = time.monotonic()

    def submit(self, count: int) -> None:
        async def scale() -> None:
            self._cluster.scale(jobs=count)
            await self._cluster

        self._cluster.sync(scale)

    def check(self) -> None:
        """Replace ended jobs. Raise if every job was refused, or ended before it had a worker."""
        jobs, planned, working = self._cluster.sync(self._snapshot)
        now = time.monotonic()
        self._last_seen |= dict.fromkeys(working, now)
        unseen = {
            name: job
            for name, job in jobs.items()
            if name not in self._last_seen and name not in self._failed
        }
        failed = {
            name: f"the queue refused a job: {job.refusal}."
            for name, job in unseen.items()
            if job.refusal
        } or self._ended(unseen)
        self._failed |= {name: (now, cause) for name, cause in failed.items()}
        if failed and planned <= self._failed.keys():
            raise self._file.error(next(iter(failed.values())))
        for cause in list(failed.values())[:1]:
            notice(f"{self._file.path}: {cause} Going on with the other jobs.")

        grace = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))
        over = [name for name, seen in self._last_seen.items() if now - seen > grace]
        over += [name for name, (when, _) in self._failed.items() if now - when > _RETRY_SECONDS]
        if over:
            self._cluster.sync(self._cluster.scale_down, over)
            for name in over:
                self._last_seen.pop(name, None)
                self._failed.pop(name, None)
            self._cluster._i += 1  # or else the last job's name is used again
            if not self._file.is_adaptive:
                self.submit(self._file.maximum)

    async def _snapshot(self) -> tuple[dict[str, Any], set[str], set[str]]:
        planned = set(self._cluster.worker_spec)
        workers = self._cluster.scheduler.workers.values()
        names = {name for each in workers for name in (each.name, _job_of(each))}
        return dict(self._cluster.workers), planned, planned & names

    def _ended(self, jobs: dict[str, Any]) -> dict[str, str]:
        """The jobs that have left Slurm's queue. Slurm is asked less often as time goes on."""
        now = time.monotonic()
        pause = min(max((now - self._began) / 5, 1), 60)
        if self._file.kind != "slurm" or not jobs or now - self._asked < pause:
            return {}
        self._asked = now
        try:
            line = ["squeue", "--me", "--all", "--noheader", "--format=%i"]
            queued = subprocess.check_output(line, text=True, stderr=subprocess.DEVNULL, timeout=30)
        except (OSError, subprocess.SubprocessError):
            return {}
        return {
            name: f"job {job.job_id} ended before its workers connected. See its log in "
            f"{job.log_directory or f'slurm-{job.job_id}.out'}."
            for name, job in jobs.items()
            if job.job_id not in queued.split()
        }
