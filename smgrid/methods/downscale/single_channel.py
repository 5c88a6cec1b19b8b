"""``single_channel``: soil moisture from brightness temperature."""

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.core.options import shown
from smgrid.core.variables import VARIABLES
from smgrid.cube.schema import source_of
from smgrid.parallel.mapping import map_kernel
from smgrid_kernels.emission import retrieve

# In the kernels' order, with the limits of what can be true in our units.
LIMITS = {
    "brightness_temperature": (50, 400),
    "surface_temperature": (150, 400),
    "vegetation_opacity": (0, 20),
    "albedo": (0, 1),
    "roughness": (0, 20),
    "clay_fraction": (0, 1),
    "incidence_angle": (2, 80),
}


def single_channel(dataset: xr.Dataset) -> xr.DataArray:
    """Retrieve soil moisture by SMAP's single-channel V algorithm.

    Lazy on Dask input. See docs/downscaling.md.

    Parameters
    ----------
    dataset
        What ``read`` gives for SMAP L2 or L3: ``brightness_temperature`` and
        ``surface_temperature`` (K), ``vegetation_opacity`` along the slant path, ``albedo``,
        ``roughness``, ``clay_fraction`` (0 to 1) and ``incidence_angle`` (degrees).

    Returns
    -------
    xarray.DataArray
        Soil moisture in m3 m-3, not cut off at the porosity. NaN where an input is missing or
        impossible, or no value from 0 to 1 fits.

    Raises
    ------
    SmgridError
        If an input is absent, or most of its values cannot be in its units.
    """
    check_inputs(dataset, "The single-channel algorithm")
    inputs = [dataset[name] for name in LIMITS]
    moisture = map_kernel(retrieved, inputs, {"moisture": (np.float32,)}, core=())["moisture"]
    moisture = moisture.assign_coords({name: dataset[name].variable for name in moisture.coords})
    return moisture.rename("soil_moisture").assign_attrs(VARIABLES["soil_moisture"])


def check_inputs(dataset: xr.Dataset, user: str) -> None:
    if not isinstance(dataset, xr.Dataset):
        raise SmgridError(
            f"{user} takes an xarray.Dataset, as read gives for a SMAP file, not {shown(dataset)}."
        )
    if missing := [name for name in LIMITS if name not in dataset]:
        raise SmgridError(
            f"{user} needs {', '.join(missing)}, which {source_of(dataset)} lacks. Ingest SMAP "
            "with --retrieval-inputs."
        )


def retrieved(*inputs: np.ndarray) -> np.ndarray:
    """From NumPy arrays in the order of ``LIMITS``."""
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
