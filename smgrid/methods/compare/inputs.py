"""Open what ``compare`` is given: the products, and the maps of porosity, factors and flux."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from smgrid.core.errors import SmgridError, either
from smgrid.core.options import shown
from smgrid.core.paths import Location
from smgrid.cube.blocks import in_blocks
from smgrid.cube.build import is_ours
from smgrid.cube.normalise import normalised
from smgrid.cube.open import check_not_cut, is_store, open_store
from smgrid.ingestion.inputs import CubeLike, as_cube, as_series
from smgrid.methods.tables import as_frame, is_csv
from smgrid.parallel.tasks import current_client

Products: TypeAlias = Mapping[str, CubeLike] | Sequence[Location | tuple[str, CubeLike]]
_OPENABLE = (xr.Dataset, xr.DataArray, pd.DataFrame, str, os.PathLike)


def product_names(products: Products) -> dict[str, CubeLike]:
    """The products by name, not yet opened. A path with no name is named after its file."""
    listed: list[Any] = []
    if isinstance(products, Mapping) and not isinstance(products, xr.Dataset):
        listed = list(products.items())
    elif isinstance(products, list | tuple):
        listed = [(_file_name(each), each) if _is_path(each) else each for each in products]
    if not listed or not all(isinstance(each, tuple) and len(each) == 2 for each in listed):
        raise SmgridError(
            "products must be a dict by name, such as {'SMAP': smap}, or a list of paths. It "
            "needs at least one product."
        )
    named: dict[str, CubeLike] = {}
    for name, product in listed:
        if name in named:
            example = either(
                f"NAME={product}" if _is_path(product) else "NAME=PATH", "{name: path}"
            )
            raise SmgridError(f"Two products are called {name}. Name them: {example}.")
        named[name] = product
    return named


def open_product(name: str, given: CubeLike) -> xr.Dataset:
    if not isinstance(given, _OPENABLE):
        raise SmgridError(
            f"{name} must be an xarray.Dataset, a path or a pandas.DataFrame, not {shown(given)}."
        )
    product = as_series(given)
    # Files are read into memory, and would be scored in this process even beside a cluster.
    return in_blocks(product) if _is_path(given) and current_client() else product


def open_maps(given: CubeLike) -> xr.Dataset:
    """Variables with any names, which need no time: a Dataset, NetCDF, Zarr or a table."""
    if isinstance(given, pd.DataFrame) or is_csv(given):
        return _table_as_maps(as_frame(given))
    if not isinstance(given, str | os.PathLike):
        return as_cube(given)
    if is_ours(given):
        return normalised(open_store(given))
    check_not_cut(given)
    try:
        maps = xr.open_dataset(given, engine="zarr" if is_store(given) else "netcdf4", chunks={})
    except (OSError, ValueError) as error:
        raise SmgridError(f"{given} is not a NetCDF file, a Zarr store or a CSV file.") from error
    return normalised(maps)


def open_porosity(given: float | CubeLike | None) -> float | xr.DataArray | None:
    if not isinstance(given, _OPENABLE):
        return given  # a number, which the caller checks
    maps = open_maps(given.rename("porosity") if isinstance(given, xr.DataArray) else given)
    if "porosity" not in maps:
        raise SmgridError(f"{_label(given, 'porosity')} has no variable called porosity.")
    return maps["porosity"].compute()


def open_flux(given: CubeLike) -> xr.DataArray:
    maps = open_maps(given.rename("flux") if isinstance(given, xr.DataArray) else given)
    series = [array for array in maps.data_vars.values() if "time" in array.dims]
    if len(series) != 1:
        raise SmgridError(
            f"{_label(given, 'flux')} must hold one variable with times, not {len(series)}."
        )
    return series[0]


def _table_as_maps(frame: pd.DataFrame) -> xr.Dataset:
    """The columns of numbers, on a grid if the rows fill most of one, and else on points."""
    if not {"lat", "lon"} <= set(frame):
        raise SmgridError(f"A table of maps needs the columns lat and lon, but has {list(frame)}.")
    keys = [name for name in ("lat", "lon", "time") if name in frame]
    if frame.duplicated(keys).any():
        raise SmgridError(f"A table of maps has two rows with the same {' and '.join(keys)}.")
    values = frame.set_index(keys).select_dtypes("number")
    places = len(frame.drop_duplicates(["lat", "lon"]))
    if 2 * places > frame["lat"].nunique() * frame["lon"].nunique():
        return normalised(values.sort_index().to_xarray())
    frame = frame.assign(location=frame.groupby(["lat", "lon"]).ngroup())
    points = frame.set_index(["location", *keys[2:]])[values.columns].sort_index().to_xarray()
    positions = frame.groupby("location")[["lat", "lon"]].first().to_xarray()
    return normalised(points.merge(positions))


def _is_path(given: object) -> bool:
    return isinstance(given, str | os.PathLike)


def _file_name(path: Any) -> str:
    return (Path(path).name if Path(path).is_dir() else Path(path).stem).removesuffix(".zarr")


def _label(given: object, role: str) -> str:
    return f"{given} (the {role})" if _is_path(given) else f"The {role}"
