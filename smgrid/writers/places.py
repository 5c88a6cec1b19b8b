"""Where a product's pixels are."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.core.words import position
from smgrid.cube.schema import pixel_dims

Index = tuple[int, ...]
_EARTH_KM = 6371.0
_REACH_KM = 50.0  # of a point, whose footprint is not known


@dataclass(frozen=True)
class Places:
    """``lat`` and ``lon`` have the shape of a map, and are NaN where the product has none."""

    dims: tuple[str, ...]
    lat: np.ndarray
    lon: np.ndarray

    @classmethod
    def of(cls, product: xr.Dataset) -> "Places":
        dims = pixel_dims(product)
        sizes = {dim: product.sizes[dim] for dim in dims}
        lat, lon = (
            product.variables.get(name, xr.Variable((), np.nan)).set_dims(sizes).values
            for name in ("lat", "lon")
        )
        return cls(dims, lat.astype(float), lon.astype(float))

    @property
    def located(self) -> bool:
        return bool(np.isfinite(self.lat + self.lon).any())

    @property
    def gridded(self) -> bool:
        whole = np.isfinite(self.lat + self.lon).all() or not self.located
        return len(self.dims) == 2 and min(self.lat.shape) > 1 and bool(whole)

    def select(self, index: Index) -> dict[str, int]:
        return dict(zip(self.dims, index, strict=True))

    def unravel(self, flat: int | np.integer) -> Index:
        return tuple(map(int, np.unravel_index(flat, self.lat.shape)))

    def name(self, index: Index) -> str:
        if np.isfinite(self.lat[index] + self.lon[index]):
            return position(self.lat[index], self.lon[index])
        return ", ".join(f"{dim} {i}" for dim, i in self.select(index).items())

    def kilometres(self, lat: float, lon: float) -> np.ndarray:
        here, there = np.radians(self.lat), np.radians(lat)
        across = np.cos(here) * np.cos(there) * np.sin(np.radians(self.lon - lon) / 2) ** 2
        return (
            2 * _EARTH_KM * np.arcsin(np.sqrt(np.sin((here - there) / 2) ** 2 + across).clip(0, 1))
        )

    def nearest(self, lat: float, lon: float, source: str) -> Index:
        """The pixel at this place. Raises if the product does not reach it."""
        if not self.located:
            raise SmgridError(f"{source} has no lat and lon, so --pixel cannot be used.")
        distances = self.kilometres(lat, lon)
        index = self.unravel(np.nanargmin(distances))
        reach = _REACH_KM
        if self.gridded:
            around = tuple(slice(max(i - 1, 0), i + 2) for i in index)
            reach = self.kilometres(self.lat[index], self.lon[index])[around].max()
        if distances[index] > reach:
            raise SmgridError(
                f"{source} has no pixel at {position(lat, lon)}. The nearest is "
                f"{distances[index]:,.0f} km away: --pixel {self.lat[index]:.3f},"
                f"{self.lon[index]:.3f} (latitude first)."
            )
        return index
