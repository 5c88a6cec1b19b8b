"""``append``: a product of ``gapfill`` or ``profile``, extended with its stored parameters."""

import os

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError, either, option
from smgrid.core.paths import Location, is_remote, locate
from smgrid.cube.build import finish_swaps
from smgrid.cube.normalise import as_given, normalised
from smgrid.cube.schema import recorded, source_of, step_days
from smgrid.cube.write import ALREADY_WRITTEN
from smgrid.ingestion.inputs import CubeLike, as_dataset
from smgrid.methods.gapfill import water_balance
from smgrid.methods.gapfill.gapfill import fill, method_named
from smgrid.methods.gapfill.inputs import check_earlier, check_inputs
from smgrid.methods.gapfill.product import FLAGS
from smgrid.methods.profile import profile


def append(product: CubeLike, cube: CubeLike) -> xr.Dataset:
    """Extend a gap-filled product or a profile over a cube that has grown, with no new fit.

    It uses the product's own method, options and parameters. The result is lazy if the cube is a
    store or is lazy, and it may be written over the product. If such a write was interrupted
    while it moved the finished store into place, ``append`` first completes that move.

    Parameters
    ----------
    product
        What ``gapfill`` or ``profile`` gave, or the path of its store.
    cube
        The whole cube that the product was made from, with the new times: a Dataset, a path or
        a table.

    Returns
    -------
    xarray.Dataset
        The product on all the times of the cube. See docs/gap-filling.md for which earlier
        values can change.

    Raises
    ------
    SmgridError
        If the cube has other pixels or another step, or lacks some of the product's times.

    Examples
    --------
    >>> cube = smgrid.sample()
    >>> smgrid.write(smgrid.gapfill(cube.isel(time=slice(300)), "linear"), "product.zarr")
    >>> smgrid.write(smgrid.append("product.zarr", cube), "product.zarr", overwrite=True)
    >>> smgrid.open_cube("product.zarr").sizes["time"]
    400
    """
    just_finished = isinstance(product, str | os.PathLike) and _finish_last_write(product)
    stored, given = as_dataset(product), as_dataset(cube)
    product, cube = normalised(stored), normalised(given)
    if not (record := recorded(product, "gapfill")) or "time" not in product.dims:
        source = source_of(product)
        raise SmgridError(f"{source} is not a gap-filled product, so it cannot be extended.")
    method = record["method"]
    if method == profile.METHOD:
        cube = profile.surface_of(cube)
    else:
        check_inputs(cube, method, method_named(method).uses_rain)
    check_earlier(product, cube["soil_moisture"], ())
    _check_times(product, cube)
    if just_finished and _was_made_from(product, cube):
        stored.encoding[ALREADY_WRITTEN] = True
        return stored

    if method == profile.METHOD:
        return as_given(profile.run(cube, product), given)
    chosen = method_named(method)
    options = {name: record[name] for name in chosen.options if name in record}
    # The parameters are read now, because their store may be about to be replaced.
    maps = product.drop_dims("time").compute() if chosen.has_parameters else None
    if maps is not None and method in water_balance.FLOWS:
        return as_given(_with_stored_phi(cube, method, maps, options), given)
    return as_given(fill(cube, method, maps, **options), given)


def _finish_last_write(store: Location) -> bool:
    """Complete an interrupted swap of the store. False if there was none."""
    finished = finish_swaps(store)
    if not is_remote(store) and not os.path.exists(locate(store)[1]):
        how = either(f"without {option('append', True)}", "with smgrid.gapfill()")
        raise SmgridError(f"{store} does not exist. Make it first, {how}.")
    return finished


def _was_made_from(product: xr.Dataset, cube: xr.Dataset) -> bool:
    """Whether the product has the cube's times, and comes from the same granules."""
    same_inputs = recorded(product, "ingest") == recorded(cube, "ingest")
    return same_inputs and product["time"].equals(cube["time"])


def _check_times(product: xr.Dataset, cube: xr.Dataset) -> None:
    times = product["time"].values
    if (lost := times[~np.isin(times, cube["time"].values)]).size:
        first = np.datetime_as_string(lost[0], "m").replace("T", " ")
        raise SmgridError(
            f"{source_of(cube)} lacks {lost.size:,} of the times of {source_of(product)}, such as "
            f"{first}. Give the whole cube that it was made from, with the new times."
        )
    if step_days(product) != step_days(cube):
        raise SmgridError(
            f"{source_of(cube)} has another step than {source_of(product)}: "
            f"{24 * step_days(cube):g} h, not {24 * step_days(product):g}. Make the product again."
        )


def _with_stored_phi(
    cube: xr.Dataset, method: str, maps: xr.Dataset, options: dict[str, float]
) -> xr.Dataset:
    """Run the water balance with the stored Φ, its upper limit of soil moisture.

    A new highest retrieval would raise Φ, and so change every earlier storm. The run therefore
    sees such a retrieval as Φ, while the product keeps its true value.
    """
    moisture, phi = cube["soil_moisture"].variable, maps["phi"].variable
    if "porosity" in cube:
        phi = phi.where(~(cube["porosity"].variable > phi), cube["porosity"].variable)
    above = (moisture > phi) & (moisture <= 1)  # a value above 1 stays, and is refused
    capped = cube.assign(soil_moisture=moisture.copy(data=moisture.where(~above, phi).data))
    capped.encoding = cube.encoding
    product = fill(capped, method, maps, **options)
    filled, flag = product["soil_moisture"].variable, product["flag"].variable
    kept = above & ((flag & FLAGS["observed"]) > 0)
    return product.assign(
        soil_moisture=filled.copy(data=filled.where(~kept, moisture.astype(filled.dtype)).data),
        flag=flag.copy(data=flag.where(~kept, flag | np.uint8(FLAGS["saturated"])).data),
    )
