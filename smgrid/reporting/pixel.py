"""Choose one pixel of a product, and read it with the rain and the retrievals of its cube.

A product holds no rain, so the report and ``smgrid.plot.series`` both look for its cube here.
"""

import difflib
from contextlib import suppress

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError, option
from smgrid.cube.schema import pixel_dims, recorded, source_of
from smgrid.grids.geometry import Geometry, Index
from smgrid.ingestion.inputs import CubeLike
from smgrid.ingestion.source_cube import open_source, recorded_cubes, recorded_path
from smgrid.methods.gapfill.product import FLAGS

RETRIEVED = FLAGS["observed"] | FLAGS["retrieval_replaced"]

Point = tuple[float, float] | str  # (lat, lon), or the name of a site


def is_filled(dataset: xr.Dataset) -> bool:
    """Whether it is a gap-filled product with its flags, and not something made from one."""
    if not (recorded(dataset, "gapfill") and "soil_moisture" in dataset and "flag" in dataset):
        return False
    flag = dataset["flag"]
    return flag.dtype.kind in "iu" and "long_gap" in flag.attrs.get("flag_meanings", "long_gap")


def with_pixel_axis(dataset: xr.Dataset) -> xr.Dataset:
    """A single series becomes a cube of one location. Any other dataset is left as it is."""
    if pixel_dims(dataset):
        return dataset
    single = dataset.drop_vars("location", errors="ignore").expand_dims("location")
    single.encoding = dataset.encoding
    return single


def geometry_of(dataset: xr.Dataset) -> Geometry:
    return Geometry.of(dataset, pixel_dims(dataset))


def site_names(dataset: xr.Dataset) -> list[str]:
    """The name of each point. The list is empty for a grid, and for points with no names."""
    if len(dims := pixel_dims(dataset)) == 1:
        for name in ("station", *dims):
            names = dataset.variables.get(name)
            if names is not None and names.dtype.kind in "OUT" and set(names.dims) <= set(dims):
                return [str(each) for each in np.broadcast_to(names, dataset.sizes[dims[0]])]
    return []


def pixel_name(dataset: xr.Dataset, geometry: Geometry, pixel: Index) -> str:
    """The site's name if it has one, and its position."""
    if not (names := site_names(dataset)):
        return geometry.name(pixel)
    name = names[pixel[0]]
    return f"{name} ({geometry.name(pixel)})" if np.isfinite(geometry.lat[pixel]) else name


def pixel_at(dataset: xr.Dataset, geometry: Geometry, point: Point) -> Index:
    """The pixel that the user asked for."""
    source, keyword = source_of(dataset), option("point", flag="pixel")
    if isinstance(point, str):
        if (names := site_names(dataset)).count(point) == 1:
            return (names.index(point),)
        if point in names:
            raise SmgridError(f"{source} has several sites named {point!r}. Select one with isel.")
        if not names:
            raise SmgridError(f"{source} has no named sites, so {keyword} takes (lat, lon).")
        nearest = ", ".join(map(repr, difflib.get_close_matches(point, names, 5, 0)))
        raise SmgridError(f"{source} has no site named {point!r}. Its sites include {nearest}.")
    try:
        lat, lon = map(float, point)
    except (TypeError, ValueError):
        lat = lon = np.nan
    if not (abs(lat) <= 90 and abs(lon) <= 360):
        raise SmgridError(
            f"{keyword} takes (lat, lon) in degrees, or the name of a site, not {point!r}."
        )
    return geometry.cell_at(lat, lon, source, "point")


def pixel_series(product: xr.Dataset, cube: xr.Dataset | None, pixel: dict[str, int]) -> xr.Dataset:
    """One pixel in memory, with its ``retrieval``, and with ``precipitation`` if that is known."""
    series = product.isel(pixel).compute()
    if cube is not None:
        for name, ours in (("soil_moisture", "retrieval"), ("precipitation", "precipitation")):
            if name in cube:
                series[ours] = ("time", cube[name].isel(pixel, missing_dims="ignore").values)
    elif "flag" in series:
        series["retrieval"] = kept_retrievals(series)
    return series


