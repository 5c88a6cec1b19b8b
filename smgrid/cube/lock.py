"""One writer at a time: a file lock on a disk, or else a lease that its holder keeps renewing."""

import json
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from uuid import uuid4

import filelock
import psutil
from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from smgrid.core.errors import TransientError, warn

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
            try:
                stack.enter_context(filelock.FileLock(f"{folder}/{_LOCK}", timeout=0))
            except filelock.Timeout:
                raise _busy_error(store) from None
            except NotImplementedError:  # some cluster file systems have no locks
                _quietly(os.remove, f"{folder}/{_LOCK}")
            else:
                stack.callback(_quietly, os.remove, f"{folder}/{_LOCK}")
                yield lambda: None
                return
        lease = _Lease(filesystem, f"{folder}/{_LEASE}", store)
        lease.take()
        stack.callback(lease.release)
        yield lease.check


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
