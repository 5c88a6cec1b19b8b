"""``metrics``: map the indicators over two arrays, and label what comes back."""

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr

from smgrid.core._errors import SmgridError
from smgrid.core._options import check_choice
from smgrid.core._variables import UNIT_SPELLINGS
from smgrid.parallel._mapping import map_kernel
from smgrid.stats._indicators import INDICATORS, score_block

_INDICATOR_DIM = "__indicator__"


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
        share must have the same labels, in the same order; the others are broadcast.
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
    """
    names, dims = _names(indicators), _several(dim)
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


def _several(names: str | Sequence[str]) -> tuple[str, ...]:
    return (
        tuple(dict.fromkeys(names))
        if np.iterable(names) and not isinstance(names, str)
        else (str(names),)
    )


def _names(indicators: str | Sequence[str] | None) -> tuple[str, ...]:
    names = tuple(INDICATORS) if indicators is None else _several(indicators)
    if not names:
        raise SmgridError(f"No indicator is named; choose from {', '.join(INDICATORS)}.")
    for name in names:
        check_choice("indicator", name, INDICATORS)
    return names


def check_pair(estimate: xr.DataArray, reference: xr.DataArray, dims: tuple[str, ...]) -> None:
    _check_array(estimate, "estimate", dims)
    _check_array(reference, "reference", dims)
    _check_aligned(estimate, reference)


def _check_array(array: xr.DataArray, role: str, dims: tuple[str, ...]) -> None:
    if not isinstance(array, xr.DataArray):
        raise SmgridError(
            f"The {role} must be an xarray.DataArray, such as cube['soil_moisture'], not "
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
    spelt = {units.strip().lower() for units in given}
    if len(spelt) > 1 and not any(spelt <= same for same in UNIT_SPELLINGS.values()):
        warnings.warn(
            f"The estimate is in {given[0]!r} and the reference in {given[1]!r}, so only the "
            "correlations have a meaning. Convert one of them.",
            stacklevel=3,
        )
        return None
    return given[0] if given else None


def _whole_series(
    estimate: xr.DataArray, reference: xr.DataArray, dims: tuple[str, ...]
) -> list[xr.DataArray]:
    """The bare arrays. If either is lazy, they share blocks that are whole along ``dims``."""
    arrays = [xr.DataArray(array.variable) for array in (estimate, reference)]
    blocks: dict = {}
    for array in sorted(arrays, key=lambda array: array.size):  # the larger has the last word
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
