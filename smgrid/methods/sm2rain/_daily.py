"""``daily``: a satellite's passes as one daily series, filled without rain."""

import numpy as np
import xarray as xr

from smgrid.core._errors import SmgridError
from smgrid.core._options import check_choice
from smgrid.cube._schema import provenance, recorded, source_of, step_days
from smgrid.methods.gapfill._attributes import ATTRIBUTES, FLAGS
from smgrid.methods.gapfill._gapfill import gapfill
from smgrid.methods.sm2rain._inputs import moisture_of

_MINOR_PASS = 0.1  # of the other's retrievals: fewer are strays


def daily(cube: xr.Dataset, method: str = "dct") -> xr.Dataset:
    """Fill the morning and the evening series to daily steps, each alone, and average them.

    A day ends at the evening slot, or at the only one that has retrievals. Lazy on Dask input,
    but for a count of retrievals.

    Parameters
    ----------
    cube
        ``soil_moisture`` (m3 m-3) or ``degree_of_saturation`` (%), not yet filled, in steps of 12
        or 24 hours. Its ``lon`` tells which slot is the evening's.
    method
        ``dct``, as Do et al. (2024), or ``linear``. Neither uses rain.

    Returns
    -------
    xarray.Dataset
        That variable by day, and ``flag``: ``observed`` if either pass was, or else ``filled``.
        If the cube has them, the day's ``precipitation`` (mm) and mean ``air_temperature`` (K).

    Raises
    ------
    SmgridError
        If the cube is already filled, has another step, or is under three days long.
    """
    check_choice("daily fill", method, ("dct", "linear"))  # those that use no rain
    moisture, days = moisture_of(cube, allow_circular=True), step_days(cube)
    if recorded(cube, "gapfill"):
        raise SmgridError(f"{source_of(cube)} is already filled. Use it as it is, or its cube.")
    if days not in (0.5, 1) or cube.sizes["time"] < 3 / days:
        raise SmgridError(
            f"{source_of(cube)} has {cube.sizes['time']:,} steps of {24 * days:g} h, but the daily "
            "fill needs steps of 12 or 24 h for 3 days or more."
        )
    if relative := moisture.name == "degree_of_saturation":  # gapfill takes values from 0 to 1
        moisture = (moisture / 100).assign_attrs(units="1")
    per_day = round(1 / days)
    last, lags = _passes(cube, moisture) if per_day == 2 else (0, [0])

    def earlier(series: xr.DataArray, lag: int) -> xr.DataArray:
        return series.shift(time=lag).isel(time=slice(last, None, per_day))

    alone = (earlier(moisture, lag).to_dataset(name="soil_moisture") for lag in lags)
    fills = [gapfill(one, method) for one in alone]
    both = xr.Variable.concat([fill["soil_moisture"].variable for fill in fills], "pass")
    known = both.count("pass")
    # A pass that lacks a day's value would make a step; one that lacks all is just absent.
    mean = (both.sum("pass") / known.where(known == known.max("time").clip(1))).astype(np.float32)
    flags = [fill["flag"].variable & FLAGS["observed"] for fill in fills]
    flag = xr.where(flags[0] | flags[-1], FLAGS["observed"], FLAGS["filled"]) * mean.notnull()

    result = fills[0][["soil_moisture"]].copy(data={"soil_moisture": mean.data})
    if relative:
        percent = (mean.dims, 100 * mean.data, cube["degree_of_saturation"].attrs)
        result = result.assign(degree_of_saturation=percent).drop_vars("soil_moisture")
    result["flag"] = (flag.dims, flag.data.astype(np.uint8), ATTRIBUTES["flag"])
    for name, weight in (("precipitation", 1), ("air_temperature", 1 / per_day)):
        if name in cube:
            parts = [earlier(cube[name], lag).variable for lag in range(per_day)]
            total = sum(parts[1:], parts[0]) * np.float32(weight)
            result[name] = (total.dims, total.data, cube[name].attrs)
    fill = recorded(fills[0], "gapfill") | {"cube": source_of(cube)}
    result.attrs, result.encoding = cube.attrs | provenance(gapfill=fill), dict(cube.encoding)
    return result


def _passes(cube: xr.Dataset, moisture: xr.DataArray) -> tuple[int, list[int]]:
    """The first slot that ends a day, and how many slots before a day's end each pass is."""
    counts = moisture.variable.count([d for d in moisture.dims if d != "time"]).values
    even, odd = counts[::2].sum(), counts[1::2].sum()
    if min(even, odd) <= _MINOR_PASS * max(even, odd):
        return int(odd > even), [0]
    east = float(np.nan_to_num(cube["lon"].compute().median())) if "lon" in cube.variables else 0.0
    local = (cube["time"].dt.hour.values[0] + east / 15) % 24
    return int(local < 12), [0, 1]
