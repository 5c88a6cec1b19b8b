"""``gapfill``: choose a method, check its input and label its result; extend a product."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.core.options import check_choice
from smgrid.cube.schema import RAIN_IN_FILL, product_of, recorded, source_of, step_days
from smgrid.ingestion.inputs import takes_cube
from smgrid.methods.gapfill import baselines, smoother, water_balance
from smgrid.methods.gapfill.inputs import FLOWS, Flow, Options, check_earlier, check_inputs
from smgrid.methods.gapfill.product import ATTRIBUTES, FLAGS


class Method(NamedTuple):
    """``fill`` takes the cube, any earlier product and the options, and gives the variables."""

    fill: Callable[[xr.Dataset, xr.Dataset | None, Options], dict[str, xr.DataArray]]
    uses_rain: bool
    thresholds: tuple[str, ...]  # the options that it uses, which its products record
    attributes: Mapping[str, dict[str, Any]] = {}  # of variables that ``ATTRIBUTES`` lacks


def _balance(flow: Flow) -> Method:
    fit = ("min_run", "max_gap_days", "max_rain", "min_limbs", "min_delta_z", "max_delta_z")
    curve = ("lowess_span", "lowess_passes") if flow.lowess else ()
    fill = partial(water_balance.balance, flow=flow)
    return Method(fill, True, (*fit, *curve, "floor", "long_gap_days"))


METHODS = {
    **{name: _balance(flow) for name, flow in FLOWS.items()},
    "smoother": Method(smoother.smooth, True, ("floor", "long_gap_days"), smoother.ATTRIBUTES),
    "linear": Method(baselines.linear, False, ("long_gap_days",)),
    "dct": Method(
        baselines.dct, False, ("long_gap_days", "dct_smoothing", "dct_tile", "dct_margin")
    ),
}


@takes_cube
def gapfill(
    cube: xr.Dataset,
    method: str = "pqf",
    parameters: xr.Dataset | None = None,
    **options: float,
) -> xr.Dataset:
    """Fill the gaps between retrievals; by default with the water balance of Zhang et al. (2023).

    Lazy on Dask input and eager on NumPy input, with the same numbers. See docs/gap-filling.md.

    Parameters
    ----------
    cube
        ``soil_moisture`` (m3 m-3) on an even ``time``, and but for ``linear`` and ``dct``
        ``precipitation`` (mm over the step that ends at each stamp). ``porosity`` (m3 m-3) and
        ``air_temperature`` (K) are used if present.
    method
        ``pqf`` keeps every retrieval. ``pqd`` and ``pld`` keep those in dry-downs, and ``pqo``
        and ``plo`` only the first. The loss function is a quantile line (q) or LOWESS (l).
        ``smoother`` also looks ahead, and gives an uncertainty. ``linear`` and ``dct``
        interpolate.
    parameters
        An earlier product for the same pixels, whose parameters replace the fit.
    **options
        The thresholds below. A method ignores those of other methods.

    Other Parameters
    ----------------
    min_run : int, default 3
        The fewest retrievals in a dry-down.
    max_gap_days, max_rain : float, default 7 and 0.1
        The most days, and mm of rain, between two retrievals of a dry-down.
    min_limbs : int, default 10
        The fewest pairs of retrievals in dry-downs that the water balance is fitted on.
    floor : float, default 0.02
        The lowest soil moisture of the water balance and the smoother, in m3 m-3.
    min_delta_z, max_delta_z : float, default 20 and 1000
        The bounds of the water balance's depth, in mm.
    lowess_span : float, default 0.65
        The share of the limbs in each local line.
    lowess_passes : int, default 3
        How often LOWESS is repeated with less weight on outliers.
    long_gap_days : float, default 7
        A value that comes later than this after a retrieval is flagged ``long_gap``.
    dct_smoothing : float, default 1e-6
        The weight of roughness in ``dct``.
    dct_tile, dct_margin : int, default 32 and 8
        The side of the tiles that ``dct`` solves on a grid, and their overlap, in cells.

    Returns
    -------
    xarray.Dataset
        ``soil_moisture`` (m3 m-3) and ``flag`` for each value, and ``status`` for each pixel. One
        that cannot be fitted keeps its retrievals. The water balance adds ``loss`` (mm day-1),
        and the smoother ``soil_moisture_smoothed`` and ``soil_moisture_uncertainty`` (m3 m-3).
        Both add their parameters and ``rmse`` (m3 m-3).

    Raises
    ------
    SmgridError
        For an unsuitable input or option; and, once they are computed, for values that cannot be
        in their units.
    """
    chosen, settings = method_named(method), Options.parse(options)
    check_inputs(cube, method, chosen.uses_rain)
    results = chosen.fill(cube, parameters, settings)
    dims = cube["soil_moisture"].dims
    results = {
        name: values.transpose(*dims) if "time" in values.dims else values
        for name, values in results.items()
    }
    record = {
        "method": method,
        "cube": source_of(cube),
        "fitted": parameters is None,
        "uses_rain": chosen.uses_rain,
        **{name: getattr(settings, name) for name in chosen.thresholds},
    }
    product = product_of(cube, results, {**ATTRIBUTES, **chosen.attributes}, gapfill=record)
    mark = method if chosen.uses_rain else cube["soil_moisture"].attrs.get(RAIN_IN_FILL)
    for name in ("soil_moisture", "soil_moisture_smoothed"):
        if mark and name in product:
            product[name].attrs[RAIN_IN_FILL] = mark
    return product


def method_named(name: str) -> Method:
    check_choice("method", name, METHODS)
    return METHODS[name]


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
