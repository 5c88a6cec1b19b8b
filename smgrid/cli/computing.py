"""Where a command's work runs: on a cluster or, if it is small, in this process."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import smgrid
from smgrid.parallel.clusters import exiting_on_signals

if TYPE_CHECKING:
    import xarray as xr

_SMALL = 20_000_000  # values that take less time to fill than workers do to start


def asks_for_cluster(workers: int | None, scheduler: str | None, cluster: str | None) -> bool:
    address = scheduler or os.environ.get("DASK_SCHEDULER_ADDRESS")
    return workers is not None or cluster is not None or bool(address)


@contextmanager
def computing(
    workers: int | None, scheduler: str | None, cluster: str | None, small: bool = False
) -> Iterator[None]:
    """A small job has a cluster only if asked."""
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # we say it in one line
    here = small and not asks_for_cluster(workers, scheduler, cluster)
    with exiting_on_signals() if here else smgrid.cluster.connect(workers, scheduler, cluster):
        yield


def is_small(cube: "xr.Dataset") -> bool:
    return max(array.size for array in cube.data_vars.values()) <= _SMALL


def in_blocks(cube: "xr.Dataset") -> "xr.Dataset":
    """Lazy, in blocks of pixels, so that the work shows progress and runs on any cluster."""
    from smgrid.cube.blocks import block_shape
    from smgrid.cube.schema import pixel_dims

    if cube.chunks:
        return cube
    lazy = cube.chunk(block_shape(cube.sizes, pixel_dims(cube))).assign_coords(cube.coords)
    lazy.encoding = cube.encoding
    return lazy
