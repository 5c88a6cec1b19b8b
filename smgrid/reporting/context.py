"""What the sections of a product's page share: its flags, its stations and the chosen pixel.

All of this is read once. No array with every pixel and every slot is held in memory.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError, command, either
from smgrid.core.paths import Location, local_path
from smgrid.core.result_files import VALIDATION
from smgrid.cube.blocks import block_tasks, by_pixel
from smgrid.cube.schema import check_cube, check_version, recorded, source_of, step_days
from smgrid.grids.geometry import Geometry, Index
from smgrid.ingestion.inputs import CubeLike, as_cube
from smgrid.methods.gapfill.product import FLAGS, Status
from smgrid.methods.profile.profile import Status as ProfileStatus
from smgrid.parallel.tasks import run_tasks
from smgrid.reporting.pixel import (
    RETRIEVED,
    Point,
    find_cube,
    geometry_of,
    is_filled,
    pixel_at,
    pixel_name,
    pixel_series,
    with_pixel_axis,
)

CLOSE_DAYS = 90
_NEEDED = ("pearson", "csi", "product_soil_moisture", "station_soil_moisture", "left_out_reason")
_SAME_KM = 0.15  # centres as close as this are of one pixel
_MASKS = {
    "value": FLAGS["observed"] | FLAGS["filled"],
    "retrieval": RETRIEVED,
    "long_gap": FLAGS["long_gap"],
}


@dataclass(frozen=True)
class FlagCounts:
    """How often a product has a ``value``, a ``retrieval`` and a ``long_gap``."""

    by_pixel: dict[str, np.ndarray]
    by_slot: dict[str, np.ndarray]
    replaced: bool  # whether the product holds other values in place of some retrievals

    @property
    def seen(self) -> int:
        """How many pixels have a retrieval or a value. The rest, such as the sea, never can."""
        return int(np.count_nonzero(self.by_pixel["retrieval"] + self.by_pixel["value"]))

    @property
    def seen_in_words(self) -> str:
        """A soil model gives values where there is no retrieval."""
        retrieved = np.count_nonzero(self.by_pixel["retrieval"])
        return "with any retrieval" if retrieved == self.seen else "with any value"


def _count_flags(flag: xr.DataArray, dims: tuple[str, ...]) -> FlagCounts:
    """Reads one block at a time."""
    flag = flag.transpose(*dims, "time")
    blocks = by_pixel(flag if flag.chunks else flag.chunk(dict.fromkeys(flag.dims, -1)))[0].data
    indices = list(np.ndindex(blocks.numblocks[:-1]))
    counts = run_tasks(
        "Counting values", block_tasks([blocks], dict.fromkeys(indices, _count_block))
    )

    maps = np.zeros((len(_MASKS), *flag.shape[:-1]), np.int64)
    slots = np.zeros((len(_MASKS), flag.shape[-1]), np.int64)
    edges = [np.cumsum((0, *sizes)) for sizes in blocks.chunks[:-1]]
    for index, (of_pixels, of_slots, _) in zip(indices, counts, strict=True):
        window = (slice(*edge[i : i + 2]) for edge, i in zip(edges, index, strict=True))
        maps[:, *window] = of_pixels
        slots += of_slots
    replaced = any(each[-1] for each in counts)
    return FlagCounts(
        dict(zip(_MASKS, maps, strict=True)), dict(zip(_MASKS, slots, strict=True)), replaced
    )


def _count_block(flag: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    flag = flag.astype(np.uint8, copy=False)
    of_pixels, of_slots = [], []
    for mask in _MASKS.values():
        hits = ((flag & np.uint8(mask)) > 0).view(np.uint8)
        of_pixels.append(hits.sum(-1, np.uint32))
        of_slots.append(hits.reshape(-1, hits.shape[-1]).sum(0, np.uint32))
    replaced = bool((flag & np.uint8(FLAGS["retrieval_replaced"])).any())
    return np.array(of_pixels), np.array(of_slots), replaced


@contextmanager
def open_validation(given: xr.Dataset | Location | None) -> Iterator[xr.Dataset | None]:
    """A file is opened lazily, as it holds the series of every product at every station."""
    remedy = "Give " + either(
        "the folder that `smgrid validate` wrote.",
        "what smgrid.validate() returned, or the folder that it was exported to.",
    )

    def checked(validation: xr.Dataset, name: str) -> xr.Dataset:
        check_version(validation.attrs, name)
        if missing := [each for each in _NEEDED if each not in validation]:
            raise SmgridError(f"{name} is not a validation: it has no {missing[0]}. {remedy}")
        return validation

    if given is None or isinstance(given, xr.Dataset):
        yield None if given is None else checked(given, source_of(given))
        return
    if not isinstance(given, str | os.PathLike):
        raise SmgridError(f"A {type(given).__name__} is not a validation. {remedy}")
    path = local_path(given)
    path = path / VALIDATION if path.is_dir() else path
    if not path.is_file():
        raise SmgridError(f"{path}: no such file. {remedy}")
    try:
        validation = xr.open_dataset(path, engine="netcdf4")
    except (OSError, ValueError, RuntimeError) as error:
        raise SmgridError(f"{path} is damaged, or is not NetCDF. {remedy}") from error
    with validation:
        yield checked(validation, str(path))


@dataclass(frozen=True)
class Stations:
    """A validation, and how it relates to our product."""

    validation: xr.Dataset
    pixels: dict[Index, int]  # the station's ``location``, for each of our pixels that has one
    own: str | None  # what the validation calls our product, if it scored it

    @classmethod
    def of(cls, validation: xr.Dataset, product: xr.Dataset, geometry: Geometry) -> "Stations":
        pixels = {}
        if geometry.located and validation.sizes["location"]:
            match = geometry.locate(validation["pixel_lat"].values, validation["pixel_lon"].values)
            for location in np.flatnonzero(match.distance < _SAME_KM):
                pixels[tuple(int(match.index[dim][location]) for dim in geometry.dims)] = int(
                    location
                )
        return cls(validation, pixels, _own_name(validation, product, geometry, pixels))

    @property
    def products(self) -> list[str]:
        return [str(name) for name in self.validation["product"].values]

    def own_scores(self, name: str) -> np.ndarray:
        """One overall score of our product, for each station."""
        return self.validation[name].sel(product=self.own, subset="overall").values

    def name(self, location: int) -> str:
        return str(self.validation["station"].values[location])


def _own_name(
    validation: xr.Dataset, product: xr.Dataset, geometry: Geometry, pixels: dict[Index, int]
) -> str | None:
    """Find our product in the validation by its values, as its path may have changed."""
    if not pixels:
        return None
    index, location = next(iter(pixels.items()))
    ours = product["soil_moisture"].isel(geometry.select(index)).compute()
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


@dataclass(frozen=True)
class ReportContext:
    product: xr.Dataset
    cube: xr.Dataset | None
    stations: Stations | None
    geometry: Geometry
    maps: xr.Dataset  # the variables with one value for each pixel, in memory
    counts: FlagCounts
    pixel: Index
    why_this_pixel: str

    @classmethod
    def of(
        cls,
        product: CubeLike,
        cube: CubeLike | None = None,
        validation: xr.Dataset | None = None,
        point: Point | None = None,
    ) -> "ReportContext":
        _check_product(product := as_cube(product))
        product = with_pixel_axis(product)
        geometry = geometry_of(product)
        asked = None if point is None else pixel_at(product, geometry, point)
        static = [name for name, each in product.items() if set(each.dims) == set(geometry.dims)]
        maps = product[static].transpose(*geometry.dims).compute()
        stations = None if validation is None else Stations.of(validation, product, geometry)
        counts = _count_flags(product["flag"], geometry.dims)
        if asked is None:
            pixel, why = _typical_pixel(maps, counts, stations, geometry)
        else:
            pixel, why = asked, "It is the pixel that was asked for."
        source = find_cube(product, geometry.select(pixel), cube)
        return cls(product, source, stations, geometry, maps, counts, pixel, why)

    @property
    def settings(self) -> dict:
        return recorded(self.product, "gapfill")

    @property
    def fitted(self) -> np.ndarray:
        return self.maps["status"].values == Status.FITTED

    @property
    def model_alone(self) -> np.ndarray:
        """The pixels of a profile that have values, but no usable retrievals."""
        return self.maps["status"].values == ProfileStatus.MODEL_ALONE

    @property
    def pixel_name(self) -> str:
        return pixel_name(self.product, self.geometry, self.pixel)

    @property
    def single(self) -> bool:
        return self.geometry.lat.size == 1

    @property
    def has_maps(self) -> bool:
        """Whether several pixels were fitted. The results of one pixel go in a table."""
        return self.fitted.sum() > 1

    @property
    def station(self) -> int | None:
        """The ``location`` in the validation of the station in the chosen pixel."""
        return self.stations.pixels.get(self.pixel) if self.stations else None

    def fitted_map(self, name: str) -> np.ndarray:
        return np.where(self.fitted, self.maps[name].values, np.nan)

    @cached_property
    def series(self) -> xr.Dataset:
        """The chosen pixel, with its ``retrieval`` and, if known, its rain and ``in_situ``."""
        where = self.geometry.select(self.pixel)
        series = pixel_series(self.product, self.cube, where)
        if self.stations and self.station is not None:
            station = self.stations.validation["station_soil_moisture"].isel(location=self.station)
            values = station.reindex(time=series["time"].values).values
            series["in_situ"] = ("time", values, {"name": self.stations.name(self.station)})
        return series

    @cached_property
    def close_up(self) -> slice:
        """The 90 days with the most retrievals. A slot with a station's value counts more."""
        series = self.series
        slots = min(max(round(CLOSE_DAYS / step_days(series)), 2), series.sizes["time"])
        weight = series["retrieval"].notnull().values.astype(int)
        if "in_situ" in series:
            weight *= 1 + 3 * series["in_situ"].notnull().values
        totals = np.cumsum(np.append(0, weight))
        first = int(np.argmax(totals[slots:] - totals[:-slots]))
        return slice(first, first + slots)


