"""What a public function may be given as a cube: a Dataset, a path, or a table."""

import inspect
import os
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeAlias, TypeVar

import pandas as pd
import xarray as xr

from smgrid.core.errors import SmgridError, command, either, option
from smgrid.core.paths import Location, reaching
from smgrid.cube.blocks import in_blocks
from smgrid.cube.normalise import as_given, normalised
from smgrid.cube.open import cube_or_none, is_store, open_store
from smgrid.cube.schema import check_cube
from smgrid.ingestion.table import is_table, table_cube
from smgrid.readers.read import read

CubeLike: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame | Location
_SERIES = {"soil_moisture", "degree_of_saturation", "precipitation"}
_Others = ParamSpec("_Others")
_Result = TypeVar("_Result")


def open_cube(
    store: Location | pd.DataFrame,
    *,
    variable: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    step: str | None = None,
) -> xr.Dataset:
    """Open a cube, a product or a table lazily, in blocks of pixels with all of time.

    Parameters
    ----------
    store
        A Zarr store at a path or an fsspec URL, a local NetCDF file, or a table: a CSV, TSV or
        xlsx file, or a ``pandas.DataFrame``.
    variable, units
        For a table, the column and the units of a variable, where its header does not tell them:
        ``variable={"soil_moisture": "VWC"}, units={"soil_moisture": "vol%"}``.
    step
        For a table, the step to put it on, such as ``"12h"``. The default is its own.

    Raises
    ------
    SmgridError
        If the store is unfinished, damaged or of a newer format, or is not a cube.

    Examples
    --------
    >>> smgrid.write(smgrid.sample(), "cube.zarr")
    >>> smgrid.open_cube("cube.zarr")["soil_moisture"].dims
    ('y', 'x', 'time')
    """
    if _is_table(store):
        return in_blocks(table_cube(store, dict(variable or {}), dict(units or {}), step))
    cube = open_store(store)
    if variable or units or step:
        raise SmgridError(
            f"{store} is a cube, and {option('variable')}, {option('units')} and {option('step')} "
            f"are for tables. Give them to {command('ingest')}."
        )
    return cube


def as_dataset(given: CubeLike) -> xr.Dataset:
    """Under the user's own names. A store is lazy, and a table is in memory."""
    if isinstance(given, xr.Dataset):
        return given
    if not isinstance(given, xr.DataArray):
        return _table_as_it_is(given) if _is_table(given) else open_store(given)
    if given.name is None:
        raise SmgridError('The DataArray has no name. Give it one: .rename("soil_moisture").')
    return given.to_dataset()


def as_cube(given: CubeLike) -> xr.Dataset:
    """In the one form that the methods see. See ``smgrid.cube.normalise``."""
    return normalised(as_dataset(given))


def as_series(
    given: CubeLike,
    variable: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """As ``as_cube``, for stations or a reference: any file that ``read`` takes will do, and its
    times may be uneven."""
    if isinstance(given, xr.Dataset | xr.DataArray):
        return as_cube(given)
    if isinstance(given, pd.DataFrame):
        return normalised(read(given, variable=variable, units=units))
    _check_is_path(given)
    if is_store(given):
        return normalised(open_cube(given, variable=variable, units=units))
    cube = None if variable or units else cube_or_none(given)
    if cube is None or not _is_series_cube(cube):
        cube = read(given, variable=variable, units=units)
        cube.encoding.setdefault("source", os.fspath(given))
    return normalised(cube)


def takes_cube(
    method: Callable[Concatenate[xr.Dataset, _Others], _Result],
) -> Callable[Concatenate[CubeLike, _Others], _Result]:
    """Let a method's first argument be a path, a table or any Dataset.

    The method sees it normalised. A Dataset that the method returns gets the user's names back.
    """
    first = next(iter(inspect.signature(method).parameters))

    @wraps(method)
    def public(*args: Any, **keywords: Any) -> Any:
        if not args and first not in keywords:
            return method(*args, **keywords)  # for Python's own message
        given = as_dataset(args[0] if args else keywords.pop(first))
        result = method(normalised(given), *args[1:], **keywords)
        return as_given(result, given) if isinstance(result, xr.Dataset) else result

    method.__annotations__[first] = CubeLike
    return public


def _table_as_it_is(table: Location | pd.DataFrame) -> xr.Dataset:
    try:
        return table_cube(table, {}, {}, None)
    except SmgridError as error:
        if not any(f"{name}=" in str(error) for name in ("variable", "units", "step")):
            raise
        # The method that was called has no such keywords.
        advice = either("", " Give that to smgrid.open_cube(), and pass on the cube that it opens.")
        raise SmgridError(error.text + advice) from None


def _is_table(given: Location | pd.DataFrame) -> bool:
    if isinstance(given, pd.DataFrame):
        return True
    _check_is_path(given)
    with reaching(given):
        return is_table(os.fspath(given))


def _check_is_path(given: object) -> None:
    if not isinstance(given, str | os.PathLike):
        raise SmgridError(
            f"Expected an xarray.Dataset, a path or a pandas.DataFrame, not {type(given).__name__}."
        )


def _is_series_cube(dataset: xr.Dataset) -> bool:
    try:
        check_cube(dataset)
    except SmgridError:
        return False
    return bool(_SERIES & set(dataset.data_vars))
