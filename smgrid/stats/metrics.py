"""``metrics``: the indicators of Lu et al. (2023) and two more, with confidence intervals."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError, warn
from smgrid.core.options import check_choice
from smgrid.core.variables import UNIT_SPELLINGS
from smgrid.cube.blocks import map_kernel
from smgrid.cube.normalise import storable
from smgrid_kernels.scores import departures, moments, pack_pairs, rank_scores

# Each one's description and units; None stands for the units of the data.
INDICATORS: dict[str, tuple[str, str | None]] = {
    "n": ("number of pairs", "1"),
    "mad": ("mean absolute difference", None),
    "mbd": ("mean bias, estimate minus reference", None),
    "rmse": ("root-mean-square difference", None),
    "ubrmse": ("unbiased root-mean-square difference", None),
    "u95": ("uncertainty at 95%", None),
    "ts": ("t-statistic of the bias", "1"),
    "pearson": ("Pearson's correlation", "1"),
    "spearman": ("Spearman's rank correlation", "1"),
    "sbf": ("slope of the least-squares line of estimate on reference", "1"),
    "nse": ("Nash-Sutcliffe efficiency", "1"),
    "lce": ("Legates's coefficient of efficiency", "1"),
    "wia": ("Willmott's index of agreement", "1"),
    "ksi": ("Kolmogorov-Smirnov integral", "1"),
    "cpi": ("combined performance index", "1"),
    "nrmse": ("root-mean-square difference over the reference's mean", "1"),
    "pbias": ("bias over the reference's mean", "%"),
}
BOUNDS = tuple(f"{name}_{end}" for name in ("mbd", "ubrmse", "pearson") for end in ("low", "high"))
_TAIL = 0.025  # on each side of a 95% interval
_INDICATOR_DIM = "__indicator__"
_NEED_MEAN = {"lce", "wia"}
_NEED_ORDER = {"spearman", "ksi", "cpi"}
_KS_CRITICAL = 1.63  # times 1 / sqrt(n), at the 99% level
_BATCH_VALUES = 250_000  # so that copies and later passes stay in the cache


def metrics(
    estimate: xr.DataArray,
    reference: xr.DataArray,
    dim: str | Sequence[str] = "time",
    *,
    indicators: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Score ``estimate`` against ``reference``, on the pairs where both are finite.

    Lazy on Dask input and eager on NumPy input, with the same numbers. Sums are float64.
    docs/metrics.md has the definitions.

    Parameters
    ----------
    estimate, reference
        In the same units; if their ``units`` differ, there is a warning. Dimensions that they
        share must have the same labels, in the same order; the others are broadcast. Times may
        be in any zone, and those with no zone are UTC.
    dim
        The dimension to score along, or several to pool.
    indicators
        The names wanted; all by default. Only ``spearman``, ``ksi`` and ``cpi`` need a sort,
        which takes most of the time.

    Returns
    -------
    xarray.Dataset
        ``n``, the number of pairs. In the data's units: ``mad``, ``mbd``, ``rmse``, ``ubrmse``
        and ``u95``. Without units: ``ts``, ``pearson``, ``spearman``, ``sbf``, ``nse``, ``lce``,
        ``wia``, ``ksi`` and ``nrmse``. ``cpi``, the mean of ``ksi`` and ``rmse``; and ``pbias``,
        in percent. Differences are estimate minus reference. What is undefined is NaN.

    Raises
    ------
    SmgridError
        If the arrays lack ``dim`` or do not line up, or an indicator is unknown.

    Examples
    --------
    >>> truth = smgrid.sample()["truth"]
    >>> scores = smgrid.metrics(truth + 0.02, truth, indicators=["mbd", "pearson"])
    >>> round(scores["mbd"].mean().item(), 3), round(scores["pearson"].mean().item(), 3)
    (0.02, 1.0)
    """
    names, dims = _names(indicators), _as_tuple(dim)
    check_pair(estimate, reference, dims)
    units = _units(estimate, reference)

    table = map_kernel(
        score_block,
        _whole_series(estimate, reference, dims),
        {"table": (np.float64, _INDICATOR_DIM)},
        core=dims,
        sizes={_INDICATOR_DIM: len(names)},
        names=names,
        axes=len(dims),
    )["table"]
    scores = {}
    for i, name in enumerate(names):
        text, own_units = INDICATORS[name]
        attrs = {"long_name": text} | ({"units": own_units or units} if own_units or units else {})
        values = table.data[..., i].astype(np.int64 if name == "n" else np.float64)
        scores[name] = (table.dims[:-1], values, attrs)
    coords = _kept_coords(estimate, reference, dims)
    return xr.Dataset(scores, {name: coords[name] for name in coords if name not in scores})