def _check_product(product: xr.Dataset) -> None:
    source = source_of(product)
    if not recorded(product, "gapfill"):
        raise SmgridError(f"{source} is not a gap-filled product. {command('gapfill')} makes one.")
    if missing := [name for name in ("soil_moisture", "flag", "status") if name not in product]:
        raise SmgridError(f"{source} has lost its {missing[0]}. Give the whole product.")
    check_cube(product)
    if not is_filled(product):
        raise SmgridError(
            f"{source} has been averaged or masked, so its flag no longer tells where each value "
            "comes from. Give the product as it was made, or a selection of it."
        )
    step_days(product)


def _typical_pixel(
    maps: xr.Dataset, counts: FlagCounts, stations: Stations | None, geometry: Geometry
) -> tuple[Index, str]:
    """A median pixel and the reason for it. The best pixel would overstate the skill."""
    if geometry.lat.size == 1:
        return geometry.unravel(0), ""
    if stations and stations.pixels:
        indices, locations = zip(*stations.pixels.items(), strict=True)
        if stations.own is None:
            return indices[0], "It is the first pixel with a station."
        scores = stations.own_scores("pearson")[list(locations)]
        if len(indices) == 1:
            return indices[0], "It is the only pixel with a station."
        if np.isfinite(scores).any():
            return indices[median_position(scores)], "It is typical: its station has the median R."
    retrievals = counts.by_pixel["retrieval"].astype(float)
    fitted = maps["status"].values == Status.FITTED
    if "rmse" in maps and (scored := fitted & np.isfinite(maps["rmse"].values)).any():
        rmse = np.where(scored, maps["rmse"].values, np.nan)
        return geometry.unravel(
            median_position(rmse)
        ), "It is typical: it has the median RMSE of the fit."
    if not retrievals.any():
        return geometry.unravel(int(counts.by_pixel["value"].argmax())), "No pixel has a retrieval."
    retrievals[~(fitted if fitted.any() else retrievals > 0)] = np.nan
    why = "It is typical: it has the median number of retrievals."
    return geometry.unravel(median_position(retrievals)), why


def median_position(values: np.ndarray) -> int:
    """The flat position of the median, or of the lower of the middle two. NaN sorts last."""
    order = np.argsort(values, axis=None, kind="stable")
    return int(order[(np.count_nonzero(~np.isnan(values)) - 1) // 2])
