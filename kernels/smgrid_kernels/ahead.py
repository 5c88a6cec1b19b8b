"""Compile the kernels that a method calls last, into the disk cache: ``python -m`` this, METHOD.

A command starts it on a spare core, and compiles the first kernels itself. Each call here is for no
pixels, with arguments of the types that the method gives.
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from smgrid_kernels import probe, search, smoother_fit, smoother_run, water_balance


def last_calls(method: str) -> Iterator[tuple[Any, tuple]]:
    """Kernels and their arguments, in the order in which to compile them."""
    series, flags = np.empty((0, 2), np.float32), np.empty((0, 2), np.uint8)
    table, each = np.empty((0, 5)), np.empty(0, np.float32)
    if method == "smoother":
        yield probe.spacing, (series, 1, 1, table)
        yield smoother_fit.score_lanes, (each, each, series, series)
        yield smoother_run.run, (*[series] * 4, 0.5, table, series, series, each)
        yield smoother_run.finish, (series, series, series, 1, series, series, flags)
    elif method in ("pqf", "pqd", "pqo"):
        limits, choice = (True, 0.5, 0.0, (1.0, 2.0)), np.empty(0, np.int64)
        curves = np.empty((0, 1, 2))
        yield search.search, (series, series, flags, curves, None, *limits, table, choice)
        settings, results = (0, 0.5, 0.0, 1), (series, flags, series, each)
        yield water_balance.run, (series, series, flags, table, table, *settings, *results)
        yield probe.spacing, (series, 1, 1, table)
    else:
        return
    yield water_balance.mark_frozen, (series, np.float32(0), flags)


if __name__ == "__main__":
    for kernel, arguments in last_calls(sys.argv[1]):
        kernel(*arguments)
