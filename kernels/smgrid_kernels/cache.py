"""Compiled kernels, kept on disk so that only a machine's first run waits for the compiler.

numba's own cache does not suit us: workers that fill it together race on a shared index, and it
misses a change to a kernel that another file calls. Here each compiled signature is one file,
written whole or not at all and checked when read. Its name is a digest of all that the machine
code depends on. Any failure means that the kernel is compiled as usual.
"""

import hashlib
import os
import pickle
import platform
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
from numba.core import compiler, serialize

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
            path = self._path(signature, context.codegen())
            if not _is_trusted(path):
                return None
            stored = path.read_bytes()
            digest, payload = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
            if hashlib.sha256(payload).digest() == digest:
                context.refresh()
                return compiler.CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            if result.library.has_dynamic_globals:  # addresses, which hold in this process alone
                return
            payload = serialize.dumps(result._reduce())
            path = self._path(signature, result.codegen)
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_name(f"{uuid.uuid4().hex}.partial")
            try:
                draft.write_bytes(hashlib.sha256(payload).digest() + payload)
                draft.chmod(0o644)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)

    def flush(self) -> None:
        """Do nothing: a changed kernel gets a new file name."""

    def _path(self, signature: Any, codegen: Any) -> Path:
        # The processor is part of the name, since a cluster's nodes may share one home.
        key = hashlib.sha256(repr((signature, codegen.magic_tuple())).encode()).hexdigest()
        return _folder() / f"{self._name}-{key[:32]}"


def _is_trusted(path: Path) -> bool:
    """A cached file is code, so accept only the user's own or the administrator's."""
    return not hasattr(os, "getuid") or path.stat().st_uid in (os.getuid(), 0)


@cache
def _folder() -> Path:
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    settings = sorted(pair for pair in os.environ.items() if pair[0].startswith("NUMBA_"))
    key = hashlib.sha256(repr((sources, versions, settings, platform.libc_ver())).encode())
    return _root() / f"kernels-{key.hexdigest()[:16]}"


def _root() -> Path:
    if chosen := os.environ.get("SMGRID_CACHE_DIR"):
        return Path(chosen).expanduser()
    usual = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(usual or Path.home() / ".cache", "smgrid")
