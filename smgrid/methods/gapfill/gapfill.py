"""``gapfill`` and ``append``, and the table of gap-filling methods."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError, either, option, warn
from smgrid.core.options import check_choice
from smgrid.core.paths import Location, is_remote, locate
from smgrid.cube.build import finish_swaps
from smgrid.cube.normalise import as_given, normalised
from smgrid.cube.schema import RAIN_IN_FILL, product_of, recorded, source_of, step_days
from smgrid.cube.write import ALREADY_WRITTEN
from smgrid.ingestion.inputs import CubeLike, as_cube, as_dataset, takes_cube
from smgrid.methods.gapfill import baselines, smoother, water_balance
from smgrid.methods.gapfill.inputs import Options, check_earlier, check_inputs
from smgrid.methods.gapfill.product import ATTRIBUTES, FLAGS, fill_warning


class Method(NamedTuple):
    """A gap-filling method. To add one, write its ``fill`` and give it a line in ``METHODS``.

    ``fill`` takes the cube, an earlier product or None, and the options. It returns
    ``soil_moisture``, ``flag``, ``status`` and any variables of its own, by name.
    """

    fill: Callable[[xr.Dataset, xr.Dataset | None, Options], dict[str, xr.DataArray]]
    options: tuple[str, ...] = ()  # the options that it uses, which its products record
    attributes: Mapping[str, dict[str, Any]] = {}  # of its own variables
    uses_rain: bool = False
    has_parameters: bool = False  # whether it fits maps, which a later run can use again


def _balance(flow: water_balance.Flow) -> Method:
    fit = ("min_run", "max_gap_days", "max_rain", "min_limbs", "min_delta_z", "max_delta_z")
    curve = ("lowess_span", "lowess_passes") if flow.lowess else ()
    fill, options = (
        partial(water_balance.balance, flow=flow),
        (*fit, *curve, "floor", "long_gap_days"),
    )
    return Method(fill, options, uses_rain=True, has_parameters=True)


METHODS = {
    **{name: _balance(flow) for name, flow in water_balance.FLOWS.items()},
    "smoother": Method(
        smoother.smooth,
        ("floor", "long_gap_days"),
        smoother.ATTRIBUTES,
        uses_rain=True,
        has_parameters=True,
    ),
    "linear": Method(baselines.linear, ("long_gap_days",)),
    "dct": Method(baselines.dct, ("long_gap_days", "dct_smoothing", "dct_tile", "dct_margin")),
}


def method_named(name: str) -> Method:
    check_choice("method", name, METHODS)
    return METHODS[name]


@takes_cube
def gapfill(
    cube: xr.Dataset,
    method: str = "pqf",
    parameters: CubeLike | None = None,
    **options: float,
) -> xr.Dataset:
    """Fill the gaps between retrievals; by default with the water balance of Zhang et al. (2023).

    Lazy on Dask input and eager on NumPy input, with the same numbers. See docs/gap-filling.md.

    Parameters
    ----------
    cube
        A Dataset, a path or a table, with ``soil_moisture`` (m3 m-3) at evenly spaced times. All
        methods except ``linear`` and ``dct`` also need ``precipitation`` (mm over the step that
        ends at each time stamp). ``porosity`` (m3 m-3) and ``air_temperature`` (K) are used if
        present.
    method
        ``pqf`` keeps every retrieval. ``pqd`` and ``pld`` keep those in dry-downs, and ``pqo``
        and ``plo`` only the first. The loss function is a quantile line (q) or LOWESS (l).
        ``smoother`` also looks ahead, gives an uncertainty, and is the method for probes.
        ``linear`` and ``dct`` interpolate.
    parameters
        An earlier product for the same pixels, or its path. Its parameters replace the fit.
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
        ``soil_moisture`` (m3 m-3) and ``flag`` for each value, and ``status`` for each pixel. A
        pixel that cannot be fitted keeps its retrievals. The water balance adds ``loss`` (mm
        day-1), and the smoother ``soil_moisture_smoothed`` and ``soil_moisture_uncertainty``
        (m3 m-3). Both add their parameters and ``rmse`` (m3 m-3).

    Raises
    ------
    SmgridError
        For an unsuitable input or option; and, once they are computed, for values that cannot be
        in their units.

    Warns
    -----
    UserWarning
        If the result is in memory and no pixel could be fitted, or the water balance was given
        the record of a probe.

    Examples
    --------
    >>> cube = smgrid.sample()
    >>> product = smgrid.gapfill(cube, "linear")
    >>> bool(product["soil_moisture"].count() > 3 * cube["soil_moisture"].count())
    True
    >>> product["status"].dims
    ('y', 'x')
    """
    product = fill(cube, method, None if parameters is None else as_cube(parameters), **options)
    if not product["status"].chunks and (warning := fill_warning(product)):
        warn(warning)
    return product


def fill(
    cube: xr.Dataset, method: str, parameters: xr.Dataset | None = None, /, **options: float
) -> xr.Dataset:
    """The work of ``gapfill``, for a cube that is already normalised. It gives no warning."""
    chosen, settings = method_named(method), Options.parse(options)
    check_inputs(cube, method, chosen.uses_rain)
    if parameters is not None and not chosen.has_parameters:
        raise SmgridError(f"{method} fits nothing, so it takes no parameters. Leave them out.")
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
        **{name: getattr(settings, name) for name in chosen.options},
    }
    product = product_of(cube, results, {**ATTRIBUTES, **chosen.attributes}, gapfill=record)
    mark = method if chosen.uses_rain else cube["soil_moisture"].attrs.get(RAIN_IN_FILL)
    for name in ("soil_moisture", "soil_moisture_smoothed"):
        if mark and name in product:
            product[name].attrs[RAIN_IN_FILL] = mark
    return product


def append(product: CubeLike, cube: CubeLike) -> xr.Dataset:
    """Extend a gap-filled product over a cube that has grown, with no new fit.

    It uses the product's own method, options and parameters. The result is lazy if the cube is a
    store or is lazy, and it may be written over the product. If such a write was interrupted
    while it moved the finished store into place, ``append`` first completes that move.

    Parameters
    ----------
    product
        What ``gapfill`` gave, or the path of its store.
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
    method, chosen = record["method"], method_named(record["method"])
    check_inputs(cube, method, chosen.uses_rain)
    check_earlier(product, cube["soil_moisture"], ())
    _check_times(product, cube)
    if just_finished and _was_made_from(product, cube):
        stored.encoding[ALREADY_WRITTEN] = True
        return stored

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
