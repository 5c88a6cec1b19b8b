"""``gapfill``, and the table of gap-filling methods."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import xarray as xr

from smgrid.core.errors import SmgridError, warn
from smgrid.core.options import check_choice
from smgrid.cube.schema import RAIN_IN_FILL, product_of, source_of
from smgrid.ingestion.inputs import CubeLike, as_cube, takes_cube
from smgrid.methods.gapfill import baselines, smoother, water_balance
from smgrid.methods.gapfill.inputs import Options, check_inputs
from smgrid.methods.gapfill.product import ATTRIBUTES, fill_warning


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
