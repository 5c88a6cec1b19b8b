"""What only the products' cube holds: every retrieval, and the rain that drove the fill."""

import numpy as np
import xarray as xr

from smgrid.core._errors import SmgridError
from smgrid.cube._schema import source_of
from smgrid.methods.validation._pairs import Pairs
from smgrid.methods.validation._pixels import match, series_at

_SAME_PIXEL_KM = 0.1


class WrongCubeError(SmgridError):
    """The products were not made from this cube, or it has changed since."""


def from_cube(
    cube: xr.Dataset | None, pairs: Pairs, slots: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """The retrievals and the driving rain; without a cube, what the products tell of them."""
    if cube is None:
        plain = next(iter(pairs.moisture.values()))
        return plain if pairs.retrieval is None else pairs.retrieval, None

    def refusal(fault: str) -> WrongCubeError:
        return WrongCubeError(
            f"{source_of(cube)} is not the cube that the products were made from: {fault}."
        )

    pixels = match(cube, pairs.pixels.lat, pairs.pixels.lon, _SAME_PIXEL_KM)
    if (pixels.distance > _SAME_PIXEL_KM).any() or not np.isin(slots, cube["time"].values).all():
        raise refusal("it lacks some of their pixels or slots")
    columns = np.searchsorted(cube["time"].values, slots)
    names = [name for name in ("soil_moisture", "precipitation") if name in cube]
    series = {
        name: values[:, columns].astype(np.float32)
        for name, values in series_at(cube, names, pixels).items()
    }
    retrieval = series["soil_moisture"]
    if pairs.synchronous is not None and pairs.retrieval is not None:
        lost = pairs.synchronous & np.isnan(retrieval)
        if lost.any() or (np.abs(pairs.retrieval - retrieval) > 1e-6).any():
            raise refusal("its retrievals differ")
        retrieval[~pairs.synchronous] = np.nan  # any that were added since
    return retrieval, series.get("precipitation")
