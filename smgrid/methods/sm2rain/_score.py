"""``score``: estimated rain against measured rain, on sums over windows."""

import xarray as xr

from smgrid.core._options import check_number
from smgrid.methods.sm2rain._schema import SCORES
from smgrid.stats._metrics import check_pair, metrics


def score(
    estimate: xr.DataArray, reference: xr.DataArray, window: int = 1, *, drop_peaks: bool = False
) -> xr.Dataset:
    """Score estimated rain against measured rain, on sums over windows.

    As in ``calibrate``, the first window starts at the second step, and one with a missing value
    is left out. Lazy on Dask input.

    Parameters
    ----------
    estimate, reference
        In mm a step, on the same ``time``.
    window
        How many steps are summed.
    drop_peaks
        Leave out sums where the reference exceeds the place's highest estimate, as Do et al.
        (2024) do. That flatters the estimate.

    Returns
    -------
    xarray.Dataset
        For each place ``n``, ``rmse`` (mm a window), ``pearson``, ``nrmse`` and ``pbias`` (%), as
        ``smgrid.metrics`` defines them.

    Raises
    ------
    SmgridError
        If the arrays lack ``time`` or do not line up.
    """
    check_number("window", window, whole=True, least=1)
    check_pair(estimate, reference, ("time",))
    estimate, reference = _sums(estimate, window), _sums(reference, window)
    if drop_peaks and estimate.sizes["time"]:
        highest = estimate.fillna(0).max("time").variable
        reference = reference.where(reference.variable <= highest)
    return metrics(estimate, reference, indicators=SCORES)


def _sums(rain: xr.DataArray, window: int) -> xr.DataArray:
    end = 1 + (rain.sizes["time"] - 1) // window * window
    sums = rain.isel(time=slice(window, end, window))
    for lag in range(1, window):
        earlier = rain.variable.isel(time=slice(window - lag, end - lag, window))
        sums = sums.copy(data=sums.data + earlier.data)
    return sums
