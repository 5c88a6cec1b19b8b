"""On a machine's first run, compile kernels on a spare core while the command loads its input."""

import atexit
import os
import subprocess
import sys
from contextlib import suppress


def compile_ahead(method: str) -> None:
    """Call it before the heavy imports. If the helper fails, the command compiles as usual."""
    from smgrid_kernels.ahead import last_calls
    from smgrid_kernels.cache import KernelCache

    caches = [getattr(kernel, "_cache", None) for kernel, _ in last_calls(method)]
    missing = sum(isinstance(each, KernelCache) and each.awaits_code() for each in caches)
    if (os.cpu_count() or 1) > 1 and missing:
        # -P keeps the user's folder off the path, where a numpy.py would otherwise be run.
        line = [sys.executable, "-P", "-m", "smgrid_kernels.ahead", method]
        with suppress(OSError):
            helper = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            atexit.register(helper.wait)
            atexit.register(helper.kill)
