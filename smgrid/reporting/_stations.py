"""A saved validation, seen from one product."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from smgrid.core._errors import SmgridError
from smgrid.cube._schema import check_version, recorded, source_of
from smgrid.writers._places import Index, Places

_NEEDED = ("pearson", "csi", "product_soil_moisture", "station_soil_moisture", "left_out_reason")
_SAME_DEGREES = 1e-3


def open_validation(folder: Path) -> xr.Dataset:
    """Lazily, as it holds every product's series at every station."""
    path = folder / "validation.nc" if folder.is_dir() else folder
    remedy = "Give the folder that `smgrid validate` wrote."
    if not path.is_file():
        raise SmgridError(f"{path}: no such file. {remedy}")
    try:
        validation = xr.open_dataset(path, engine="netcdf4")
    except (OSError, ValueError, RuntimeError) as error:
        raise SmgridError(f"{path} is damaged, or is not NetCDF. {remedy}") from error
    check_version(validation.attrs, str(path))
    if missing := [name for name in _NEEDED if name not in validation]:
        raise SmgridError(f"{path} is not a validation: it has no {missing[0]}. {remedy}")
    return validation


@dataclass(frozen=True)
class Stations:
    validation: xr.Dataset
    pixels: dict[Index, int]  # the station's ``location``, for each of our pixels that has one
    own: str | None  # what the validation calls our product, if it scored it

    @classmethod
    def of(cls, validation: xr.Dataset, product: xr.Dataset, places: Places) -> "Stations":
        pixels = {}
        lat, lon = places.lat.ravel(), places.lon.ravel()
        centres = zip(validation["pixel_lat"].values, validation["pixel_lon"].values, strict=True)
        for location, (pixel_lat, pixel_lon) in enumerate(centres):
            row = np.flatnonzero(abs(lat - pixel_lat) < _SAME_DEGREES)
            same = row[abs((lon[row] - pixel_lon + 180) % 360 - 180) < _SAME_DEGREES]
            if same.size:
                pixels[places.unravel(same[0])] = location
        return cls(validation, pixels, _own_name(validation, product, places, pixels))

    @property
    def products(self) -> list[str]:
        return [str(name) for name in self.validation["product"].values]

    def own_scores(self, name: str) -> np.ndarray:
        """One overall score of our product, for each station."""
        return self.validation[name].sel(product=self.own, subset="overall").values

    def name(self, location: int) -> str:
        return str(self.validation["station"].values[location])


def _own_name(
    validation: xr.Dataset, product: xr.Dataset, places: Places, pixels: dict[Index, int]
) -> str | None:
    """Known by its values, as a product may have been moved, or made again since."""
    if not pixels:
        return None
    index, location = next(iter(pixels.items()))
    ours = product["soil_moisture"].isel(places.select(index)).compute()
    ours = ours.reindex(time=validation["time"].values)
    theirs = (
        validation["product_soil_moisture"].isel(location=location).transpose("product", "time")
    )
    same = [
        str(name)
        for name, values in zip(theirs["product"].values, theirs.values, strict=True)
        if np.allclose(values, ours.values, rtol=0, atol=1e-6, equal_nan=True)
    ]
    sources = (recorded(validation, "validate") or {}).get("products", {})
    same.sort(key=lambda name: sources.get(name) != source_of(product))
    return same[0] if same else None
