"""Scores of aligned series on (product, places..., time), by pixel and for the area mean."""

import numpy as np
import xarray as xr

from smgrid.parallel._mapping import columns, map_kernel
from smgrid.stats._errors import three_cornered_hat, triple_collocation
from smgrid.stats._intervals import BOUNDS, intervals
from smgrid.stats._metrics import metrics

SEASONS = {
    "all": range(1, 13),
    "DJF": (12, 1, 2),
    "MAM": (3, 4, 5),
    "JJA": (6, 7, 8),
    "SON": (9, 10, 11),
}
# Lu's fourteen, and the value that is best; relative uncertainty is the fifteenth.
IDEALS = {
    **dict.fromkeys(("mad", "mbd", "rmse", "ubrmse", "u95", "ts"), 0),
    **dict.fromkeys(("pearson", "spearman", "sbf", "nse", "lce", "wia"), 1),
    **dict.fromkeys(("ksi", "cpi"), 0),
}
FEWEST_PAIRS = 10


def against(products: xr.DataArray, reference: xr.DataArray) -> xr.Dataset:
    """By season, with the intervals of the whole period. Too few pairs give NaN beside their n."""
    months, parts = products["time"].dt.month.values, []
    for own in SEASONS.values():
        inside = np.isin(months, own)
        steps = np.flatnonzero(inside) if inside.any() else [0]
        theirs = reference.isel(time=steps) if inside.any() else reference.isel(time=steps) * np.nan
        parts.append(metrics(products.isel(time=steps), theirs, indicators=["n", *IDEALS]))
    seasons = xr.DataArray(list(SEASONS), dims="season", name="season")
    scores = xr.concat(parts, seasons, coords="minimal", compat="override", join="exact")
    enough = scores["n"] >= FEWEST_PAIRS
    bounds = map_kernel(
        intervals, [products, reference], {"table": (float, "bound")}, sizes={"bound": len(BOUNDS)}
    )["table"].where(enough.isel(season=0, drop=True))
    scores = scores.assign({name: scores[name].where(enough) for name in IDEALS})
    return scores.assign(columns(bounds, BOUNDS))


def among(products: xr.DataArray, levels: xr.DataArray) -> xr.Dataset:
    """The hat and collocation. ``levels`` are the series before any anomaly was taken."""
    hat, triple = three_cornered_hat(products), triple_collocation(products)
    mean = levels.where(products.notnull().all("product")).astype(float).mean("time")
    relative = 100 * hat["error_std"] / mean.where(mean > 0)
    hat["relative_uncertainty"] = relative.assign_attrs(hat["relative_uncertainty"].attrs)
    triple = triple.drop_vars("n").rename({name: f"tc_{name}" for name in triple if name != "n"})
    return hat.rename(n="common_n", status="hat_status").assign(triple)


def area_mean(series: xr.DataArray, where: xr.DataArray, areas: xr.DataArray) -> xr.DataArray:
    """At each time, over the places in ``where``, so that two such means cover the same ground."""
    weights = areas.where(where, 0)
    total = weights.sum(areas.dims)
    return ((series.fillna(0) * weights).sum(areas.dims) / total.where(total > 0)).drop_attrs()


def best_of(error: xr.DataArray) -> xr.DataArray:
    """The position of the product with the least error; -1 unless two or more have one."""
    best = error.fillna(np.inf).argmin("product")
    assert isinstance(best, xr.DataArray)
    return best.where(error.count("product") >= 2, -1).astype(np.int16).drop_attrs()
