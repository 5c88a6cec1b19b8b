"""The one way to run a function of NumPy blocks over arrays, lazily if they are lazy."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

_ABSENT = "__absent__"


def map_kernel(
    function: Callable,
    arrays: Sequence[xr.DataArray],
    outputs: Mapping[str, tuple],
    *,
    core: Sequence[str] = ("time",),
    sizes: Mapping[str, int] | None = None,
    **keywords: Any,
) -> dict[str, xr.DataArray]:
    """Call ``function(*blocks, **keywords)``, and name what it returns. Attributes are dropped.

    Each block ends with those ``core`` dimensions that its array has, and they must be whole
    in a chunk, as ``by_pixel`` makes them. An output is (dtype, *its last dimensions), and
    ``sizes`` has the lengths of new ones.

    A run resumes only if Dask gives its tasks the same names in any process. So ``function``
    and the keywords must be module-level Python functions and plain values, never numba functions.
    """
    results = xr.apply_ufunc(
        function,
        *arrays,
        kwargs=keywords,
        input_core_dims=[[dim for dim in (*core, _ABSENT) if dim in each.dims] for each in arrays],
        output_core_dims=[dims for _, *dims in outputs.values()],
        dask="parallelized",
        output_dtypes=[dtype for dtype, *_ in outputs.values()],
        dask_gufunc_kwargs={"output_sizes": dict(sizes or {})},
        keep_attrs=False,
    )
    return dict(zip(outputs, results if len(outputs) > 1 else [results], strict=True))


def timeless(values: xr.DataArray | None = None) -> xr.DataArray:
    """A map, or else NaN, to pass in place of a series. Its blocks have a single step."""
    return (xr.DataArray(np.float32(np.nan)) if values is None else values).expand_dims(_ABSENT)


def columns(table: xr.DataArray, names: Sequence[str]) -> dict[str, xr.DataArray]:
    """An output's last dimension, as a variable for each of ``names``."""
    return {name: table[..., i] for i, name in enumerate(names)}


def rows(values: np.ndarray, pixels: tuple[int, ...], length: int) -> np.ndarray:
    """As a float32 (pixel, length) array of the one layout that the kernels are compiled for."""
    if values.shape != (*pixels, length):
        values = np.broadcast_to(values, (*pixels, length))
    return np.require(values, np.float32, ["C", "W"]).reshape(-1, length)


def shaped(pixels: tuple[int, ...], *results: np.ndarray) -> tuple[np.ndarray, ...]:
    """Results that have a row for each pixel, back in the block's shape."""
    return tuple(result.reshape(pixels + result.shape[1:]) for result in results)
