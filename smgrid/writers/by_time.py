"""Maps from a store that is chunked by pixel, in one pass and bounded memory."""

import shutil
import tempfile
from collections.abc import Iterator
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.parallel.tasks import tracker

SLAB_BYTES = 64_000_000


def by_time(name: str, variable: xr.Variable, scratch: Path) -> Iterator[np.ndarray]:
    """Each slot's values in turn, with the other dimensions in their order.

    What is larger than a slab is first copied to a scratch file, block by block with time
    leading. A run of slots is then one short read from each block.
    """
    variable = variable.transpose("time", ...)
    if variable.chunks is None or variable.nbytes <= SLAB_BYTES:
        yield from variable.values
        return
    if variable.nbytes > (free := shutil.disk_usage(scratch).free):
        raise SmgridError(
            f"Sorting {name} by time needs {variable.nbytes / 1e9:.1f} GB of scratch space in "
            f"{scratch}, which has {free / 1e9:.1f} GB. Export a shorter period at a time."
        )
    count, slot_bytes = len(variable), variable.nbytes // len(variable)
    edges = (pairwise(np.cumsum([0, *sizes]).tolist()) for sizes in variable.chunks[1:])
    blocks = [(slice(None), *(slice(*ends) for ends in block)) for block in product(*edges)]
    with tempfile.TemporaryFile(dir=scratch) as file:
        starts = []
        with tracker.get()(f"Reading {name}", len(blocks)) as advance:
            for block in blocks:
                starts.append(file.tell())
                file.write(np.ascontiguousarray(variable[block].values).data)
                advance()
        run = max(1, SLAB_BYTES // slot_bytes)
        for first in range(0, count, run):
            slab = np.empty((min(run, count - first), *variable.shape[1:]), variable.dtype)
            for block, start in zip(blocks, starts, strict=True):
                part = slab[block]
                file.seek(start + first * (part.nbytes // len(part)))
                part[...] = np.frombuffer(file.read(part.nbytes), part.dtype).reshape(part.shape)
            yield from slab
