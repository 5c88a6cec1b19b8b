"""Find the cube or the table that a gap-filled product was made from."""

import os
import warnings
from collections.abc import Iterator

import pandas as pd
import xarray as xr

from smgrid.core.errors import SmgridError, TransientError
from smgrid.core.paths import is_remote, locate, reaching, url_of
from smgrid.cube.normalise import normalised
from smgrid.cube.schema import recorded, source_of
from smgrid.ingestion.inputs import CubeLike, as_cube, open_cube
from smgrid.ingestion.table import is_table


def recorded_path(product: xr.Dataset) -> str | None:
    """The path of the product's cube. None if the cube was in memory, or it is not a product."""
    path = (recorded(product, "gapfill") or {}).get("cube")
    return None if path == source_of(xr.Dataset()) else path


def recorded_cubes(product: xr.Dataset) -> Iterator[xr.Dataset]:
    """The cube at the path that the product records, then the one of that name beside the product.

    Each is normalised. A file may have changed since, so the caller must check its values.
    """
    if not (path := recorded_path(product)):
        return
    own = source_of(product)
    beside = os.path.join(os.path.dirname(own), os.path.basename(path))
    for candidate in dict.fromkeys((path, beside)):
        if is_remote(candidate) and not is_remote(own):
            continue  # opening a colleague's local file must not contact their server
        try:
            with warnings.catch_warnings(action="ignore"):  # the user saw them the first time
                cube = open_source(candidate, product)
        except SmgridError as error:
            if isinstance(error, TransientError) and is_remote(candidate):
                raise
        else:
            yield cube


def open_source(given: CubeLike, product: xr.Dataset) -> xr.Dataset:
    """Open ``given`` as the product's cube, normalised.

    A table is read with the columns, the units and the step that the product was made with.
    """
    ingest = recorded(product, "ingest") or {}
    if isinstance(given, xr.Dataset | xr.DataArray) or not ingest:
        return as_cube(given)
    files = _with_companions(given, ingest.get("table", {}).get("files", []))
    if not files and not _is_table(given):
        return as_cube(given)
    # Products of release 0.1.0 record the step, but not the options that the table was read with.
    options = ingest.get("table") or {"step": f"{ingest.get('step_seconds', 0) // 60}min"}
    known = ("variable", "units", "step", "source", "max_distance")
    cube = open_cube(files or given, **{key: options[key] for key in known if key in options})
    # With another column, or other units, the rain would be silently wrong.
    if _columns(recorded(cube, "ingest")) != _columns(ingest):
        raise SmgridError(
            f"{cube.encoding.get('source', 'The table')} does not have the columns and units that "
            f"{source_of(product)} was made from."
        )
    return normalised(cube)


def _with_companions(given: object, files: list[str]) -> list[str]:
    """If ``given`` is one of several files that made a product, all of them, moved or not."""
    if not isinstance(given, str | os.PathLike):
        return []
    if (path := url_of(*locate(given))) in files:
        # Opening a colleague's local file must not contact their server.
        return files if is_remote(path) or not any(map(is_remote, files)) else []
    folder, name = os.path.split(path)
    names = [os.path.basename(file) for file in files]
    return [os.path.join(folder, each) for each in names] if name in names else []


def _is_table(given: object) -> bool:
    if not isinstance(given, str | os.PathLike):
        return isinstance(given, pd.DataFrame)
    with reaching(given):
        return is_table(os.fspath(given))


def _columns(ingest: dict) -> list[str | None]:
    """The recorded column and units of the soil moisture and of the rain."""
    inputs = ingest.get("inputs", {}).values()
    names = ("soil_moisture", "precipitation")
    return [each.get("variables", {}).get(name) for each in inputs for name in names]
