"""``crossvalidate``: hide retrievals, fill without them, and score the fill on them."""

import math
from collections.abc import Iterable
from dataclasses import asdict
from statistics import NormalDist
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.core.options import check_choice, check_number
from smgrid.cube.blocks import by_pixel, compute_maps, in_blocks, map_kernel
from smgrid.cube.schema import check_range, provenance, source_of, step_days
from smgrid.ingestion.inputs import takes_cube
from smgrid.methods.gapfill.baselines import grid_dims
from smgrid.methods.gapfill.gapfill import fill, method_named
from smgrid.methods.gapfill.inputs import Options, check_inputs
from smgrid.methods.gapfill.product import Status
from smgrid.methods.validation.pixel_sample import Sample
from smgrid.stats.metrics import metrics

_Series = TypeVar("_Series", xr.Dataset, xr.DataArray)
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
    pixels: int | None = None,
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
    pixels
        Score only a sample of this many pixels with retrievals, drawn by ``seed``. The result is
        then in memory and on ``location``, and has each method's ``median_rmse``,
        ``median_pearson``, ``median_ratio`` and ``pooled_coverage``, each with its ``_error``.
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
    if pixels is not None:
        check_number("pixels", pixels, whole=True, least=2)
    cube = in_blocks(cube) if compute else cube
    choices: dict = {"seed": seed, "fraction": fraction, "block_days": block_days}
    hidden, moisture = hide(cube, pattern, **choices).variable, cube["soil_moisture"]
    if hidden.chunks:
        moisture = moisture.chunk(hidden.chunksizes)
    rest = cube.assign(soil_moisture=moisture.copy(data=moisture.variable.where(~hidden).data))
    rest.encoding = cube.encoding
    slots: slice | np.ndarray = slice(None)
    if moisture.ndim > 2:  # on a grid, the other slots have nothing to score
        slots = np.flatnonzero(_draw(_spans(cube, pattern, block_days), seed, 0, fraction))
    reference = moisture.copy(data=moisture.variable.where(hidden).data)
    if pixels is None:
        products = [fill(rest, name, **options) for name in names]
    else:
        sample = Sample.of(moisture, pixels, seed, "dct" in names and bool(grid_dims(cube)))
        products, reference = sample.fills(rest, reference, names, options)

    products, reference = [_at(each, slots) for each in products], _at(reference, slots)
    scored = reference.variable
    for product in products:
        unfilled = product["status"].variable != Status.FITTED.value
        scored = scored.where(product["soil_moisture"].variable.notnull() | unfilled)
    reference = reference.copy(data=scored.data)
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
    if compute and pixels is None:
        scores = compute_maps(scores, tuple(map(str, scores["n"].dims[1:])), "Cross-validating")
    if pixels is not None:
        # The sample is in this process, and sending it would take longer than fitting it here.
        scores = sample.labelled(scores.compute(scheduler="threads"), cube)
        record |= {"pixels": sample.size, "pixels_with_retrievals": sample.population}
    return scores.assign_attrs(provenance(crossvalidate=record))


def _at(series: _Series, slots: slice | np.ndarray) -> _Series:
    """At these slots. Dask's own indexing would cut time into chunks."""
    if isinstance(slots, slice):
        return series
    if isinstance(series, xr.Dataset):
        used = [name for name in ("soil_moisture", "soil_moisture_uncertainty") if name in series]
        return series.drop_dims("time").assign({name: _at(series[name], slots) for name in used})
    taken = map_kernel(
        np.take,
        [series.drop_vars("time")],
        {"taken": (series.dtype, "slot")},
        sizes={"slot": slots.size},
        indices=slots,
        axis=-1,
    )["taken"]
    return taken.rename(slot="time").assign_attrs(series.attrs)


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
    spans = _spans(cube, pattern, block_days)
    if fraction * (spans[-1] + 1) < 1:
        length = max(1, round(block_days / step)) if pattern == "blocks" else 1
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
        spans=spans,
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
    spans: np.ndarray,
    seed: int,
    fraction: float,
    source: str,
) -> np.ndarray:
    check_range("soil_moisture", moisture, source)  # no fit will see the hidden values
    hidden = ~np.isnan(moisture)
    if on_grid:
        return hidden & _draw(spans, seed, 0, fraction)
    for pixel in np.ndindex(positions.shape):
        hidden[pixel] &= _draw(spans, seed, int(positions[pixel]), fraction, hidden[pixel])
    return hidden


def _spans(cube: xr.Dataset, pattern: str, block_days: float) -> np.ndarray:
    """For each slot, the number of the span that it is hidden or kept with."""
    length = max(1, round(block_days / step_days(cube))) if pattern == "blocks" else 1
    return np.arange(cube.sizes["time"]) // length


def _draw(
    spans: np.ndarray, seed: int, position: int, fraction: float, among: Any = slice(None)
) -> np.ndarray:
    """True at the slots of a random share of the spans that have a slot ``among`` these."""
    order = np.random.default_rng([seed, position]).permutation(np.unique(spans[among]))
    return np.isin(spans, order[: round(fraction * order.size)])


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
