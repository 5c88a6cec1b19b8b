"""What a report is about: a product and its validation, read once for all sections."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.cube.schema import check_version, recorded, source_of, step_days
from smgrid.methods.gapfill.product import FLAGS, Status
from smgrid.reporting.source_cube import (
    RETRIEVED,
    Survey,
    find_cube,
    matched,
    survey,
    with_pixel_axis,
)
from smgrid.writers.places import Index, Places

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


CLOSE_DAYS = 90


@dataclass(frozen=True)
class ReportContext:
    product: xr.Dataset
    cube: xr.Dataset | None
    stations: Stations | None
    places: Places
    maps: xr.Dataset  # the variables with one value for each pixel, in memory
    survey: Survey
    pixel: Index
    why_this_pixel: str

    @classmethod
    def of(
        cls,
        product: xr.Dataset,
        cube: xr.Dataset | None = None,
        validation: xr.Dataset | None = None,
        place: tuple[float, float] | None = None,
    ) -> "ReportContext":
        _check_product(product)
        product = with_pixel_axis(product)
        places = Places.of(product)
        asked = places.nearest(*place, source_of(product)) if place else None
        static = [name for name, each in product.items() if set(each.dims) == set(places.dims)]
        maps = product[static].transpose(*places.dims).compute()
        stations = None if validation is None else Stations.of(validation, product, places)
        counts = survey(product["flag"], places.dims)
        if asked is None:
            pixel, why = _typical_pixel(maps, counts, stations, places)
        else:
            pixel, why = asked, "It is the pixel that was asked for."
        where = places.select(pixel)
        cube = find_cube(product, where) if cube is None else matched(cube, product, where)
        return cls(product, cube, stations, places, maps, counts, pixel, why)

    @property
    def settings(self) -> dict:
        return recorded(self.product, "gapfill")

    @property
    def fitted(self) -> np.ndarray:
        return self.maps["status"].values == Status.FITTED

    @property
    def single(self) -> bool:
        return self.places.lat.size == 1

    @property
    def worth_mapping(self) -> bool:
        """Whether the fit's results differ by place; those of one pixel are better as a table."""
        return self.fitted.sum() > 1

    @property
    def station(self) -> int | None:
        """The ``location`` in the validation of the station in the chosen pixel."""
        return self.stations.pixels.get(self.pixel) if self.stations else None

    def fitted_map(self, name: str) -> np.ndarray:
        return np.where(self.fitted, self.maps[name].values, np.nan)

    @cached_property
    def series(self) -> xr.Dataset:
        """The chosen pixel, with its ``retrieval`` and, if known, its rain and ``station``."""
        where = self.places.select(self.pixel)
        series = self.product.isel(where).compute()
        if self.cube is None:
            series["retrieval"] = kept_retrievals(series)
        else:
            for name, ours in (("soil_moisture", "retrieval"), ("precipitation", "precipitation")):
                if name in self.cube:
                    rows = self.cube[name].isel(where, missing_dims="ignore")
                    series[ours] = ("time", rows.values)
        if self.stations and self.station is not None:
            station = self.stations.validation["station_soil_moisture"].isel(location=self.station)
            values = station.reindex(time=series["time"].values).values
            series["station"] = ("time", values, {"name": self.stations.name(self.station)})
        return series

    @cached_property
    def close_up(self) -> slice:
        """The chosen pixel's slots with the most retrievals, beside its station's values if any."""
        series = self.series
        slots = min(max(round(CLOSE_DAYS / step_days(series)), 2), series.sizes["time"])
        weight = series["retrieval"].notnull().values.astype(int)
        if "station" in series:
            weight *= 1 + 3 * series["station"].notnull().values
        totals = np.cumsum(np.append(0, weight))
        first = int(np.argmax(totals[slots:] - totals[:-slots]))
        return slice(first, first + slots)


def kept_retrievals(product: xr.Dataset) -> xr.DataArray:
    """The retrievals that a product passes through, which for most methods is all of them."""
    return product["soil_moisture"].where(product["flag"] & RETRIEVED == FLAGS["observed"])


def _check_product(product: xr.Dataset) -> None:
    source = source_of(product)
    if not recorded(product, "gapfill"):
        raise SmgridError(f"{source} is not a gap-filled product. `smgrid gapfill` makes one.")
    if missing := [name for name in ("soil_moisture", "flag", "status") if name not in product]:
        raise SmgridError(f"{source} has lost its {missing[0]}. Give the whole product.")
    step_days(product)


def _typical_pixel(
    maps: xr.Dataset, counts: Survey, stations: Stations | None, places: Places
) -> tuple[Index, str]:
    """A median pixel, as the best would flatter the product."""
    if places.lat.size == 1:
        return places.unravel(0), ""
    if stations and stations.pixels:
        indices, locations = zip(*stations.pixels.items(), strict=True)
        if stations.own is None:
            return indices[0], "It is the first pixel with a station."
        scores = stations.own_scores("pearson")[list(locations)]
        if len(indices) == 1:
            return indices[0], "It is the only pixel with a station."
        if np.isfinite(scores).any():
            return indices[_median_of(scores)], "It is typical: its station has the median R."
    retrievals = counts.by_pixel["retrieval"].astype(float)
    fitted = maps["status"].values == Status.FITTED
    if "rmse" in maps and (scored := fitted & np.isfinite(maps["rmse"].values)).any():
        rmse = np.where(scored, maps["rmse"].values, np.nan)
        return places.unravel(_median_of(rmse)), "It is typical: it has the median RMSE of the fit."
    if not counts.seen:
        return places.unravel(0), "No pixel has a retrieval."
    retrievals[~(fitted if fitted.any() else retrievals > 0)] = np.nan
    why = "It is typical: it has the median number of retrievals."
    return places.unravel(_median_of(retrievals)), why


def _median_of(values: np.ndarray) -> int:
    """The flat position of the median, or of the lower of the middle two. NaN sorts last."""
    order = np.argsort(values, axis=None, kind="stable")
    return int(order[(np.count_nonzero(~np.isnan(values)) - 1) // 2])
