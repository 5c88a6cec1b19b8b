"""``single_channel``: soil moisture from brightness temperature."""

import os

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError, option
from smgrid.core.variables import VARIABLES
from smgrid.cube.blocks import map_kernel
from smgrid.cube.normalise import as_given, normalised
from smgrid.cube.open import cube_or_none, is_store
from smgrid.cube.schema import source_of
from smgrid.ingestion.inputs import CubeLike, as_dataset
from smgrid.readers.read import read
from smgrid_kernels.emission import retrieve

# The inputs, in the kernel's order, with their lowest and highest possible values in our units.
LIMITS = {
    "brightness_temperature": (50, 400),
    "surface_temperature": (150, 400),
    "vegetation_opacity": (0, 20),
    "albedo": (0, 1),
    "roughness": (0, 20),
    "clay_fraction": (0, 1),
    "incidence_angle": (2, 80),
}


def single_channel(dataset: CubeLike) -> xr.DataArray:
    """Retrieve soil moisture by SMAP's single-channel V algorithm.

    Lazy on Dask input. See docs/downscaling.md.

    Parameters
    ----------
    dataset
        A SMAP L2 or L3 file, or a Dataset or the path of a cube, with
        ``brightness_temperature`` and ``surface_temperature`` (K), ``vegetation_opacity`` along
        the slant path, ``albedo``, ``roughness``, ``clay_fraction`` (0 to 1) and
        ``incidence_angle`` (degrees).

    Returns
    -------
    xarray.DataArray
        Soil moisture in m3 m-3, not cut off at the porosity. NaN where an input is missing or
        impossible, or no value from 0 to 1 fits.

    Raises
    ------
    SmgridError
        If an input is absent, or most of its values cannot be in its units.

    Examples
    --------
    >>> import xarray as xr
    >>> surface = {"surface_temperature": 295.0, "vegetation_opacity": 0.1, "albedo": 0.05}
    >>> surface |= {"roughness": 0.12, "clay_fraction": 0.2, "incidence_angle": 40.0}
    >>> cells = xr.Dataset({"brightness_temperature": ("cell", [270.0, 240.0]), **surface})
    >>> dry, wet = smgrid.single_channel(cells).values
    >>> bool(0 < dry < wet < 0.5)  # wet soil emits less
    True
    """
    given = _opened(dataset)
    cube = normalised(given)
    check_inputs(cube, "The single-channel algorithm")
    inputs = [cube[name] for name in LIMITS]
    moisture = map_kernel(retrieved, inputs, {"moisture": (np.float32,)}, core=())["moisture"]
    moisture = moisture.assign_coords({name: cube[name].variable for name in moisture.coords})
    moisture = moisture.assign_attrs(VARIABLES["soil_moisture"])
    result = as_given(moisture.to_dataset(name="soil_moisture"), given)["soil_moisture"]
    return result.transpose(*dict.fromkeys(dim for name in LIMITS for dim in given[name].dims))


def _opened(given: CubeLike) -> xr.Dataset:
    """A file that is not a cube is read as a granule."""
    if isinstance(given, str | os.PathLike) and not is_store(given):
        cube = cube_or_none(given)
        return read(given) if cube is None else cube
    return as_dataset(given)


def check_inputs(dataset: xr.Dataset, needed_by: str) -> None:
    if missing := [name for name in LIMITS if name not in dataset]:
        raise SmgridError(
            f"{needed_by} needs {', '.join(missing)}, which {source_of(dataset)} lacks. Ingest "
            f"SMAP with {option('retrieval_inputs', True)}."
        )


def retrieved(*inputs: np.ndarray) -> np.ndarray:
    """Soil moisture from NumPy arrays that are in the order of ``LIMITS``."""
    brightness, *surface = arrays = np.broadcast_arrays(*inputs)
    known = np.isfinite(brightness)
    for (name, (low, high)), values in zip(LIMITS.items(), arrays, strict=True):
        if (odd := (values < low) | (values > high)).sum() > 0.5 * np.isfinite(values).sum():
            example, units = values[odd][0], VARIABLES[name]["units"]
            raise SmgridError(f"{name} holds {example:g}, which cannot be in units of {units!r}.")
        known &= ~odd
    found, moisture = np.empty(known.sum()), np.full(known.shape, np.nan, np.float32)
    surfaces = np.column_stack([each[known] for each in surface]).astype(float)
    retrieve(brightness[known].astype(float), surfaces, found)
    moisture[known] = found
    return moisture
