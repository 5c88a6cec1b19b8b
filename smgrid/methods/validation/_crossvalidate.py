"""``crossvalidate``: hide retrievals, fill without them, and score the fill on them."""

from collections.abc import Iterable
from dataclasses import asdict
from statistics import NormalDist

import numpy as np
import xarray as xr

from smgrid.core._errors import SmgridError
from smgrid.cube._schema import provenance, source_of
from smgrid.methods.gapfill._gapfill import gapfill, method_named
from smgrid.methods.gapfill._inputs import check_inputs
from smgrid.methods.gapfill._options import Options
from smgrid.methods.gapfill._status import Status
from smgrid.methods.validation._hide import hide
from smgrid.stats._metrics import metrics

_HALF_WIDTH = NormalDist().inv_cdf(0.95)  # of the 90% interval, in standard deviations
_COVERAGE = {"long_name": "share of scored retrievals inside the 90% interval", "units": "1"}


def crossvalidate(
    cube: xr.Dataset,
    methods: str | Iterable[str],
    pattern: str = "random",
    *,
    seed: int = 0,
    fraction: float = 0.2,
    block_days: float = 10.0,
    **options: float,
) -> xr.Dataset:
    """Score gap-filling methods on retrievals that they have not seen.

    Lazy on Dask input and eager on NumPy input, with the same numbers for any chunks. See
    docs/cross-validation.md.

    Parameters
    ----------
    cube
        As for ``gapfill``.
    methods
        One or more names that ``gapfill`` knows, such as ``["linear", "pqf", "smoother"]``.
    pattern
        ``random`` hides single retrievals, and ``blocks`` whole spans. A grid loses the same
        slots everywhere.
    seed
        Decides what is hidden.
    fraction
        The share of the retrievals, or of the spans, to hide.
    block_days
        The length of a span, in days.
    **options
        Thresholds for ``gapfill``.

    Returns
    -------
    xarray.Dataset
        By ``method`` and pixel: the indicators of ``metrics`` (errors in m3 m-3), the fill's
        ``status``, and ``coverage``, the share inside the 90% interval of a method that has one.
        All methods that fill a pixel are scored on the same retrievals; one that does not has an
        ``n`` of 0 there. Select with ``sel({"method": name})``, as ``sel`` has a keyword of that
        name.

    Raises
    ------
    SmgridError
        As ``gapfill`` does, and if the record is too short to hide ``fraction`` of it.
    """
    names, settings = _names(methods), Options.parse(options)
    for name in names:
        check_inputs(cube, name, method_named(name).uses_rain)
    hidden = hide(cube, pattern, seed=seed, fraction=fraction, block_days=block_days).variable
    moisture = cube["soil_moisture"]
    if hidden.chunks:
        moisture = moisture.chunk(hidden.chunksizes)
    rest = cube.assign(soil_moisture=moisture.copy(data=moisture.variable.where(~hidden).data))
    rest.encoding = cube.encoding
    products = [gapfill(rest, name, None, **options) for name in names]

    scored = hidden
    for product in products:
        unfilled = product["status"].variable != Status.FITTED.value
        scored = scored & (product["soil_moisture"].variable.notnull() | unfilled)
    reference = moisture.copy(data=moisture.variable.where(scored).data)
    scores = xr.concat(
        [_scores(product, reference) for product in products],
        xr.DataArray(names, dims="method", name="method"),
        data_vars="all",
        coords="minimal",
        compat="override",
        join="exact",
    )
    record = {"cube": source_of(cube), "pattern": pattern, "seed": int(seed)}
    record |= {"fraction": float(fraction), "block_days": float(block_days), **asdict(settings)}
    return scores.assign_attrs(provenance(crossvalidate=record))


def _names(methods: str | Iterable[str]) -> list[str]:
    names = [methods] if isinstance(methods, str) or not np.iterable(methods) else list(methods)
    if not names:
        raise SmgridError("No method is named. Give one or more, such as linear and pqf.")
    for name in names:
        method_named(name)
    return list(dict.fromkeys(map(str, names)))


def _scores(product: xr.Dataset, reference: xr.DataArray) -> xr.Dataset:
    """A pixel that is not filled has NaN at every hidden retrieval, and so no pairs."""
    scores = metrics(product["soil_moisture"], reference)
    pairs = scores["n"].variable
    coverage = xr.full_like(pairs, np.nan, float)
    if "soil_moisture_uncertainty" in product:
        error = abs(product["soil_moisture"].variable - reference.variable)
        inside = error <= _HALF_WIDTH * product["soil_moisture_uncertainty"].variable
        coverage = inside.sum("time") / pairs.where(pairs > 0)
    status = product["status"].variable
    return scores.assign(
        coverage=(coverage.dims, coverage.data, _COVERAGE),
        status=(status.dims, status.data, status.attrs),
    )
