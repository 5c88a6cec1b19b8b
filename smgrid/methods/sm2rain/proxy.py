"""``proxy``: judge soil moisture by the rain that it implies (Do et al. 2024)."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.stats import pearsonr

from smgrid.core.errors import SmgridError, option
from smgrid.core.options import check_number
from smgrid.core.variables import VARIABLES
from smgrid.cube.schema import provenance, recorded, source_of, step_days
from smgrid.grids.geometry import Geometry, Match
from smgrid.ingestion.inputs import CubeLike, as_series
from smgrid.methods.gapfill.inputs import FREEZING
from smgrid.methods.sm2rain.calibrate import FEWEST_WINDOWS
from smgrid.methods.sm2rain.estimate import estimate, score
from smgrid.methods.sm2rain.inputs import moisture_of, open_input, rain_of, series_of
from smgrid.methods.sm2rain.parameters import (
    RAIN_CLASSES,
    Parameters,
    Status,
    annual_rain_of,
    is_by_rain,
    open_parameters,
    preset,
    rain_class,
)
from smgrid.methods.validation.sampling import (
    in_time_order,
    means_at,
    series_at,
    totals_at,
    values_at,
    with_places,
)
from smgrid.stats.metrics import metrics

_INDICATORS = ("pearson", "nrmse", "pbias")
_KOPPEN = {"A": "tropical", "B": "arid", "C": "temperate", "D": "cold", "E": "polar"}
_DEPTHS = (0.03 - 1e-6, 0.07 + 1e-6)  # m
_FEWEST_PAIRS = 60
_DIMS = ("location", "time")
_WEATHER = ("precipitation", "air_temperature")
_STATISTICS = {
    "agreement_pearson": "Pearson's R between proxy and direct scores; NaN under three stations",
    "agreement_p_value": "two-sided p-value of that correlation",
    "agreement_mad": "mean absolute difference of proxy from direct scores",
    "agreement_mbd": "mean of proxy minus direct scores",
}


def proxy(
    product: CubeLike,
    stations: CubeLike | None = None,
    parameters: Parameters | None = None,
    *,
    window: int = 3,
    rain: CubeLike | None = None,
    max_distance: float = 25.0,
    allow_circular: bool = False,
    daily: str | None = None,
) -> xr.Dataset:
    """Judge a product's soil moisture by how well the rain estimated from it matches gauges.

    This proxy is weak: across stations, Do et al. found it to correlate with the direct scores at
    about 0.35. Where the stations have soil moisture too, the result says how the two agree. Each
    input may be a Dataset, a path or a table.

    Parameters
    ----------
    product
        Daily soil moisture with no gaps, as ``daily`` gives. Frozen days are left out, by its
        ``air_temperature`` (K), or else that of ``rain``, or else that of the stations. The
        path of a product brings its cube's weather too.
    stations
        ``precipitation`` (mm) on (location, time) with ``lat`` and ``lon``, and optionally
        ``soil_moisture`` (m3 m-3). Without them, the product's own places and rain are used.
    parameters
        As for ``estimate``. By default, the published ones for each class of rain.
    window
        How many steps are summed.
    rain
        Gridded or other ``precipitation`` (mm), such as Daymet, in place of the stations' own.
        The stations then need ``soil_moisture``.
    max_distance
        How far, in km, a station may be from the nearest of a set of points.
    allow_circular
        Accept soil moisture that was filled using rain, though the result is then no evidence.
    daily
        ``dct`` or ``linear``: if the product is not yet filled, first fill it as ``daily`` does.

    Returns
    -------
    xarray.Dataset
        In memory. By location: ``proxy_n``, ``proxy_pearson``, ``proxy_nrmse``, ``proxy_pbias``
        (%), ``annual_rain`` (mm), and a ``note`` on any score that is NaN. If the product and
        the stations both have ``soil_moisture``, also the same scores as ``direct_``, and by
        group how the two kinds agree.

    Raises
    ------
    SmgridError
        If an input or an option is unsuitable, or if no place can be scored.

    Examples
    --------
    >>> parameters = {"z": 60, "a": 5, "b": 2}
    >>> scores = smgrid.sm2rain.proxy(smgrid.sample(), parameters=parameters, daily="linear")
    >>> scores["proxy_pearson"].sizes["location"]
    60
    """
    check_number("max_distance", max_distance, least=0)
    product = open_input(product)
    product = series_of(product, None if recorded(product, "gapfill") else daily)
    stations, rain = (None if each is None else as_series(each) for each in (stations, rain))
    moisture = moisture_of(product, allow_circular)
    pixels = None
    if stations is None:
        if rain is not None:
            raise SmgridError(
                f"{option('rain')} is read at stations, so give {option('stations')} too."
            )
        rain_of(product, moisture)
        sites, truth = _own_places(product, moisture), None
    else:
        product = with_places(product, str(moisture.name), "product")
        sites, truth, pixels = _at_stations(product, stations, rain, max_distance)
    annual = annual_rain_of(sites)
    rain_estimate = estimate(
        sites, _parameters(parameters, annual, product, pixels), allow_circular=allow_circular
    ).compute()

    skill = score(rain_estimate["precipitation"], sites["precipitation"], window, drop_peaks=True)
    notes = _notes(rain_estimate["status"].values, skill, sites, pixels)
    result = _named(skill, "proxy", notes == "")
    if truth is not None and "soil_moisture" in sites:
        thawed = truth.where(~(sites.get("air_temperature", np.nan) < FREEZING))
        direct = metrics(sites["soil_moisture"], thawed, indicators=["n", *_INDICATORS])
        enough = (direct["n"] >= _FEWEST_PAIRS).values
        result |= _named(direct, "direct", enough)
        lacking = f"no direct score: under {_FEWEST_PAIRS} pairs from a sensor at 3 to 7 cm"
        notes[(notes == "") & ~enough] = lacking
    labels = np.array([*RAIN_CLASSES, ""], object)[rain_class(annual).values]
    scores = xr.Dataset(result).assign(note=("location", notes), annual_rain=annual)
    scores = scores.assign_coords(rain_class=("location", labels))
    if not (scores["proxy_pearson"].notnull() | scores["proxy_nrmse"].notnull()).any():
        reasons = "; ".join(f"{(notes == note).sum()} {note}" for note in dict.fromkeys(notes))
        raise SmgridError(f"No place of {source_of(product)} can be scored: {reasons}.")
    if "direct_n" in scores:
        scores = scores.merge(_agreement(scores), compat="equals")

    record = recorded(rain_estimate, "sm2rain") | {"applied_to": source_of(product)}
    record |= {"proxy_window": int(window), "proxy_step_days": step_days(product)}
    record["stations"] = None if stations is None else source_of(stations)
    comment = {key: product.attrs[key] for key in ("comment",) if key in product.attrs}
    return scores.drop_attrs(deep=False).assign_attrs(comment | provenance(sm2rain=record))


def _series_names(product: xr.Dataset) -> list[str]:
    names = ("soil_moisture", "degree_of_saturation", "flag", "air_temperature")
    return [name for name in names if name in product]


def _own_places(product: xr.Dataset, moisture: xr.DataArray) -> xr.Dataset:
    sites = product[[*_series_names(product), "precipitation"]]
    dims = [dim for dim in moisture.dims if dim != "time"]
    if len(dims) > 1:
        sites = sites.stack(location=dims).reset_index("location")
    elif dims != ["location"]:
        sites = sites.rename({dims[0]: "location"}) if dims else sites.expand_dims("location")
    return sites


def _at_stations(
    product: xr.Dataset, stations: xr.Dataset, rain: xr.Dataset | None, max_km: float
) -> tuple[xr.Dataset, xr.DataArray | None, Match]:
    """The product at each station with the station's rain; and the station's soil moisture."""
    stations = with_places(
        stations, "soil_moisture" if rain is not None else "precipitation", "stations"
    )
    stations = _one_sensor_each(in_time_order(stations, ["soil_moisture", *_WEATHER]))
    lat, lon, slots = stations["lat"].values, stations["lon"].values, product["time"].values
    pixels, times = Geometry.of(product).locate(lat, lon, max_km), stations["time"].values
    series = series_at(product, _series_names(product), pixels)
    for name in series.keys() - {"flag"}:
        series[name] = np.where(pixels.found[:, None], series[name], np.nan)
    own = {name: stations[name].transpose(*_DIMS).values for name in _weather_in(stations)}
    weather = _on_slots(own, times, slots)
    if rain is not None:
        rain = in_time_order(with_places(rain, "precipitation", "rain"), list(_WEATHER))
        cells = Geometry.of(rain).locate(lat, lon, max_km)
        other = series_at(rain, _weather_in(rain), cells)
        other = {name: np.where(cells.found[:, None], each, np.nan) for name, each in other.items()}
        weather |= _on_slots(other, rain["time"].values, slots)

    coords = {name: c.variable for name, c in stations.coords.items() if c.dims == _DIMS[:1]}
    variables = {name: (_DIMS, values, product[name].attrs) for name, values in series.items()}
    sites = xr.Dataset(variables, coords | {"time": slots}, product.attrs)
    sites = sites.assign({name: each for name, each in weather.items() if name not in sites})
    if "soil_moisture" not in stations:
        return sites, None, pixels
    measured = values_at(stations["soil_moisture"].transpose(*_DIMS).values, times, slots, 30)
    truth = sites["precipitation"].copy(data=measured).assign_attrs(units="m3 m-3")
    return sites, truth.where(_shallow(stations)[:, None]), pixels


def _weather_in(dataset: xr.Dataset) -> list[str]:
    dims = {"time", *dataset["lat"].dims, *dataset["lon"].dims}
    return [name for name in _WEATHER if name in dataset and set(dataset[name].dims) == dims]


def _on_slots(weather: dict[str, np.ndarray], times: np.ndarray, slots: np.ndarray) -> dict:
    over_steps: dict[str, Callable] = {"precipitation": totals_at, "air_temperature": means_at}
    return {
        name: (_DIMS, over_steps[name](values, times, slots), {"units": VARIABLES[name]["units"]})
        for name, values in weather.items()
    }


def _shallow(stations: xr.Dataset) -> np.ndarray:
    """Whether each sensor is centred 3 to 7 cm down, or at an unknown depth."""
    if not {"depth_from", "depth_to"} <= set(stations.variables):
        return np.ones(stations.sizes["location"], bool)
    middle = (stations["depth_from"].values + stations["depth_to"].values) / 2
    return ~((middle < _DEPTHS[0]) | (middle > _DEPTHS[1]))


def _one_sensor_each(stations: xr.Dataset) -> xr.Dataset:
    """At each position, the sensor of the right depth with the longest record."""
    if len(stations["lat"].dims) != 1 or stations["lat"].dims != stations["lon"].dims:
        raise SmgridError(f"{source_of(stations)} is a grid; give it as the rain, with stations.")
    stations = stations.swap_dims({stations["lat"].dims[0]: "location"})
    known = stations["soil_moisture"].count("time").values if "soil_moisture" in stations else 1
    order = np.argsort(-(_shallow(stations) * (known + 1)), kind="stable")
    places = np.column_stack([stations["lat"], stations["lon"]])[order]
    first = order[np.unique(places, axis=0, return_index=True)[1]]
    return stations.isel(location=np.sort(first))


def _parameters(
    given: Parameters | None,
    annual: xr.DataArray,
    product: xr.Dataset,
    pixels: Match | None,
) -> xr.Dataset:
    """The parameters for each site: by its class of rain, or those of its pixel."""
    if given is None:
        return preset(annual)
    given = open_parameters(given, product).compute()
    if is_by_rain(given):
        return preset(annual, given)
    moisture = moisture_of(product, allow_circular=True)
    estimate(product.chunk(), given, allow_circular=True)  # lazy, and raises for other places
    dims = [dim for dim in moisture.dims if dim != "time"]
    maps = given.drop_dims("class", errors="ignore")
    maps = maps.drop_vars(list(maps.coords))
    if not maps["z"].ndim:
        return maps
    if pixels is None:
        return maps.stack(place=dims, create_index=False).rename(place="location")
    return maps.isel({dim: xr.Variable("location", at) for dim, at in pixels.index.items()})


def _notes(
    status: np.ndarray, skill: xr.Dataset, sites: xr.Dataset, pixels: Match | None
) -> np.ndarray:
    """For each site, why it has no proxy score. The note is empty if it has one."""
    notes = np.array([Status(code).name.lower().replace("_", " ") for code in status], object)
    notes[status == Status.NO_CLASS] = "no class: its rain is not known in every month"
    fitted, counts = status == Status.FITTED, skill["n"].values
    notes[fitted] = ""
    notes[fitted & np.isnan(skill["pearson"].values)] = "no rain, or no estimate above zero"
    notes[fitted & (counts < FEWEST_WINDOWS)] = f"too short: under {FEWEST_WINDOWS} whole windows"
    notes[sites["precipitation"].isnull().all("time").values] = "no rain data"
    if pixels is not None:
        notes[~pixels.found] = "outside the product"
    return notes


def _named(scores: xr.Dataset, kind: str, valid: np.ndarray) -> dict[str, xr.DataArray]:
    named = {f"{kind}_{name}": scores[name].compute().where(valid) for name in _INDICATORS}
    return {f"{kind}_n": scores["n"].compute()} | named


def _agreement(scores: xr.Dataset) -> xr.Dataset:
    """How the proxy and the direct scores agree, by group of the stations that have both."""
    proxy, direct = (
        np.array([scores[f"{kind}_{name}"].values for name in _INDICATORS])
        for kind in ("proxy", "direct")
    )
    both = np.isfinite(proxy + direct).all(axis=0)
    groups = {("overall", "all"): both}
    for grouping, labels in _labels(scores).items():
        found = set(labels[both]) - {""}
        order = [c for c in RAIN_CLASSES if c in found] if grouping == "rain" else sorted(found)
        groups |= {(grouping, label): both & (labels == label) for label in order}

    table = np.array(
        [
            [_compare(p[own], d[own]) for p, d in zip(proxy, direct, strict=True)]
            for own in groups.values()
        ]
    )
    over, direct_over = proxy[-1] > 0, direct[-1] > 0
    counts = {
        "stations": ("stations with both kinds of score", both),
        "same_sign": ("stations whose two PBIAS have one sign", over == direct_over),
        "false_negative": ("stations with only the direct PBIAS above zero", direct_over & ~over),
        "false_positive": ("stations with only the proxy PBIAS above zero", over & ~direct_over),
    }
    variables: dict = {
        name: (("group", "indicator"), table[..., i], {"long_name": text})
        for i, (name, text) in enumerate(_STATISTICS.items())
    }
    for name, (text, mask) in counts.items():
        variables[name] = (
            "group",
            [(own & mask).sum() for own in groups.values()],
            {"long_name": text},
        )
    names = [label if kind == "overall" else f"{kind}: {label}" for kind, label in groups]
    return xr.Dataset(variables, {"group": names, "indicator": list(_INDICATORS)})


def _labels(scores: xr.Dataset) -> dict[str, np.ndarray]:
    labels = {"rain": scores["rain_class"].values.tolist()}
    if "climate" in scores.coords:
        labels["climate"] = [_KOPPEN.get(str(code)[:1], "") for code in scores["climate"].values]
    if "network" in scores.coords:
        labels["network"] = scores["network"].values.tolist()
    return {grouping: np.array(each, str) for grouping, each in labels.items()}


def _compare(proxy: np.ndarray, direct: np.ndarray) -> tuple[float, ...]:
    if not proxy.size:
        return (np.nan,) * len(_STATISTICS)
    varied = proxy.size > 2 and np.ptp(proxy) > 0 and np.ptp(direct) > 0
    correlation = pearsonr(proxy, direct) if varied else (np.nan, np.nan)
    return *correlation, np.abs(proxy - direct).mean(), (proxy - direct).mean()
