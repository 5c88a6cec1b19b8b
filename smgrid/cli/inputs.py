"""A command's inputs: a store, a NetCDF cube, a table or any files that can be read."""

from pathlib import Path
from typing import TYPE_CHECKING

import smgrid
from smgrid.cli.options import by_variable

if TYPE_CHECKING:
    import xarray as xr

_SERIES = {"soil_moisture", "degree_of_saturation", "precipitation"}


def open_input(
    path: str,
    *,
    variable: list[str] | None = None,
    units: list[str] | None = None,
    step: str | None = None,
) -> "xr.Dataset":
    """A lazy cube for a store or a NetCDF file; for a table, one in memory on its own times.

    The options are the command line's: see ``Variables``, ``Units`` and ``Step``.
    """
    names, stated = by_variable("variable", variable), by_variable("units", units)
    return smgrid.open_cube(path, variable=names, units=stated, step=step)


def open_any(
    path: str, variable: list[str] | None = None, units: list[str] | None = None
) -> "xr.Dataset":
    """A cube if it is one, or else whatever ``read`` makes of it."""
    from smgrid.ingestion.inputs import as_series

    return as_series(path, by_variable("variable", variable), by_variable("units", units))


def open_maps(path: str) -> "xr.Dataset":
    """A NetCDF file or a Zarr store of any variables, which need have no time."""
    import xarray as xr

    from smgrid.cube.build import is_ours

    if is_ours(path):
        return smgrid.open_cube(path)
    try:
        dataset = xr.open_dataset(path, engine="zarr" if _is_store(path) else "netcdf4", chunks={})
    except (OSError, ValueError) as error:
        raise smgrid.SmgridError(f"{path} is not a NetCDF file or a Zarr store.") from error
    long_names = {"latitude": "lat", "longitude": "lon"}
    dataset = dataset.rename({k: v for k, v in long_names.items() if k in dataset.variables})
    return dataset.set_coords([axis for axis in ("lat", "lon") if axis in dataset])


def _is_store(path: str) -> bool:
    marked = any(Path(path, name).exists() for name in ("zarr.json", ".zgroup"))
    return marked or path.rstrip("/").endswith(".zarr")
