"""Estimate random errors without a reference: the three-cornered hat and triple collocation."""

from collections.abc import Callable
from enum import IntEnum
from itertools import combinations

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.core.options import shown
from smgrid.core.variables import coded
from smgrid.cube.blocks import by_pixel, map_kernel, shaped
from smgrid_kernels.hat import CONSTRAINED, SINGULAR, covariances, hat

_FEWEST_TIMES = 30


class Status(IntEnum):
    SOLVED = 0
    CONSTRAINED = 1
    TOO_FEW_TIMES = 2
    IDENTICAL_PRODUCTS = 3
    NEGATIVE_VARIANCE = 4
    NO_COMMON_SIGNAL = 5


_ATTRIBUTES: dict[str, dict] = {
    "error_std": {"long_name": "standard deviation of the random error"},
    "relative_uncertainty": {"long_name": "error_std over the product's mean", "units": "%"},
    "snr": {"long_name": "signal-to-noise ratio, in decibels", "units": "1"},
    "n": {"long_name": "times that all products have", "units": "1"},
    "status": coded(Status, "how the error was found, or why it was not"),
}


def three_cornered_hat(products: xr.DataArray, dim: str = "product") -> xr.Dataset:
    """Find each product's random error, from three or more in the same units.

    Of the error covariances that fit the products' differences, this takes the positive
    semi-definite one with the least sum of squared off-diagonal terms. Lazy on Dask input. See
    docs/compare.md.

    Parameters
    ----------
    products
        On ``dim``, ``time`` and any dimensions of place. Only the times that all products have
        are used, and 30 are needed.
    dim
        The dimension that tells the three or more products apart.

    Returns
    -------
    xarray.Dataset
        For each product and place, ``error_std`` in the data's units and ``relative_uncertainty``
        in percent of the product's mean. For each place, ``n`` and ``status``.

    Raises
    ------
    SmgridError
        If ``products`` lacks ``dim`` or ``time``, or holds fewer than three.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> random = np.random.default_rng(0)
    >>> errors = random.normal(size=(3, 5000)) * [[0.1], [0.2], [0.3]]
    >>> products = xr.DataArray(random.normal(size=5000) + errors, dims=("product", "time"))
    >>> smgrid.three_cornered_hat(products)["error_std"].values.round(1)
    array([0.1, 0.2, 0.3])
    """
    return _by_place(_hat_block, products, dim, "relative_uncertainty", [])


def triple_collocation(products: xr.DataArray, dim: str = "product") -> xr.Dataset:
    """Find each product's random error in its own units, whatever its scale.

    With more than three products, each gets the median over the triples that it is in. Lazy on
    Dask input. See docs/compare.md.

    Parameters
    ----------
    products
        On ``dim``, ``time`` and any dimensions of place. Only the times that all products have
        are used, and 30 are needed.
    dim
        The dimension that tells the three or more products apart.

    Returns
    -------
    xarray.Dataset
        For each product and place, ``error_std`` in that product's units, ``snr`` in decibels and
        ``status``. For each place, ``n``.

    Raises
    ------
    SmgridError
        If ``products`` lacks ``dim`` or ``time``, or holds fewer than three.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> random = np.random.default_rng(0)
    >>> errors = random.normal(size=(3, 5000)) * [[0.1], [0.2], [0.3]]
    >>> products = xr.DataArray(random.normal(size=5000) + errors, dims=("product", "time"))
    >>> smgrid.triple_collocation(products)["error_std"].values.round(1)
    array([0.1, 0.2, 0.3])
    """
    return _by_place(_collocation_block, products, dim, "snr", [dim])


def _by_place(
    function: Callable, products: xr.DataArray, dim: str, second: str, status_dims: list[str]
) -> xr.Dataset:
    labelled = isinstance(products, xr.DataArray)
    if not labelled or dim == "time" or not {dim, "time"} <= set(products.dims):
        found = f"on {products.dims}" if labelled else shown(products)
        raise SmgridError(
            f"products must be one xarray.DataArray with the dimensions {dim} and time, not "
            f"{found}; xarray.concat makes it."
        )
    if products.sizes[dim] < 3:
        raise SmgridError(f"Three or more products are needed, not {products.sizes[dim]}.")
    (bare,) = by_pixel(products)
    outputs = {"error_std": (float, dim), second: (float, dim), "n": (np.int64,)}
    results = map_kernel(
        function,
        [bare.chunk({dim: -1}) if bare.chunks else bare],
        outputs | {"status": (np.uint8, *status_dims)},
        core=(dim, "time"),
    )
    units = {key: products.attrs[key] for key in ("units",) if key in products.attrs}
    variables = {}
    for name, result in results.items():
        ordered = result.transpose(*(each for each in products.dims if each in result.dims))
        attrs = _ATTRIBUTES[name] | (units if name == "error_std" else {})
        variables[name] = (ordered.dims, ordered.data, attrs)
    coords = {name: c.variable for name, c in products.coords.items() if "time" not in c.dims}
    return xr.Dataset(variables, coords)


def _moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Counts, means and covariances by pixel, and whether the counts are too few."""
    size, kind = values.shape[-2], np.float32 if values.dtype == np.float32 else np.float64
    count = int(np.prod(values.shape[:-2]))
    series = np.require(values, kind, ["C", "W"]).reshape(count, *values.shape[-2:])
    counts, means = np.empty(count, np.int64), np.empty((count, size))
    matrices = np.empty((count, size, size))
    covariances(series, counts, means, matrices)
    return counts, means, matrices, counts < max(_FEWEST_TIMES, size + 1)


def _hat_block(values: np.ndarray) -> tuple[np.ndarray, ...]:
    counts, means, matrices, few = _moments(values)
    variances, outcomes = np.empty_like(means), np.empty(len(means), np.uint8)
    hat(matrices, variances, outcomes)
    cases = [few, outcomes == SINGULAR, outcomes == CONSTRAINED]
    reasons = [Status.TOO_FEW_TIMES, Status.IDENTICAL_PRODUCTS, Status.CONSTRAINED]
    error = np.sqrt(np.where(few[:, None], np.nan, variances))
    relative = 100 * error / np.where(means > 0, means, np.nan)
    status = np.select(cases, reasons).astype(np.uint8)
    return shaped(values.shape[:-2], error, relative, counts, status)


def _collocation_block(values: np.ndarray) -> tuple[np.ndarray, ...]:
    counts, _, matrices, few = _moments(values)
    size, total = matrices.shape[1], np.diagonal(matrices, axis1=1, axis2=2)
    signal = np.empty_like(total)
    with np.errstate(all="ignore"):
        for i in range(size):
            j, k = np.transpose(list(combinations([n for n in range(size) if n != i], 2)))
            signal[:, i] = np.median(matrices[:, i, j] * matrices[:, i, k] / matrices[:, j, k], 1)
        noise = total - signal
        cases = [
            np.broadcast_to(few[:, None], total.shape),
            ~(np.isfinite(signal) & (signal > 0)),
            np.abs(noise) < 1e-6 * total,  # the rounding of float32
            noise < 0,
        ]
        reasons = [
            Status.TOO_FEW_TIMES,
            Status.NO_COMMON_SIGNAL,
            Status.IDENTICAL_PRODUCTS,
            Status.NEGATIVE_VARIANCE,
        ]
        status = np.select(cases, reasons).astype(np.uint8)
        noise[status != Status.SOLVED] = np.nan
        snr = 10 * np.log10(signal / noise)
        return shaped(values.shape[:-2], np.sqrt(noise), snr, counts, status)
