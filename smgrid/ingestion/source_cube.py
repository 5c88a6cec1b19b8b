"""Find the cube or the table that a gap-filled product was made from."""

import os
import warnings
from collections.abc import Iterator

import xarray as xr

from smgrid.core.errors import SmgridError, TransientError
from smgrid.core.paths import is_remote, reaching
from smgrid.cube.normalise import normalised
from smgrid.cube.schema import recorded, source_of
from smgrid.ingestion.inputs import open_cube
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
            cube = _reopened(candidate, recorded(product, "ingest") or {})
        except SmgridError as error:
            if isinstance(error, TransientError) and is_remote(candidate):
                raise
        else:
            if cube is not None:
                yield normalised(cube)


def _reopened(path: str, ingest: dict) -> xr.Dataset | None:
    with reaching(path):
        if not is_table(path):
            return open_cube(path)
    # Products of release 0.1.0 record the step, but not the options that the table was read with.
    options = ingest.get("table") or {"step": f"{ingest.get('step_seconds', 0) // 60}min"}
    with warnings.catch_warnings(action="ignore"):  # the user saw them when it was first read
        cube = open_cube(path, **{key: options.get(key) for key in ("variable", "units", "step")})
    # With another column, or other units, the rain would be silently wrong.
    return cube if _columns(recorded(cube, "ingest")) == _columns(ingest) else None


def _columns(ingest: dict) -> list[dict[str, str] | None]:
    return [each.get("variables") for each in ingest.get("inputs", {}).values()]
