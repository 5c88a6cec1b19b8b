"""The cube that a product was made from, and a count of the product's flags."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.cube.blocks import block_tasks, by_pixel
from smgrid.cube.schema import pixel_dims, recorded, source_of
from smgrid.ingestion.source_cube import recorded_cubes
from smgrid.methods.gapfill.product import FLAGS
from smgrid.parallel.tasks import run_tasks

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


def with_pixel_axis(dataset: xr.Dataset) -> xr.Dataset:
    """A lone series as a cube of one location."""
    if pixel_dims(dataset):
        return dataset
    lone = dataset.expand_dims("location")
    lone.encoding = dataset.encoding
    return lone


def find_cube(product: xr.Dataset, pixel: dict[str, int]) -> xr.Dataset | None:
    """The recorded cube, if it still is the same."""
    for cube in recorded_cubes(product):
        with suppress(SmgridError):
            return matched(cube, product, pixel)
    return None


def matched(cube: xr.Dataset, product: xr.Dataset, pixel: dict[str, int]) -> xr.Dataset:
    """``cube`` on the product's pixels and slots. Raises if it is not the product's cube."""
    source, cube = source_of(cube), with_pixel_axis(cube)

    def refusal(cause: str) -> SmgridError:
        return SmgridError(f"{source} is not the cube of {source_of(product)}: {cause}.")

    if recorded(cube, "gapfill") or "soil_moisture" not in cube:
        raise refusal("it is gap-filled itself, or has no soil_moisture")
    moisture = product["soil_moisture"]
    if set(cube["soil_moisture"].dims) != set(moisture.dims):
        raise refusal("its dimensions differ")
    try:
        cube = cube.sel(_labels_to_cut(cube, moisture))
    except (KeyError, ValueError, TypeError):
        raise refusal("it lacks some of the product's pixels or times") from None
    if dict(cube["soil_moisture"].sizes) != dict(moisture.sizes):
        raise refusal("it has other pixels")
    for name in {"lat", "lon"} & cube.variables.keys() & product.variables.keys():
        if (abs(cube[name].variable - product[name].variable) > 1e-3).any():
            raise refusal("it has other pixels")

    retrievals = cube["soil_moisture"].isel(pixel).values.astype(np.float32)
    flag, values = (product[name].isel(pixel).values for name in ("flag", "soil_moisture"))
    kept = (flag & FLAGS["observed"]) > 0
    same_slots = np.array_equal(~np.isnan(retrievals), (flag & RETRIEVED) > 0)
    if not same_slots or not np.allclose(retrievals[kept], values[kept], atol=1e-4):
        raise refusal("its retrievals differ")
    cube.encoding["source"] = source
    return cube


def _labels_to_cut(cube: xr.Dataset, moisture: xr.DataArray) -> dict:
    """A product may be of a part of its cube, and a cube may have grown since."""
    return {
        dim: index.values
        for dim, index in moisture.indexes.items()
        if dim in cube.indexes and not index.equals(cube.indexes[dim])
    }
