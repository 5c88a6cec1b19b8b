"""Count a product's flags by pixel and by slot, in one pass over its blocks."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from smgrid.cube._block_tasks import block_tasks
from smgrid.cube._blocks import by_pixel
from smgrid.methods.gapfill._attributes import FLAGS
from smgrid.parallel._tasks import run_tasks

RETRIEVED = FLAGS["observed"] | FLAGS["retrieval_replaced"]
_MASKS = {
    "value": FLAGS["observed"] | FLAGS["filled"],
    "retrieval": RETRIEVED,
    "long_gap": FLAGS["long_gap"],
}


@dataclass(frozen=True)
class Survey:
    """Counts of ``value``, ``retrieval`` and ``long_gap``."""

    by_pixel: dict[str, np.ndarray]
    by_slot: dict[str, np.ndarray]
    replaced: bool  # whether the product holds other values in place of some retrievals

    @property
    def seen(self) -> int:
        """How many pixels have a retrieval. The rest, such as the sea, can never be filled."""
        return int(np.count_nonzero(self.by_pixel["retrieval"]))


def survey(flag: xr.DataArray, dims: tuple[str, ...]) -> Survey:
    flag = flag.transpose(*dims, "time")
    blocks = by_pixel(flag if flag.chunks else flag.chunk(dict.fromkeys(flag.dims, -1)))[0].data
    indices = list(np.ndindex(blocks.numblocks[:-1]))
    counts = run_tasks("Counting values", block_tasks([blocks], dict.fromkeys(indices, _count)))

    maps = np.zeros((len(_MASKS), *flag.shape[:-1]), np.int64)
    slots = np.zeros((len(_MASKS), flag.shape[-1]), np.int64)
    edges = [np.cumsum((0, *sizes)) for sizes in blocks.chunks[:-1]]
    for index, (of_pixels, of_slots, _) in zip(indices, counts, strict=True):
        window = (slice(*edge[i : i + 2]) for edge, i in zip(edges, index, strict=True))
        maps[:, *window] = of_pixels
        slots += of_slots
    replaced = any(each[-1] for each in counts)
    return Survey(
        dict(zip(_MASKS, maps, strict=True)), dict(zip(_MASKS, slots, strict=True)), replaced
    )


def _count(flag: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    flag = flag.astype(np.uint8, copy=False)
    of_pixels, of_slots = [], []
    for mask in _MASKS.values():
        hits = ((flag & np.uint8(mask)) > 0).view(np.uint8)
        of_pixels.append(hits.sum(-1, np.uint32))
        of_slots.append(hits.reshape(-1, hits.shape[-1]).sum(0, np.uint32))
    replaced = bool((flag & np.uint8(FLAGS["retrieval_replaced"])).any())
    return np.array(of_pixels), np.array(of_slots), replaced
