"""Finish one tile of a cube: add what the earlier cube held, and blank what is too little known.

Arrays are (y, x, time). A total that granules cover too little of is NaN in the cube. It is kept
beside the ledger, on (time, y, x), so that later granules can complete it.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import zarr

from smgrid.cube import _zarr
from smgrid.grids._step_means import MIN_COVERAGE
from smgrid.ingestion._ledger import GROUP

Where = tuple[slice, slice]


@dataclass(frozen=True)
class EarlierTile:
    """The same pixels in the cube that is appended to."""

    arrays: dict[str, zarr.Array]
    url: str
    where: Where
    slots: slice  # its place on the new time axis

    def read(self, name: str) -> np.ndarray:
        return np.asarray(self.arrays[name][self.where])

    def merge(self, name: str, values: np.ndarray, weights: np.ndarray, own: np.ndarray) -> None:
        """Make ``values`` the mean of both cubes'; ``own`` is the earlier cube's weights."""
        old, new, weights = self.read(name), values[..., self.slots], weights[..., self.slots]
        if own.dtype.kind == "f" and (slots := _slots_with(partial := _partial(own))).size:
            kept = np.asarray(partial_totals(self.url, name, "r").oindex[(slots, *self.where)])
            old[..., slots] = np.where(
                partial[..., slots], kept.transpose(1, 2, 0), old[..., slots]
            )
        absent = np.isnan(new)
        both = ~(absent | np.isnan(old))
        first, second = own[both].astype(np.float32), weights[both].astype(np.float32)
        new[both] = (old[both] * first + new[both] * second) / (first + second)
        np.copyto(new, old, where=absent)


def partial_totals(url: str, name: str, mode: Literal["r", "r+"]) -> zarr.Array:
    return _zarr.open_array(url, f"{GROUP}/{name}_partial", mode)


def set_partial_aside(
    url: str, name: str, where: Where, values: np.ndarray, coverage: np.ndarray
) -> dict[str, int]:
    """Blank the values with too little coverage; count them, and the others."""
    partial = _partial(coverage)
    if (slots := _slots_with(partial)).size:
        kept = np.where(partial[..., slots], values[..., slots], np.float32(np.nan))
        partial_totals(url, name, "r+").oindex[(slots, *where)] = kept.transpose(2, 0, 1)
        values[partial] = np.nan
    count = int(np.count_nonzero(partial))
    return {f"{name}_partial": count, f"{name}_known": int(np.count_nonzero(coverage > 0)) - count}


def _partial(coverage: np.ndarray) -> np.ndarray:
    return (coverage > 0) & (coverage < np.float32(MIN_COVERAGE))


def _slots_with(mask: np.ndarray) -> np.ndarray:
    return np.flatnonzero(mask.any(axis=(0, 1)))
