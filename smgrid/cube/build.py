"""Safe, resumable writing: one writer builds a store beside its target, then swaps it in.

A job works in ``<target>.partial/job-<digest of its inputs and settings>``, so that a task which
outlives its own job cannot write into another's. That folder holds:

    begun     the job has started, and has not been discarded
    done/     a record for each finished unit of work
    scratch/  whatever the job needs on the way
    new/      the store
    whole     the store is complete, and only has to be moved into place (the swap)
    old/      the store that it replaces, for the moment between two renames
    cleared   on an object store, the target's old files have been deleted
"""

import json
import os
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any
from uuid import uuid4

import filelock
import psutil
from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from smgrid.core.errors import SmgridError, TransientError, option, warn
from smgrid.core.paths import (
    PARTIAL,
    Location,
    check_target,
    is_remote,
    is_smgrid_store,
    job_folders,
    locate_store,
    reaching,
    sync_to_disk,
    url_of,
)
from smgrid.cube.schema import FORMAT_KEY, UNFINISHED_KEY
from smgrid.cube.store import EDITION, LostChunksError, list_files

_SYNC_THREADS = 16  # they only wait, and the disk serves many of them in one commit


@dataclass(frozen=True)
class Build:
    """The work folder of one store. Each task gets it, to record the unit that it finishes."""

    filesystem: AbstractFileSystem
    folder: str

    def url(self, part: str) -> str:
        return url_of(self.filesystem, f"{self.folder}/{part}")

    def has(self, part: str) -> bool:
        return self.filesystem.exists(f"{self.folder}/{part}")

    def finished(self) -> set[str]:
        """The units that are done."""
        if not self.has("done"):
            return set()
        paths = self.filesystem.ls(f"{self.folder}/done", detail=False)
        return {path.rpartition("/")[2] for path in paths}

    def finish(self, unit: str, result: Any = None) -> None:
        """Record a unit as done, once all of it is written."""
        self.put(f"done/{unit}", json.dumps(result))

    def result(self, unit: str) -> Any:
        return json.loads(self.get(f"done/{unit}"))

    def get(self, part: str) -> str:
        return self.filesystem.cat_file(f"{self.folder}/{part}").decode()

    def put(self, part: str, text: str) -> None:
        """Write a small file whole or not at all."""
        path = f"{self.folder}/{part}"
        if is_remote(self.url(part)):
            self.filesystem.pipe_file(path, text.encode())
        else:
            draft = f"{self.folder}/scratch/{part.replace('/', '-')}.{os.getpid()}"
            self.filesystem.pipe_file(draft, text.encode())
            self.filesystem.makedirs(os.path.dirname(path), exist_ok=True)
            os.replace(draft, path)

    def remove(self, *parts: str) -> None:
        for part in parts:
            if self.has(part):
                self.filesystem.rm(f"{self.folder}/{part}", recursive=True)

    def discard(self) -> None:
        """Delete the folder. The markers go last, so an interruption leaves a correct state."""
        with suppress(OSError):  # a cancelled task may still be writing; the next job clears up
            self.remove("old", "done", "scratch", "new", "cleared")
        self.remove("whole", "begun")
        with suppress(OSError):
            self.remove("")

    def check_live(self) -> None:
        """Tasks call this before they write, as they can outlive a job that has failed."""
        if not self.has("begun"):
            raise TransientError(f"{self.folder} was removed, or this worker cannot see it.")


def is_begun(store: Location) -> bool:
    """Whether some job has begun on ``store`` and not ended."""
    return any(build.has("begun") for build in _builds(*locate_store(store)))


def is_ours(store: Location) -> bool:
    """Whether smgrid wrote ``store``, or has begun to."""
    with reaching(store):
        return is_smgrid_store(*locate_store(store)) or is_begun(store)


def finish_swaps(store: Location) -> bool:
    """Put in place any store that an interrupted run had built in full; False if there is none."""
    filesystem, target = locate_store(store)
    with reaching(store, "write"):
        if any(build.has("whole") for build in _builds(filesystem, target)):
            with locked(filesystem, target + PARTIAL, store):
                return bool(_swap_whole(filesystem, target))
    return False