def kept_retrievals(product: xr.Dataset) -> xr.DataArray:
    """The retrievals that a product holds unchanged. For most methods that is all of them."""
    return product["soil_moisture"].where(product["flag"] & RETRIEVED == FLAGS["observed"])


def find_cube(
    product: xr.Dataset, pixel: dict[str, int], given: CubeLike | None = None
) -> xr.Dataset | None:
    """The product's cube, on the product's pixels and slots.

    A ``given`` cube that is the wrong one raises. With none given, the result is the recorded
    cube, or None if that is gone or has changed.
    """
    if given is not None:
        return _matched(open_source(given, product), product, pixel)
    for cube in recorded_cubes(product):
        with suppress(SmgridError):
            return _matched(cube, product, pixel)
    return None


def missing_cube_message(product: xr.Dataset, what: str, lacks: str) -> str:
    """Why ``what``, a page or a figure, ``lacks`` something, and what the user can do."""
    if path := recorded_path(product):
        return (
            f"The cube ({path}) is gone or has changed, so {what} lacks {lacks}. Give its path "
            f"with {option('cube')}."
        )
    return (
        f"The product was made from a cube in memory, and holds no copy of it, so {what} lacks "
        f"{lacks}. Give that cube with {option('cube')}."
    )


def _matched(cube: xr.Dataset, product: xr.Dataset, pixel: dict[str, int]) -> xr.Dataset:
    def refusal(cause: str) -> SmgridError:
        ours, theirs = (each.encoding.get("source") for each in (product, cube))
        return SmgridError(
            f"{theirs or 'The dataset'} is not the cube of {ours or 'the product'}: {cause}."
        )

    if recorded(cube, "gapfill") or "soil_moisture" not in cube:
        raise refusal("it is gap-filled itself, or has no soil_moisture")
    moisture = product["soil_moisture"]
    try:
        part = _cut(with_pixel_axis(cube), product)
    except (KeyError, ValueError, TypeError):
        raise refusal("it lacks some of the product's pixels or times") from None
    if set(part["soil_moisture"].dims) != set(moisture.dims):
        raise refusal("its dimensions differ")
    if dict(part["soil_moisture"].sizes) != dict(moisture.sizes):
        raise refusal("it has other pixels")
    for name in {"lat", "lon"} & part.variables.keys() & product.variables.keys():
        if (abs((part[name].variable - product[name].variable + 180) % 360 - 180) > 1e-3).any():
            raise refusal("it has other pixels")

    if "flag" in product:
        retrievals = part["soil_moisture"].isel(pixel).values.astype(np.float32)
        own = product[["flag", "soil_moisture"]].isel(pixel).compute()
        flag, values = own["flag"].values, own["soil_moisture"].values
        kept = (flag & FLAGS["observed"]) > 0
        same_slots = np.array_equal(~np.isnan(retrievals), (flag & RETRIEVED) > 0)
        if not same_slots or not np.allclose(retrievals[kept], values[kept], atol=1e-4):
            raise refusal("its retrievals differ")
    part.encoding = cube.encoding
    return part


def _cut(cube: xr.Dataset, product: xr.Dataset) -> xr.Dataset:
    """A product may cover only a part of its cube, and a cube may have grown since."""
    dims, own = pixel_dims(product), pixel_dims(cube)
    is_selection = own != dims or cube.sizes[dims[0]] != product.sizes[dims[0]]
    labelled = own == dims and dims[0] in cube.indexes and dims[0] in product.indexes
    if len(dims) == 1 and not labelled:  # points are found by name, or else by position
        names, theirs = site_names(product), {n: i for i, n in enumerate(site_names(cube))}
        points, cells = geometry_of(product), geometry_of(cube)
        if names and len(theirs) == cells.lat.size and names != list(theirs):
            cube = cube.isel({own[0]: xr.Variable(dims, [theirs[name] for name in names])})
        elif is_selection and points.located and cells.located:
            index = cells.locate(points.lat, points.lon).index
            cube = cube.isel({dim: xr.Variable(dims, each) for dim, each in index.items()})
    return cube.sel(
        {
            dim: index.values
            for dim, index in product["soil_moisture"].indexes.items()
            if dim in cube.indexes and not index.equals(cube.indexes[dim])
        }
    )
