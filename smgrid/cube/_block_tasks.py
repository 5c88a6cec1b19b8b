"""One Dask task for each block of pixels, with no more of the graph than that block needs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any
from uuid import uuid4

import dask
import numpy as np
from dask.array import Array
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from distributed import Future

from smgrid.parallel._tasks import task


def block_tasks(
    arrays: Sequence[Array], consumers: Mapping[tuple[int, ...], Callable[..., Any]]
) -> list[Delayed]:
    """Each consumer is called with its block of every array. Later axes must be one chunk."""
    graph = dict(HighLevelGraph.merge(*(array.dask for array in arrays)))
    name, parts = f"block-{uuid4().hex}", {}
    for index, consumer in consumers.items():
        chunks = [(array.name, *index, *[0] * (array.ndim - len(index))) for array in arrays]
        graph[key := (name, *index)] = (consumer, *chunks)
        parts[key] = cull(graph, [key])[0]
    if _are_independent(list(parts.values())):
        # As one task, a block never moves between workers, and the scheduler has little to do.
        return [task(_compute_block, part, key) for key, part in parts.items()]
    return [Delayed(key, part) for key, part in parts.items()]


def _are_independent(parts: list[dict]) -> bool:
    """Whether each part takes one chunk of each array, shares none, and awaits no future."""
    seen: set = set()
    for part in parts:
        if len({key[0] if isinstance(key, tuple) else key for key in part}) < len(part):
            return False
        for key, value in part.items():
            constant = isinstance(value, np.ndarray) and value.size == 1
            if isinstance(value, Future) or (key in seen and not constant):
                return False
        seen.update(part)
    return True


def _compute_block(graph: dict, key: tuple) -> Any:
    return dask.get(graph, key)