def _swap_whole(filesystem: AbstractFileSystem, target: str) -> list[Build]:
    whole = [build for build in _builds(filesystem, target) if build.has("whole")]
    for build in whole:
        _swap(build, target)
    return whole


@contextmanager
def building(store: Location, job: str, overwrite: bool) -> Iterator[Build | None]:
    """Start or resume ``job``; when the block ends well, its ``new`` store becomes ``store``.

    It yields None if an earlier run has already built the whole store.
    """
    filesystem, target = locate_store(store)
    build = Build(filesystem, f"{target}{PARTIAL}/job-{job[:16]}")
    with reaching(store, "write"), locked(filesystem, target + PARTIAL, store) as check_held:
        if build in _swap_whole(filesystem, target):
            yield None
            return
        check_target(store, overwrite)
        for each in _builds(filesystem, target):
            resumable = each.has("begun") and each.finished()
            if resumable and each != build and not overwrite:
                raise SmgridError(
                    f"{store} is unfinished, and was begun with other inputs or settings. "
                    f"Repeat that run to resume, or use {option('overwrite', True)} to restart."
                )
            if not resumable or each != build:
                each.discard()
        build.put("begun", "")
        try:
            yield build
        except BaseException as error:
            with suppress(Exception):  # the storage may be what failed
                check_held()
                if isinstance(error, LostChunksError) or not build.finished():
                    build.discard()
            raise
        _sync_store(build)
        check_held()  # hours may have passed
        check_target(store, overwrite)
        build.put("whole", "")
        _swap(build, target)


def _sync_store(build: Build) -> None:
    """A rename can reach the disk before the data do, and the old store is then gone."""
    if isinstance(build.filesystem, LocalFileSystem):
        tree = os.walk(f"{build.folder}/new")
        paths = [os.path.join(folder, name) for folder, _, names in tree for name in (*names, "")]
        with ThreadPoolExecutor(_SYNC_THREADS) as pool:
            list(pool.map(sync_to_disk, paths))


def _builds(filesystem: AbstractFileSystem, target: str) -> list[Build]:
    return [Build(filesystem, folder) for folder in job_folders(filesystem, target)]


def _swap(build: Build, target: str) -> None:
    """Put the whole store in place and clear up. Safe to repeat from any point."""
    if build.has("new/zarr.json"):
        occupied = build.filesystem.exists(target) and build.filesystem.ls(target)
        if occupied and not is_smgrid_store(build.filesystem, target):
            raise SmgridError(f"{target} is in the way, and is not a cube. Move it away.")
        if is_remote(build.url("new")):
            _copy_in(build, target)
        else:
            if os.path.exists(target):
                build.remove("old")
                os.rename(target, f"{build.folder}/old")
            os.rename(f"{build.folder}/new", target)
            sync_to_disk(os.path.dirname(target))
    build.discard()


def _copy_in(build: Build, target: str) -> None:
    """Object stores cannot rename, so the target says that it is unfinished during the copy."""
    filesystem, new, root = build.filesystem, f"{build.folder}/new", f"{target}/zarr.json"
    marked = {FORMAT_KEY: 0, UNFINISHED_KEY: 1}
    placeholder = {"zarr_format": 3, "node_type": "group", "attributes": marked}
    filesystem.pipe_file(root, json.dumps(placeholder).encode())
    if not build.has("cleared"):
        # The edition file goes first, which stops anything that is reading the old store.
        with suppress(FileNotFoundError):
            filesystem.rm_file(f"{target}/{EDITION}")
        if stale := list_files(filesystem, target).keys() - {"zarr.json"}:
            filesystem.rm([f"{target}/{key}" for key in stale])
        if list_files(filesystem, target).keys() != {"zarr.json"}:  # s3fs hides failed deletions
            raise PermissionError("its old files cannot be deleted")
        build.put("cleared", "")
    if keys := sorted(list_files(filesystem, new).keys() - list_files(filesystem, target).keys()):
        filesystem.copy([f"{new}/{key}" for key in keys], [f"{target}/{key}" for key in keys])
    filesystem.cp_file(f"{new}/zarr.json", root)
    build.remove("new/zarr.json")


