"""Compiled kernels, kept on disk so that only a machine's first run waits for the compiler.

numba's own cache does not suit us: workers that fill it together race on a shared index, and it
misses a change to a kernel that another file calls. Here each compiled signature is one file,
written whole or not at all and checked when read. Its name is a digest of all that the machine
code depends on. Any failure means that the kernel is compiled as usual.

numba has no public way to store compiled code, so each use of its internals is allowed to fail.
"""

import hashlib
import os
import pickle
import platform
import stat
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

import smgrid_kernels

_DIGEST_BYTES = 32


class KernelCache:
    """Takes the place of a dispatcher's own cache."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    @property
    def cache_path(self) -> str:
        return str(_folder())

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            from numba.core import compiler

            path = self._path(signature, context.codegen())
            with path.open("rb") as file:
                if not _is_trusted(os.fstat(file.fileno())):
                    return None
                stored = file.read()
            digest, payload = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
            if _digest(path, payload) == digest:
                context.refresh()
                return compiler.CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            from numba.core import serialize

            if result.library.has_dynamic_globals:  # addresses, which hold in this process alone
                return
            payload = serialize.dumps(result._reduce())
            path = self._path(signature, result.codegen)
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_name(f"{uuid.uuid4().hex}.partial")
            try:
                draft.touch(0o644, exist_ok=False)
                draft.write_bytes(_digest(path, payload) + payload)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)

    def awaits_code(self) -> bool:
        """Whether no signature is stored yet, and one could be."""
        with suppress(OSError):
            _folder().mkdir(parents=True, exist_ok=True)
            return os.access(_folder(), os.W_OK) and not any(_folder().glob(f"{self._name}-*"))
        return False

    def flush(self) -> None:
        """Do nothing: a changed kernel gets a new file name."""

    def _path(self, signature: Any, codegen: Any) -> Path:
        # The processor is part of the name, since a cluster's nodes may share one home.
        key = hashlib.sha256(repr((signature, codegen.magic_tuple())).encode()).hexdigest()
        path = _folder() / f"{self._name}-{key[:32]}"
        _check_sources()
        return path


def _check_sources() -> None:
    """After an upgrade or an edit under a running process, the files do not describe its code."""
    stamps = smgrid_kernels.source_stamps()
    if not stamps or stamps != smgrid_kernels.IMPORTED_STAMPS:
        raise LookupError("the kernels' source is not the code in memory")


def _digest(path: Path, payload: bytes) -> bytes:
    """It covers the name too, so that a file which was moved is not taken for another kernel."""
    return hashlib.sha256(f"{path.parent.name}/{path.name}".encode() + payload).digest()


def _is_trusted(file: os.stat_result) -> bool:
    """A cached file is code, so only the user or the administrator may be able to write it."""
    if not hasattr(os, "getuid"):
        return True
    return file.st_uid in (os.getuid(), 0) and not file.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@cache
def _folder() -> Path:
    sources = [path.read_bytes() for path in smgrid_kernels.source_stamps()]
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    settings = sorted(pair for pair in os.environ.items() if pair[0].startswith("NUMBA_"))
    key = hashlib.sha256(repr((sources, versions, settings, platform.libc_ver())).encode())
    return cache_root() / f"kernels-{key.hexdigest()[:16]}"


def cache_root() -> Path:
    if chosen := os.environ.get("SMGRID_CACHE_DIR"):
        return Path(chosen).expanduser()
    usual = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(usual or Path.home() / ".cache", "smgrid")