def _as_tuple(names: str | Sequence[str]) -> tuple[str, ...]:
    return (
        tuple(dict.fromkeys(names))
        if np.iterable(names) and not isinstance(names, str)
        else (str(names),)
    )


def _names(indicators: str | Sequence[str] | None) -> tuple[str, ...]:
    names = tuple(INDICATORS) if indicators is None else _as_tuple(indicators)
    if not names:
        raise SmgridError(f"No indicator is named; choose from {', '.join(INDICATORS)}.")
    for name in names:
        check_choice("indicator", name, INDICATORS)
    return names


def check_pair(estimate: xr.DataArray, reference: xr.DataArray, dims: tuple[str, ...]) -> None:
    _check_array(estimate, "estimate", dims)
    _check_array(reference, "reference", dims)
    _check_aligned(_in_utc(estimate), _in_utc(reference))


def _in_utc(array: xr.DataArray) -> xr.DataArray:
    if getattr(array.indexes.get("time"), "tz", None) is None:
        return array
    return array.assign_coords(time=storable(xr.Dataset({"time": array["time"].variable}))["time"])


def _check_array(array: xr.DataArray, role: str, dims: tuple[str, ...]) -> None:
    if not isinstance(array, xr.DataArray):
        raise SmgridError(
            f"The {role} must be an xarray.DataArray (one variable of a Dataset), not "
            f"{type(array).__name__}."
        )
    if array.dtype.kind not in "fiub":
        raise SmgridError(f"The {role} holds {array.dtype}, but must hold real numbers.")
    if not dims or not set(dims) <= set(array.dims):
        raise SmgridError(
            f"Cannot score along {dims}: the {role} has dimensions {array.dims}. Set dim to one "
            "that both arrays have."
        )


def _check_aligned(estimate: xr.DataArray, reference: xr.DataArray) -> None:
    for dim in (dim for dim in estimate.dims if dim in reference.dims):
        sizes = estimate.sizes[dim], reference.sizes[dim]
        labelled = dim in estimate.indexes and dim in reference.indexes
        if sizes[0] != sizes[1] or (
            labelled and not estimate.indexes[dim].equals(reference.indexes[dim])
        ):
            fault = "has other labels" if sizes[0] == sizes[1] else "has {} and {} values"
            raise SmgridError(
                f"The estimate and the reference do not line up: {dim} {fault.format(*sizes)}. "
                "Select the same in both, as xarray.align(estimate, reference) does."
            )
    # Points often have no index, and only lat, lon or a name shows that they were shuffled.
    for name in estimate.coords.keys() & reference.coords.keys():
        ours, theirs = estimate[name].variable, reference[name].variable
        if ours.ndim == 1 and ours.dims == theirs.dims and not ours.equals(theirs):
            first, second = (np.sort(labels.values.astype(str)) for labels in (ours, theirs))
            if np.array_equal(first, second):
                raise SmgridError(
                    f"The estimate and the reference have {name} in different orders. Sort both "
                    f"with sortby({name!r})."
                )


def _units(estimate: xr.DataArray, reference: xr.DataArray) -> str | None:
    given = [str(array.attrs["units"]) for array in (estimate, reference) if "units" in array.attrs]
    spellings = {units.strip().lower() for units in given}
    if len(spellings) > 1 and not any(spellings <= same for same in UNIT_SPELLINGS.values()):
        warn(
            f"The estimate is in {given[0]!r} and the reference in {given[1]!r}, so only the "
            "correlations have a meaning. Convert one of them."
        )
        return None
    return given[0] if given else None


