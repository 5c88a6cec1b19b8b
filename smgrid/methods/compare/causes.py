"""Explain the scores by the variation within cells, the land's factors, and other indicators."""

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.grids.geometry import Geometry
from smgrid.methods.compare.places import Target
from smgrid.stats.additive import CURVE_POINTS, fit_additive

_SAMPLE_SIZE = "sample size"
_MOST_FACTORS = 11
_MOST_ROWS, _FEWEST_CELLS = 50_000, 5
_CURVED = ("pearson", "spearman", "ksi", "cpi")


def factor_maps(factors: xr.Dataset, target: Target) -> xr.DataArray:
    """The static maps, on (factor, row, column)."""
    cells = Geometry.of(factors)
    if not (cells.located and cells.is_grid):
        raise SmgridError(
            f"factors must be maps on a grid with lat and lon, not on {dict(factors.sizes)} with "
            f"{list(factors.coords)}."
        )
    if len(target.dims) == 1:
        raise SmgridError(f"Factors need a comparison on a grid, but {target.owner} is points.")
    dims = tuple(dict.fromkeys((*factors["lat"].dims, *factors["lon"].dims)))
    names = [name for name, array in factors.items() if set(array.dims) - {"time"} == set(dims)]
    if not 0 < len(names) <= _MOST_FACTORS:
        raise SmgridError(f"Give 1 to {_MOST_FACTORS} maps as factors, not {len(names)}.")
    maps = factors[names]
    maps = maps.mean("time") if "time" in maps.dims else maps
    return maps.to_dataarray("factor").transpose("factor", *dims).astype(float).compute()


def variation(fine: xr.DataArray, target: Target, name: str) -> xr.DataArray:
    """The coefficient of variation within each cell (Eq. 20), by area."""
    fine = fine.astype(float)
    mean = target.take(fine, name)
    spread = (target.take(fine**2, name) - mean**2).clip(0) ** 0.5
    return (spread / mean.where(mean != 0)).assign_attrs(long_name="coefficient of variation")


def attribution(
    maps: xr.DataArray, uncertainty: xr.DataArray, counts: xr.DataArray, target: Target
) -> dict[str, tuple]:
    """Each product's relative uncertainty, on the fine grid, as a sum of the factors' effects."""
    cells = target.cells_of(maps, "The factors")
    inside = (cells >= 0) & maps.notnull().all("factor").values
    products, size = uncertainty.sizes["product"], maps.sizes["factor"] + 1
    shares, fits = np.full((products, size), np.nan), np.full(products, np.nan)
    levels, effects = np.full((2, products, size, CURVE_POINTS), np.nan)
    for i in range(products):
        response, sample = (
            a.isel(product=i).transpose("y", "x").values.ravel()[cells]
            for a in (uncertainty, counts)
        )
        used = inside & np.isfinite(response)
        if np.unique(response[used]).size >= _FEWEST_CELLS:
            rows = np.random.default_rng(0).permutation(used.sum())[:_MOST_ROWS]
            columns = np.column_stack([*maps.values[:, used], sample[used]])
            model = fit_additive(columns[rows], response[used][rows])
            shares[i], fits[i] = 100 * model.shares, model.adjusted_r2
            levels[i], effects[i] = model.levels, model.effects
    dims = ("product", "term", "level")
    return {
        "term": ("term", [*map(str, maps["factor"].values), _SAMPLE_SIZE]),
        "contribution": (dims[:2], shares, {"long_name": "deviance explained", "units": "%"}),
        "additive_r2": (dims[0], fits, {"long_name": "adjusted R² of the additive model"}),
        "term_level": (dims, levels, {"long_name": "the factor's value"}),
        "term_effect": (
            dims,
            effects,
            {"long_name": "effect on relative uncertainty", "units": "%"},
        ),
    }


def links(uncertainty: np.ndarray, indicators: dict[str, np.ndarray]) -> dict[str, tuple]:
    """Relative uncertainty as a line in each indicator, or a parabola, across products."""
    table = np.full((len(indicators), 5), np.nan)
    for row, (name, values) in zip(table, indicators.items(), strict=True):
        known, degree = np.isfinite(values + uncertainty), 1 + (name in _CURVED)
        x, y = values[known], uncertainty[known]
        if np.unique(x).size > degree + 1 and np.ptp(y) > 0:
            fit = np.polynomial.Polynomial.fit(x, y, degree)
            row[:3] = np.r_[fit.convert().coef, 0, 0][:3]
            row[3:] = np.corrcoef(x, y)[0, 1], 1 - np.var(y - fit(x)) / np.var(y)
    return {
        "indicator": ("indicator", list(indicators)),
        "link_coefficients": (("indicator", "power"), table[:, :3], {"long_name": "from power 0"}),
        "link_pearson": ("indicator", table[:, 3], {"long_name": "R with relative uncertainty"}),
        "link_r2": ("indicator", table[:, 4], {"long_name": "R² of the fitted link"}),
    }
