"""``compare``: score any number of products, with or without a reference."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError, option
from smgrid.core.options import check_choice, check_number
from smgrid.core.units import DAY
from smgrid.core.variables import coded
from smgrid.cube.blocks import by_pixel, columns, compute_maps_and_sums, map_kernel
from smgrid.cube.schema import provenance, source_of
from smgrid.grids.slots import Duration, Moment, Slots
from smgrid.ingestion.inputs import CubeLike
from smgrid.methods.compare.align import REFERENCE, SATURATION, Steps, moisture_of, target_of
from smgrid.methods.compare.causes import attribution, factor_maps, links, variation
from smgrid.methods.compare.inputs import (
    Products,
    open_flux,
    open_maps,
    open_porosity,
    open_product,
    product_names,
)
from smgrid.methods.compare.places import Target
from smgrid.stats import transforms
from smgrid.stats.collocation import three_cornered_hat, triple_collocation
from smgrid.stats.metrics import BOUNDS, intervals, metrics, ratio
from smgrid_kernels.means import sum_area

_SEASONS = {
    "all": range(1, 13),
    "DJF": (12, 1, 2),
    "MAM": (3, 4, 5),
    "JJA": (6, 7, 8),
    "SON": (9, 10, 11),
}
# The best value of each of Lu's indicators. Their fifteenth is the relative uncertainty.
IDEALS = {
    **dict.fromkeys(("mad", "mbd", "rmse", "ubrmse", "u95", "ts"), 0),
    **dict.fromkeys(("pearson", "spearman", "sbf", "nse", "lce", "wia"), 1),
    **dict.fromkeys(("ksi", "cpi"), 0),
}
_FEWEST_PAIRS = 10
_RESCALING = coded(transforms.Rescaling, "whether the product was rescaled, or why not")
_SERIES = {"series": (np.float32, "time")}


def compare(
    products: Products,
    reference: CubeLike | None = None,
    *,
    onto: str | None = None,
    step: Duration = "24h",
    start: Moment | None = None,
    end: Moment | None = None,
    porosity: float | CubeLike | None = None,
    rescale: str | None = None,
    anomaly: str | None = None,
    factors: CubeLike | None = None,
    flux: CubeLike | None = None,
    max_distance: float = 25.0,
) -> xr.Dataset:
    """Score products against a reference and against each other, after Lu et al. (2023).

    Each input may be a Dataset, a path or a table. Lazy inputs are read in blocks. See
    docs/compare.md.

    Parameters
    ----------
    products
        A dict by name; or a list of paths, which are named after their files, and of
        ``(name, product)`` pairs. Each is a grid or points on any times, with positions, and with
        ``soil_moisture`` (m3 m-3) or ``degree_of_saturation`` (%).
    reference
        A model run, a product or stations. Without one, three or more products are needed.
    onto
        The product, or ``"reference"``, whose places are used. By default any points, or else the
        coarsest grid.
    step
        Values are averaged over steps of this length, from 00 UTC. A bare number is hours.
    start, end
        The period, as ISO dates. By default the reference's, or else what all products span.
    porosity
        In m3 m-3, to convert percent of saturation: a number, a map with positions, or a cube
        with the variable ``porosity``.
    rescale
        ``mean-variance`` or ``cdf``. Each product is rescaled to the reference, or else to the
        first product in m3 m-3.
    anomaly
        ``moving`` or ``climatology``: score the departures from a 35-day mean of that kind.
    factors
        Up to 11 fine maps of soil, terrain and vegetation, to explain the uncertainty by.
    flux
        Infiltration minus evapotranspiration in any units: one variable with positions and times.
    max_distance
        How far, in km, the nearest of a product's points may be.

    Returns
    -------
    xarray.Dataset
        In memory, by product and place. With a reference, the indicators ``n`` to ``cpi`` of
        ``metrics``, by season. With three or more products, the hat's ``error_std`` (m3 m-3) and
        ``relative_uncertainty`` (%), and collocation's ``tc_error_std`` and ``tc_snr``. The same
        for the area mean, with ``area_`` in front; each product's ``rank``; each place's
        ``best``; and what ``factors`` and ``flux`` add.

    Raises
    ------
    SmgridError
        For an unsuitable input or option, or a product with no value at these places and times.

    Examples
    --------
    >>> cube = smgrid.sample()
    >>> truth = cube["truth"].rename("soil_moisture")
    >>> result = smgrid.compare({"retrieved": cube, "wetter": truth + 0.05}, truth)
    >>> result["rank"].values
    array([2., 1.])
    """
    named = product_names(products)
    _check(named, reference, rescale, anomaly)
    check_number("max_distance", max_distance, least=0)
    inputs = named | ({} if reference is None else {REFERENCE: reference})
    given = {name: open_product(name, each) for name, each in inputs.items()}
    porosity = open_porosity(porosity)
    series = {name: moisture_of(name, dataset) for name, dataset in given.items()}
    slots, target = Slots.parse(step, 0), target_of(series, onto, max_distance)
    steps = Steps.of(series, slots, slots.between(start, end))
    maps = None if factors is None else factor_maps(open_maps(factors), target)
    aligned = {name: _aligned(target, steps, each, name) for name, each in series.items()}
    volumetric = _in_one_unit(aligned, series, porosity, target, rescale)

    time = {"time": slots.times(steps.numbers)}
    # A pixel's products lie together in memory, as the kernels take them.
    each_in_turn = (each.transpose(*target.dims, "time") for each in by_pixel(*aligned.values()))
    stacked = xr.concat([each.expand_dims("product", -2) for each in each_in_turn], "product")
    stacked = stacked.chunk(product=-1) if stacked.chunks else stacked
    stacked = stacked.transpose("product", ...).assign_coords(time)

    result = xr.Dataset()
    if rescale:
        standard = stacked.isel(
            product=list(given).index(volumetric[0 if reference is None else -1])
        )
        outputs = _SERIES | {"status": (np.uint8,)}
        scaled = map_kernel(transforms.rescale, [stacked, standard], outputs, kind=rescale)
        stacked = scaled["series"]
        result["rescale_status"] = scaled["status"][: len(named)].assign_attrs(_RESCALING)
    levels = stacked if anomaly else None
    stacked = _anomalies(stacked, anomaly, slots.step / DAY).assign_attrs(units="m3 m-3")

    water = None if flux is None else _flux_on(target, steps, open_flux(flux)).assign_coords(time)
    truth = None if reference is None else stacked.isel(product=-1)
    own = slice(len(named))
    levels = None if levels is None else levels[own]
    result = _scores(result, stacked[own], levels, truth, water, target)
    fine = series.get(REFERENCE)
    if fine is not None and target.is_coarser_than(fine):
        mean = steps.means(target.around(fine, REFERENCE), REFERENCE).mean("time")
        result["reference_variation"] = variation(mean, target, REFERENCE)
    result = result.compute()
    for name, count in zip(named, result["count"].sum(target.dims).values, strict=True):
        if not count:
            lack = "too few pairs to be rescaled" if rescale else "no value"
            raise SmgridError(
                f"{name} has {lack} at the places of {target.owner} in this period. Leave it out, "
                f"or try {option('onto')} or a larger {option('max_distance')}."
            )
    result = _with_ranks(result, maps, target)

    record = {
        "products": {name: source_of(given[name]) for name in named},
        "reference": None if reference is None else source_of(given[REFERENCE]),
        "step_days": slots.step / DAY,
        "rescale": rescale,
        "anomaly": anomaly,
        "porosity": "a map" if isinstance(porosity, xr.DataArray) else porosity and float(porosity),
    }
    comments = [str(each.attrs.get("comment", "")) for each in given.values()]
    result.attrs = provenance(compare=record)
    if simulated := [text for text in comments if text.lower().startswith("simulated")]:
        result.attrs["comment"] = simulated[0]
    return result.assign_coords(target.coords | {"product": list(named)})


def _check(products: Mapping, reference: object, rescale: str | None, anomaly: str | None) -> None:
    for name in products:
        if name == REFERENCE or not isinstance(name, str):
            raise SmgridError(f"A product's name is any text but {REFERENCE!r}, so not {name!r}.")
    if reference is None and len(products) < 3:
        raise SmgridError(
            f"With no reference, three or more products are needed; there is only "
            f"{' and '.join(products)}. Add one, or name a reference."
        )
    if rescale is not None:
        check_choice("rescaling", rescale, ("mean-variance", "cdf"))
    if anomaly is not None:
        check_choice("anomaly", anomaly, ("moving", "climatology"))


def _aligned(target: Target, steps: Steps, series: xr.DataArray, name: str) -> xr.DataArray:
    return target.take(steps.means(target.around(series, name), name), name)


def _flux_on(target: Target, steps: Steps, flux: xr.DataArray) -> xr.DataArray:
    if {"lat", "lon", "time"} - set(flux.coords):
        raise SmgridError(f"The flux needs lat, lon and time, but has {list(flux.coords)}.")
    return _aligned(target, steps, flux.sortby("time").drop_attrs(deep=False), "The flux")


def _porosity_on(target: Target, porosity: float | xr.DataArray) -> float | xr.DataArray:
    if not isinstance(porosity, xr.DataArray):
        check_number("porosity", porosity, above=0, most=1)
        return porosity
    if porosity.ndim:
        if not {"lat", "lon"} <= set(porosity.coords):
            raise SmgridError(f"porosity needs lat and lon, but has {list(porosity.coords)}.")
        porosity = target.take(porosity, "The porosity")
    values = porosity.values
    if (odd := values[(values <= 0) | (values > 1)]).size:
        raise SmgridError(f"porosity holds {odd[0]:g}, but must be above 0 and at most 1.")
    return porosity


def _in_one_unit(
    aligned: dict[str, xr.DataArray],
    series: Mapping[str, xr.DataArray],
    porosity: float | xr.DataArray | None,
    target: Target,
    rescale: str | None,
) -> list[str]:
    """Convert percent of saturation in ``aligned``; return the names that are now in m3 m-3."""
    relative = [name for name, each in series.items() if each.name == SATURATION]
    if porosity is not None:
        pores = _porosity_on(target, porosity)
        aligned |= {name: (aligned[name] * pores / 100).astype(np.float32) for name in relative}
        relative = []
    volumetric = [name for name in series if name not in relative]
    if relative and not (rescale and volumetric and REFERENCE not in relative):
        name = REFERENCE if REFERENCE in relative else relative[0]
        remedy = "" if rescale else f", or {option('rescale', 'cdf')} or mean-variance"
        raise SmgridError(
            f"{name} is in percent of saturation, not m3 m-3. Give {option('porosity')}{remedy}."
        )
    return volumetric


def _anomalies(series: xr.DataArray, kind: str | None, step_days: float) -> xr.DataArray:
    if kind == "moving":
        found = map_kernel(transforms.from_moving_mean, [series], _SERIES, step_days=step_days)
    elif kind == "climatology":
        days = series["time"].dt.dayofyear.values
        found = map_kernel(transforms.from_climatology, [series], _SERIES, days_of_year=days)
    else:
        return series
    return found["series"]


def _scores(
    maps: xr.Dataset,
    products: xr.DataArray,
    levels: xr.DataArray | None,
    reference: xr.DataArray | None,
    flux: xr.DataArray | None,
    target: Target,
) -> xr.Dataset:
    """``maps`` with the scores of each place, and with ``area_`` those of the area means."""
    maps = maps.assign(
        count=products.notnull().sum("time", dtype=np.int32).astype(int).drop_attrs()
    )
    # Each area mean is of one series, at the places and times at which another is known too.
    pairs = {"series": (products, products if reference is None else reference)}
    if reference is not None:
        maps = maps.assign(_against_reference(products, reference))
        pairs |= {"truth": (reference, products), "reference": (reference, reference)}
    if products.sizes["product"] >= 3:
        maps = maps.assign(_against_each_other(products, levels))
        common = products.sum("product", skipna=False)
        pairs["common"] = products, common
        pairs |= {} if levels is None else {"levels": (levels, common)}
    if flux is not None:
        pairs |= {"beside_flux": (products, flux), "flux": (flux, products)}
    maps, means = _with_area_means(maps, pairs, target)

    area = xr.Dataset()
    if reference is not None:
        area = _against_reference(means["series"], means["truth"])
        area["reference"] = means["reference"][0]
    if "common" in means:
        area = area.assign(_against_each_other(means["common"], means.get("levels")))
    if flux is not None:
        found = metrics(
            means["beside_flux"], means["flux"], indicators=["n", "pearson", "spearman"]
        )
        area = area.assign({f"flux_{name}": values for name, values in found.items()})
    area["series"] = means["series"]
    return maps.assign({f"area_{name}": values for name, values in area.items()})


def _with_area_means(
    maps: xr.Dataset, pairs: dict[str, tuple[xr.DataArray, xr.DataArray]], target: Target
) -> tuple[xr.Dataset, dict[str, xr.DataArray]]:
    """Compute the maps and the area means, in one pass over the inputs."""
    series = [
        (each if "product" in each.dims else each.expand_dims("product")).transpose(
            *target.dims, "product", "time"
        )
        for pair in pairs.values()
        for each in pair
    ]
    series.insert(0, target.areas())
    if maps["count"].chunks:
        maps, sums = compute_maps_and_sums(maps, target.dims, "Comparing", _area_sums, series)
    else:
        sums = _area_sums(*(each.values for each in series))
    time = {"time": series[1]["time"].variable}
    means = (xr.DataArray(ratio(*each), time, ("product", "time")) for each in sums)
    return maps, dict(zip(pairs, means, strict=True))


def _area_sums(areas: np.ndarray, *series: np.ndarray) -> np.ndarray:
    blocks = [np.require(s, np.float32, ["C", "W"]).reshape(-1, *s.shape[-2:]) for s in series]
    sums = np.zeros((len(blocks) // 2, 2, *blocks[0].shape[1:]))
    for values, others, out in zip(blocks[::2], blocks[1::2], sums, strict=True):
        sum_area(values, others, areas.astype(float).ravel(), out)
    return sums


def _against_reference(products: xr.DataArray, reference: xr.DataArray) -> xr.Dataset:
    """Scores by season, and intervals for the whole period. Too few pairs give NaN."""
    months, parts = products["time"].dt.month.values, []
    for own in _SEASONS.values():
        inside = np.isin(months, own)
        steps = np.flatnonzero(inside) if inside.any() else [0]
        theirs = reference.isel(time=steps) if inside.any() else reference.isel(time=steps) * np.nan
        parts.append(metrics(products.isel(time=steps), theirs, indicators=["n", *IDEALS]))
    seasons = xr.DataArray(list(_SEASONS), dims="season", name="season")
    scores = xr.concat(parts, seasons, coords="minimal", compat="override", join="exact")
    enough = scores["n"] >= _FEWEST_PAIRS
    bounds = map_kernel(
        intervals, [products, reference], {"table": (float, "bound")}, sizes={"bound": len(BOUNDS)}
    )["table"].where(enough.isel(season=0, drop=True))
    scores = scores.assign({name: scores[name].where(enough) for name in IDEALS})
    return scores.assign(columns(bounds, BOUNDS))


def _against_each_other(products: xr.DataArray, levels: xr.DataArray | None) -> xr.Dataset:
    """The hat and collocation. If ``products`` are anomalies, ``levels`` are the series."""
    hat, triple = three_cornered_hat(products), triple_collocation(products)
    if levels is not None:
        mean = levels.where(products.notnull().all("product")).astype(float).mean("time")
        relative = 100 * hat["error_std"] / mean.where(mean > 0)
        hat["relative_uncertainty"] = relative.assign_attrs(hat["relative_uncertainty"].attrs)
    triple = triple.drop_vars("n").rename({name: f"tc_{name}" for name in triple if name != "n"})
    return hat.rename(n="common_n", status="hat_status").assign(triple)


def _with_ranks(result: xr.Dataset, maps: xr.DataArray | None, target: Target) -> xr.Dataset:
    """Add the best product at each place, the ranks, and what explains the uncertainty."""
    error = result["ubrmse"].isel(season=0, drop=True) if "n" in result else result["error_std"]
    scored = error.notnull().any(target.dims)
    # Each median is over the same places, or a product would gain by missing the hard ones.
    shared = error.isel(product=scored).notnull().all("product")
    typical = error.where(shared if shared.any() else True).to_series().groupby("product").median()
    result["best"] = _best_of(error).assign_attrs(long_name=f"product with the least {error.name}")
    result["median_error"] = ("product", typical.to_numpy(), {"long_name": f"median {error.name}"})
    result["rank"] = ("product", typical.rank(method="min").to_numpy())
    if maps is not None:
        result["variation"] = variation(maps, target, "The factors").transpose("factor", ...)
        result = result.assign_coords(factor=list(map(str, maps["factor"].values)))
    if "error_std" in result and maps is not None:
        result = result.assign(
            attribution(maps, result["relative_uncertainty"], result["count"], target)
        )
    if "error_std" in result and "n" in result:
        indicators = {name: result[f"area_{name}"].isel(season=0).values for name in IDEALS}
        result = result.assign(links(result["area_relative_uncertainty"].values, indicators))
    return result


def _best_of(error: xr.DataArray) -> xr.DataArray:
    """The position of the product with the least error; -1 unless two or more have one."""
    best = error.fillna(np.inf).argmin("product")
    assert isinstance(best, xr.DataArray)
    return best.where(error.count("product") >= 2, -1).astype(np.int16).drop_attrs()
