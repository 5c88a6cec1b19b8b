"""An earlier product, carried over a cube that has grown."""

import numpy as np
import xarray as xr

from smgrid.core._errors import SmgridError
from smgrid.cube._schema import recorded, source_of, step_days
from smgrid.methods.gapfill._attributes import FLAGS
from smgrid.methods.gapfill._gapfill import gapfill, method_named
from smgrid.methods.gapfill._inputs import check_earlier, check_inputs
from smgrid.methods.gapfill._options import FLOWS


def extended(
    product: xr.Dataset, cube: xr.Dataset, method: str | None, thresholds: dict[str, float]
) -> xr.Dataset:
    """With the product's own method, thresholds and parameters; any that are given must agree."""
    source = source_of(product)
    if not (record := recorded(product, "gapfill")):
        raise SmgridError(f"{source} is not a gap-filled product, so it cannot be extended.")
    own, chosen = record["method"], method_named(record["method"])
    options = {name: record[name] for name in chosen.thresholds if name in record}
    for name, value in {"method": method or own, **thresholds}.items():
        if value != (stored := (options | {"method": own}).get(name)):
            made = f"no {name}" if stored is None else f"{name} {stored}, not {value}"
            raise SmgridError(f"{source} was made with {made}. Leave that out, or make it anew.")
    check_inputs(cube, own, chosen.uses_rain)
    check_earlier(product, cube["soil_moisture"], ())
    _check_times(product, cube)

    # In memory, as the store that holds them is about to be replaced.
    maps = product.drop_dims("time").compute() if chosen.uses_rain else None
    if maps is not None and own in FLOWS:
        return _with_stored_phi(cube, own, maps, options)
    return gapfill(cube, own, maps, **options)


def _check_times(product: xr.Dataset, cube: xr.Dataset) -> None:
    times = product["time"].values
    if (lost := times[~np.isin(times, cube["time"].values)]).size:
        first = np.datetime_as_string(lost[0], "m").replace("T", " ")
        raise SmgridError(
            f"{source_of(cube)} lacks {lost.size:,} of the times of {source_of(product)}, such as "
            f"{first}. Give the whole cube that it was made from, once that has grown."
        )
    if step_days(product) != step_days(cube):
        raise SmgridError(
            f"{source_of(cube)} has another step than {source_of(product)}: "
            f"{24 * step_days(cube):g} h, not {24 * step_days(product):g}. Make the product anew."
        )


def _with_stored_phi(
    cube: xr.Dataset, method: str, maps: xr.Dataset, options: dict[str, float]
) -> xr.Dataset:
    """A new highest retrieval would raise Φ, and so change every earlier storm. The run takes
    such a retrieval as Φ instead, and the product still holds it as it is."""
    moisture, phi = cube["soil_moisture"].variable, maps["phi"].variable
    if "porosity" in cube:
        phi = phi.where(~(cube["porosity"].variable > phi), cube["porosity"].variable)
    above = (moisture > phi) & (moisture <= 1)  # beyond 1 it is left to be refused
    held = cube.assign(soil_moisture=moisture.copy(data=moisture.where(~above, phi).data))
    held.encoding = cube.encoding
    product = gapfill(held, method, maps, **options)
    filled, flag = product["soil_moisture"].variable, product["flag"].variable
    kept = above & ((flag & FLAGS["observed"]) > 0)
    return product.assign(
        soil_moisture=filled.copy(data=filled.where(~kept, moisture.astype(filled.dtype)).data),
        flag=flag.copy(data=flag.where(~kept, flag | np.uint8(FLAGS["saturated"])).data),
    )
