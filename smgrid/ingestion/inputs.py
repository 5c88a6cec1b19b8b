"""What a public function may be given as a cube: a Dataset, a path, a table, or several files."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeAlias, TypeVar, cast

import pandas as pd
import xarray as xr

from smgrid.core.errors import SmgridError, command, either, option, warn
from smgrid.core.paths import Location, reaching
from smgrid.cube.blocks import in_blocks
from smgrid.cube.normalise import as_given, normalised
from smgrid.cube.open import cube_or_none, is_store, open_store
from smgrid.cube.schema import check_cube, recorded
from smgrid.ingestion.pairing import MAX_KM
from smgrid.ingestion.plausibility import implausible, records_in
from smgrid.ingestion.table import is_table, table_cube
from smgrid.readers.read import read

CubeLike: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame | Location
Files: TypeAlias = Sequence[Location | pd.DataFrame]
_FEW_VALUES = 5_000_000  # a NetCDF file may have to be read whole to give one pixel's series
_SERIES = {"soil_moisture", "degree_of_saturation", "precipitation"}
_Others = ParamSpec("_Others")
_Result = TypeVar("_Result")


def open_cube(
    store: Location | pd.DataFrame | Files,
    *,
    variable: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    step: str | None = None,
    source: Mapping[str, Location] | None = None,
    max_distance: float = MAX_KM,
) -> xr.Dataset:
    """Open a cube, a product or a table lazily, in blocks of pixels with all of time.

    Parameters
    ----------
    store
        A Zarr store at a path or an fsspec URL, a local NetCDF file, or a table: a CSV, TSV or
        xlsx file, or a ``pandas.DataFrame``. A list of tables and series makes one cube, in which
        the soil moisture of one file is paired with the rain of another.
    variable, units
        For a table, the column and the units of a variable, where its header does not tell them:
        ``variable={"soil_moisture": "VWC"}, units={"soil_moisture": "vol%"}``.
    step
        For a table, the step to put it on, such as ``"12h"``. The default is its own.
    source
        Where two files give a variable, the path of the one to use: ``{"precipitation": path}``.
    max_distance
        How far, in km, a location may look for another file's rain and air temperature.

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
    given = _one_or_several(store)
    if isinstance(given, list) or _is_table(given):
        options = dict(variable or {}), dict(units or {}), step, source, max_distance
        return in_blocks(table_cube(given, *options))
    cube = _checked_store(given)
    if source:
        raise SmgridError(f"{option('source')} chooses among several files, but one is given.")
    if variable or units or step:
        raise SmgridError(
            f"{given} is a cube, and {option('variable')}, {option('units')} and {option('step')} "
            f"are for tables. Give them to {command('ingest')}."
        )
    return cube


def as_dataset(given: CubeLike | Files) -> xr.Dataset:
    """Under the user's own names. A store is lazy, and a table is in memory."""
    if isinstance(given, xr.Dataset):
        return given
    if not isinstance(given, xr.DataArray):
        files = _one_or_several(given)
        if isinstance(files, list) or _is_table(files):
            return _table_as_it_is(files)
        return _checked_store(files)
    if given.name is None:
        raise SmgridError('The DataArray has no name. Give it one: .rename("soil_moisture").')
    return given.to_dataset()


def as_cube(given: CubeLike | Files) -> xr.Dataset:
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
) -> Callable[Concatenate[CubeLike | Files, _Others], _Result]:
    """Let a method's first argument be a path, a table, several files or any Dataset.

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

    method.__annotations__[first] = CubeLike | Files
    return public


def _one_or_several(
    given: Location | pd.DataFrame | Files,
) -> Location | pd.DataFrame | list[Location | pd.DataFrame]:
    if not isinstance(given, list | tuple):
        return cast("Location | pd.DataFrame", given)
    for each in (each for each in given if not isinstance(each, pd.DataFrame)):
        if not isinstance(each, str | os.PathLike):
            raise SmgridError(
                f"Expected an xarray.Dataset, a path or a pandas.DataFrame, not a list with "
                f"{type(each).__name__} in it. A list may hold paths and one DataFrame."
            )
    return given[0] if len(given) == 1 else list(given)


def _checked_store(path: Any) -> xr.Dataset:
    """A small NetCDF cube that no ingest has seen gets the checks of one."""
    cube = open_store(path)
    own = recorded(cube, "ingest") or recorded(cube, "gapfill") or not os.path.isfile(path)
    if not own and "precipitation" in cube and cube["precipitation"].size <= _FEW_VALUES:
        with suppress(SmgridError, OSError, RuntimeError):  # the method names such a fault
            check_cube(cube)
            for message in implausible(records_in(cube), os.fspath(path), has_options=False):
                warn(message)
    return cube


def _table_as_it_is(table: Location | pd.DataFrame | Files) -> xr.Dataset:
    try:
        return table_cube(table, {}, {}, None)
    except SmgridError as error:
        if not any(
            f"{name}=" in str(error)
            for name in ("variable", "units", "step", "source", "max_distance")
        ):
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