_LOCK, _LEASE = "smgrid.lock", "smgrid.lease"
_RENEWAL_SECONDS = 3.0
_EXPIRY_SECONDS = 30.0  # timed by the next writer, so that no two clocks are compared


@contextmanager
def locked(
    filesystem: AbstractFileSystem, folder: str, store: object
) -> Iterator[Callable[[], None]]:
    """Hold ``folder``. Yields a check that raises if another writer has since taken it over."""
    with ExitStack() as stack:
        if isinstance(filesystem, LocalFileSystem):
            os.makedirs(folder, exist_ok=True)
            stack.callback(_quietly, os.rmdir, folder)
            if _has_locks(folder):
                try:
                    stack.enter_context(filelock.FileLock(f"{folder}/{_LOCK}", timeout=0))
                except filelock.Timeout:
                    raise _busy_error(store) from None
                stack.callback(_quietly, os.remove, f"{folder}/{_LOCK}")
                yield lambda: None
                return
        lease = _Lease(filesystem, f"{folder}/{_LEASE}", store)
        lease.take()
        stack.callback(lease.release)
        yield lease.check


def _has_locks(folder: str) -> bool:
    """Some cluster file systems have none. There filelock, by its version and the error, raises,
    reports another writer, or leaves a marker file that outlives a killed run."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as probe:
            try:
                fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                return False
    return True


def _quietly(remove: Callable[[str], None], path: str) -> None:
    with suppress(OSError):
        remove(path)


def _busy_error(store: object) -> TransientError:
    return TransientError(f"Another command is writing {store}. Wait for it to end.")


class _Lease:
    def __init__(self, filesystem: AbstractFileSystem, path: str, store: object) -> None:
        self._filesystem, self._path, self._store = filesystem, path, store
        self._holder = {"id": uuid4().hex, "host": socket.gethostname(), "pid": os.getpid()}
        self._over = threading.Event()
        self._renewer = threading.Thread(target=self._renew, daemon=True)

    def take(self) -> None:
        if (other := self._read()) is None:
            try:
                self._write("create")
            except OSError:
                if self._read() is None:  # else two writers raced, and the check finds the winner
                    raise
        else:
            self._wait_for_expiry(other)
            self._write()
            time.sleep(_RENEWAL_SECONDS / 3)  # if two take over together, the later one wins
        self.check()
        self._renewer.start()

    def check(self) -> None:
        if not self._is_ours():
            raise _busy_error(self._store)

    def release(self) -> None:
        self._over.set()
        self._renewer.join()
        with suppress(Exception):  # it expires anyway
            if self._is_ours():
                self._filesystem.rm_file(self._path)

    def _wait_for_expiry(self, other: dict) -> None:
        if other.get("host") == self._holder["host"] and not psutil.pid_exists(other["pid"]):
            return
        began = time.monotonic()
        while (waited := time.monotonic() - began) < _EXPIRY_SECONDS:
            time.sleep(_RENEWAL_SECONDS / 6)
            if (now := self._read()) is None:
                return
            if now != other:
                raise _busy_error(self._store)
            if waited > 2 * _RENEWAL_SECONDS:
                warn(f"The last writer of {self._store} is silent. Waiting to take over.")

    def _renew(self) -> None:
        while not self._over.wait(_RENEWAL_SECONDS):
            with suppress(Exception):  # the next renewal may get through
                if not self._is_ours():
                    return
                self._write()

    def _is_ours(self) -> bool:
        return (self._read() or {}).get("id") == self._holder["id"]

    def _read(self) -> dict | None:
        try:
            return json.loads(self._filesystem.cat_file(self._path))
        except FileNotFoundError:
            return None
        except ValueError:  # its writer was killed, or the disk was full
            return {}

    def _write(self, mode: str = "overwrite") -> None:
        content = json.dumps(self._holder | {"renewal": uuid4().hex}).encode()
        if mode == "overwrite" and isinstance(self._filesystem, LocalFileSystem):
            self._filesystem.pipe_file(draft := f"{self._path}.{self._holder['id']}", content)
            os.replace(draft, self._path)
        else:
            self._filesystem.pipe_file(self._path, content, mode=mode)
