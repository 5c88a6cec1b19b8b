"""``crossvalidate``: hide retrievals, fill without them, and score the fill on them."""

import math
from collections.abc import Iterable
from dataclasses import asdict
from statistics import NormalDist

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.core.options import check_choice, check_number
from smgrid.cube.blocks import by_pixel, compute_maps, in_blocks, map_kernel
from smgrid.cube.schema import check_range, provenance, source_of, step_days
from smgrid.ingestion.inputs import takes_cube
from smgrid.methods.gapfill.gapfill import fill, method_named
from smgrid.methods.gapfill.inputs import Options, check_inputs
from smgrid.methods.gapfill.product import Status
from smgrid.stats.metrics import metrics

_PATTERNS = ("random", "blocks")
_HALF_WIDTH = NormalDist().inv_cdf(0.95)  # of the 90% interval, in standard deviations
_COVERAGE = {"long_name": "share of scored retrievals inside the 90% interval", "units": "1"}


@takes_cube
def crossvalidate(
    cube: xr.Dataset,
    methods: str | Iterable[str] | None,
    pattern: str = "random",
    *,
    seed: int = 0,
    fraction: float = 0.2,
    block_days: float = 10.0,
    compute: bool = False,
    **options: float,
) -> xr.Dataset:
    """Score gap-filling methods on retrievals that they have not seen.

    Lazy on Dask input and eager on NumPy input, with the same numbers for any chunks. See
    docs/cross-validation.md.

    Parameters
    ----------
    cube
        A Dataset, a path or a table, as for ``gapfill``.
    methods
        One or more names that ``gapfill`` knows, such as ``["linear", "pqf", "smoother"]``.
        None means ``linear`` and ``dct``, and also ``pqf`` and ``smoother`` if the cube has rain.
    pattern
        ``random`` hides single retrievals, and ``blocks`` whole spans. A grid loses the same
        slots everywhere.
    seed
        Decides what is hidden.
    fraction
        The share of the retrievals, or of the spans, to hide.
    block_days
        The length of a span, in days.
    compute
        Compute the scores now, a block of pixels at a time, and return them in memory.
    **options
        Thresholds for ``gapfill``.

    Returns
    -------
    xarray.Dataset
        By ``method`` and pixel: the indicators of ``metrics`` (errors in m3 m-3), the fill's
        ``status``, and ``coverage``, which is the share of retrievals inside the 90% interval.
        All methods that fill a pixel are scored on the same retrievals. A method that cannot fill
        it has an ``n`` of 0 there. Select a method with ``sel({"method": name})``, because ``sel``
        has a keyword of that name.

    Raises
    ------
    SmgridError
        As ``gapfill`` does, and if the record is too short to hide ``fraction`` of it.

    Examples
    --------
    >>> scores = smgrid.crossvalidate(smgrid.sample(), ["linear", "pqf"])
    >>> scores["rmse"].dims
    ('method', 'y', 'x')
    >>> scores["rmse"].sel({"method": "linear"}).shape
    (6, 10)
    """
    if methods is None:
        methods = ["linear", "dct", *(["pqf", "smoother"] if "precipitation" in cube else [])]
    names, settings = _names(methods), Options.parse(options)
    for name in names:
        check_inputs(cube, name, method_named(name).uses_rain)
    cube = in_blocks(cube) if compute else cube
    hidden = hide(cube, pattern, seed=seed, fraction=fraction, block_days=block_days).variable
    moisture = cube["soil_moisture"]
    if hidden.chunks:
        moisture = moisture.chunk(hidden.chunksizes)
    rest = cube.assign(soil_moisture=moisture.copy(data=moisture.variable.where(~hidden).data))
    rest.encoding = cube.encoding
    products = [fill(rest, name, **options) for name in names]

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
    if compute:
        scores = compute_maps(scores, tuple(map(str, scores["n"].dims[1:])), "Cross-validating")
    return scores.assign_attrs(provenance(crossvalidate=record))


def _names(methods: str | Iterable[str]) -> list[str]:
    names = [methods] if isinstance(methods, str) or not np.iterable(methods) else list(methods)
    if not names:
        raise SmgridError("No method is named. Give one or more, such as linear and pqf.")
    for name in names:
        method_named(name)
    return list(dict.fromkeys(map(str, names)))


def hide(
    cube: xr.Dataset, pattern: str, *, seed: int, fraction: float, block_days: float
) -> xr.DataArray:
    """True at the retrievals to hide.

    Each point has its own random draw, seeded by its position in the cube. A grid loses the same
    slots everywhere, because ``dct`` would otherwise see the same overpass in the next cell.
    """
    check_choice("pattern", pattern, _PATTERNS)
    check_number("seed", seed, whole=True, least=0)
    check_number("fraction", fraction, above=0, below=1)
    check_number("block_days", block_days, above=0, most=100_000)
    moisture, step = cube["soil_moisture"], step_days(cube)
    length = max(1, round(block_days / step)) if pattern == "blocks" else 1
    if fraction * math.ceil(moisture.sizes["time"] / length) < 1:
        needed = math.ceil(1 / fraction) * length * step
        raise SmgridError(
            f"{source_of(cube)} covers {moisture.sizes['time'] * step:g} days, too few to hide "
            f"{fraction:.0%} with the pattern {pattern}. Give it {needed:g} days or more."
        )
    dims = [dim for dim in moisture.dims if dim != "time"]
    positions = xr.DataArray(0)
    if len(dims) == 1:
        positions = xr.DataArray(np.arange(moisture.sizes[dims[0]]), dims=dims)
    results = map_kernel(
        _hide_block,
        by_pixel(moisture, positions),
        {"hidden": (bool, "time")},
        on_grid=len(dims) > 1,
        length=length,
        seed=int(seed),
        fraction=fraction,
        source=source_of(cube),
    )
    return results["hidden"].transpose(*moisture.dims)


def _hide_block(
    moisture: np.ndarray,
    positions: np.ndarray,
    *,
    on_grid: bool,
    length: int,
    seed: int,
    fraction: float,
    source: str,
) -> np.ndarray:
    check_range("soil_moisture", moisture, source)  # no fit will see the hidden values
    hidden = ~np.isnan(moisture)
    spans = np.arange(moisture.shape[-1]) // length

    def draw(candidates: np.ndarray, position: int) -> np.ndarray:
        order = np.random.default_rng([seed, position]).permutation(np.unique(candidates))
        return np.isin(spans, order[: round(fraction * order.size)])

    if on_grid:
        return hidden & draw(spans, 0)
    for pixel in np.ndindex(positions.shape):
        hidden[pixel] &= draw(spans[hidden[pixel]], int(positions[pixel]))
    return hidden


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
