"""The cube that a product was made from, which holds its rain and retrievals."""

import os
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import xarray as xr

from smgrid.core._errors import SmgridError
from smgrid.core._locations import is_remote
from smgrid.cube._open import cube_or_none
from smgrid.cube._schema import pixel_dims, recorded, source_of
from smgrid.methods.gapfill._attributes import FLAGS
from smgrid.reporting._survey import RETRIEVED


def with_pixel_axis(dataset: xr.Dataset) -> xr.Dataset:
    """A lone series as a cube of one location."""
    if pixel_dims(dataset):
        return dataset
    lone = dataset.expand_dims("location")
    lone.encoding = dataset.encoding
    return lone


def recorded_cubes(product: xr.Dataset) -> Iterator[xr.Dataset]:
    """What stands at the path that the product records, and under that name beside it."""
    if not (path := (recorded(product, "gapfill") or {}).get("cube")):
        return
    own = source_of(product)
    for candidate in (path, os.path.join(os.path.dirname(own), os.path.basename(path))):
        # Opening a colleague's local file must not call on their server.
        allowed = is_remote(own) or not is_remote(candidate)
        if allowed and (cube := cube_or_none(candidate)) is not None:
            yield cube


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