def _whole_series(
    estimate: xr.DataArray, reference: xr.DataArray, dims: tuple[str, ...]
) -> list[xr.DataArray]:
    """The arrays without coordinates. If either is lazy, both get blocks whole along ``dims``."""
    arrays = [xr.DataArray(array.variable) for array in (estimate, reference)]
    blocks: dict = {}
    for array in sorted(arrays, key=lambda array: array.size):  # the larger array's chunks win
        if array.chunks is not None:
            if any(len(array.chunksizes[dim]) > 1 for dim in dims):
                array = array.chunk({dim: -1 if dim in dims else "auto" for dim in array.dims})
            blocks |= array.chunksizes
    if not blocks:
        return arrays
    return [array.chunk({dim: blocks.get(dim, -1) for dim in array.dims}) for array in arrays]


def _kept_coords(estimate: xr.DataArray, reference: xr.DataArray, dims: tuple[str, ...]) -> dict:
    """The coordinates that do not lie along ``dims``; the estimate's where both have one."""
    return {
        name: coordinate.variable
        for array in (reference, estimate)
        for name, coordinate in array.coords.items()
        if not set(coordinate.dims) & set(dims)
        and (coordinate.ndim or name not in (*estimate.dims, *reference.dims))
    }


def score_block(
    estimate: np.ndarray, reference: np.ndarray, *, names: tuple[str, ...], axes: int = 1
) -> np.ndarray:
    """Score along the last ``axes`` axes. The result's last axis holds the ``names``."""
    single = estimate.dtype == reference.dtype == np.float32
    dtype = np.float32 if single else np.float64
    shape = np.broadcast_shapes(estimate.shape, reference.shape)
    estimate, reference = (
        values if values.shape == shape else np.broadcast_to(values, shape)
        for values in (estimate, reference)
    )
    pixels, steps = estimate.shape[:-axes], math.prod(estimate.shape[-axes:])
    count, batch = math.prod(pixels), max(1, _BATCH_VALUES // max(steps, 1))

    sums = np.empty((count, 8))
    divisors, ranked = np.full((2, count, 2), np.nan)
    for first in range(0, count, batch):
        rows = slice(first, min(first + batch, count))
        pair = [_rows(values, pixels, steps, rows, dtype) for values in (estimate, reference)]
        moments(*pair, sums[rows])
        if _NEED_MEAN.intersection(names):
            departures(*pair, sums[rows, 1].copy(), divisors[rows])
        if _NEED_ORDER.intersection(names):
            counts, packed = sums[rows, 0].copy(), np.empty((2, *pair[0].shape), dtype)
            pack_pairs(*pair, packed)
            # NumPy's vectorised sort is several times as fast as numba's.
            rank_scores(packed, packed[..., : int(counts.max())].argsort(), counts, ranked[rows])

    scores = _from_sums(sums, divisors, ranked)
    return np.stack([scores[name] for name in names], axis=-1).reshape(*pixels, len(names))


def _rows(
    values: np.ndarray, pixels: tuple[int, ...], steps: int, rows: slice, dtype: type
) -> np.ndarray:
    """Some pixels' series in the kernels' layout, without a copy of the whole block."""
    if values.flags.c_contiguous or not pixels:
        part = values.reshape(math.prod(pixels), steps)[rows]
    elif (images := np.moveaxis(values, -1, 0)).flags.c_contiguous and len(images) == steps:
        # Stored time first. A narrow copy is transposed within the cache.
        part = images.reshape(steps, -1)[:, rows].copy().T
    else:
        part = values[np.unravel_index(np.arange(rows.start, rows.stop), pixels)]
    return np.require(part, dtype, ["C", "W"]).reshape(len(part), steps)


def _from_sums(sums: np.ndarray, divisors: np.ndarray, ranked: np.ndarray) -> dict[str, np.ndarray]:
    n, mean, mbd, mad = sums.T[:4]
    variance, estimate_variance, reference_variance = np.maximum(sums.T[4:7], 0)
    covariance, mse = sums[:, 7], variance + mbd**2
    rmse, ksi = np.sqrt(mse), ranked[:, 1] * np.sqrt(n) / _KS_CRITICAL
    spreads = np.sqrt(estimate_variance) * np.sqrt(reference_variance)
    return {
        "n": n,
        "mad": mad,
        "mbd": mbd,
        "rmse": rmse,
        "ubrmse": np.sqrt(variance),
        "u95": 1.96 * np.sqrt(variance + mse),
        "ts": np.sqrt(ratio((n - 1) * mbd**2, variance)),
        "pearson": np.clip(ratio(covariance, spreads), -1, 1),
        "spearman": ranked[:, 0],
        "sbf": ratio(covariance, reference_variance),
        "nse": 1 - ratio(mse, reference_variance),
        "lce": 1 - ratio(n * mad, divisors[:, 0]),
        "wia": 1 - ratio(n * mse, divisors[:, 1]),
        "ksi": ksi,
        "cpi": (ksi + rmse) / 2,
        "nrmse": ratio(rmse, mean),
        "pbias": 100 * ratio(mbd, mean),
    }


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """NaN where the divisor is 0."""
    return top / np.where(bottom == 0, np.nan, bottom)


def intervals(estimate: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The 95% intervals of the bias, ubRMSE and R. The result's last axis holds ``BOUNDS``.

    Each is the textbook interval for n (1 - q) / (1 + q) pairs in place of n. With lag-1
    correlations between successive pairs, q is the differences' for the bias, its square for
    ubRMSE, and the product of the two series' for R (Bretherton et al. 1999).
    """
    from scipy import stats  # here, as it would add half a second to every command

    estimate, reference = np.broadcast_arrays(estimate, reference)
    paired = np.isfinite(estimate + reference)
    order, count = np.argsort(~paired, axis=-1, kind="stable"), paired.sum(axis=-1)
    inside = np.arange(paired.shape[-1]) < count[..., None]
    with np.errstate(all="ignore"):
        (ours, our_mean), (theirs, their_mean) = (
            _centred(np.take_along_axis(each, order, -1), inside) for each in (estimate, reference)
        )
        difference, bias = ours - theirs, our_mean - their_mean
        squares = np.vecdot(difference, difference)

        def effective(q: np.ndarray) -> np.ndarray:
            return count * (1 - q) / (1 + q)

        memory = _lag_one(difference, count)
        n = effective(memory)
        half = stats.t.ppf(1 - _TAIL, np.where(n > 2, n - 1, np.nan)) * np.sqrt(
            squares / count / (n - 1)
        )
        n = effective(memory**2)
        quantiles = (stats.chi2.ppf(p, np.where(n > 2, n - 1, np.nan)) for p in (1 - _TAIL, _TAIL))
        spreads = [np.sqrt(squares / count * n / quantile) for quantile in quantiles]
        n = effective(_lag_one(ours, count) * _lag_one(theirs, count))
        r = np.vecdot(ours, theirs) / np.sqrt(np.vecdot(ours, ours) * np.vecdot(theirs, theirs))
        z, margin = np.arctanh(r.clip(-1, 1)), stats.norm.ppf(1 - _TAIL) / np.sqrt(n - 3)
        return np.stack(
            [bias - half, bias + half, *spreads, *np.tanh([z - margin, z + margin])], -1
        )


def _centred(values: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = np.where(inside, values, 0).sum(axis=-1, dtype=float) / inside.sum(axis=-1)
    return np.where(inside, values - mean[..., None], 0), mean


def _lag_one(centred: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The lag-1 correlation, corrected for its bias in a short record, and never below zero."""
    raw = np.vecdot(centred[..., 1:], centred[..., :-1]) / np.vecdot(centred, centred)
    return np.clip(raw + (1 + 4 * raw) / count, 0, 0.9999)
