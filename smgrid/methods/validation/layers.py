"""Score each soil layer of the products against the depth-weighted mean of a station's probes."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from smgrid.core.errors import warn
from smgrid.core.variables import LAYERS, layer_in_words
from smgrid.cube.schema import check_cube, check_range, source_of
from smgrid.grids.geometry import Geometry, Match
from smgrid.methods.validation.pairs import (
    ANOMALY_R,
    SMOOTHED,
    Sensors,
    Thresholds,
    anomalies,
    correlation,
    first_true,
    is_constant,
    meeting_times,
    station_rows,
)
from smgrid.methods.validation.probes import Span, cover, depths_in_metres, in_cm
from smgrid.methods.validation.sampling import series_at, values_at, with_places
from smgrid.stats.metrics import metrics

SURFACE, *DEEPER = LAYERS
SCORES = ("n", "pearson", "anomaly_pearson", "ubrmse", "rmse", "mbd")
SITE_LABELS = ("network", "station", "lat", "lon")
NOT_COVERED, NOT_IN_PRODUCT = "the probes do not cover the layer", "the product lacks the layer"
_SAME_PLACE = 3  # decimals of a degree, or about 100 m

Probes = dict[Span, np.ndarray]  # one station's values at the slots, for each depth


class LayerMean(NamedTuple):
    values: np.ndarray
    covered: bool
    probes: str  # their weights, or why they do not cover the layer


def layer_scores(
    products: dict[str, xr.Dataset], stations: xr.Dataset, slots: np.ndarray, limits: Thresholds
) -> xr.Dataset:
    """Scores by product, layer and site. It is empty if no product has more than the surface."""
    layers = [name for name in LAYERS if any(name in each for each in products.values())]
    if layers == [SURFACE]:
        return xr.Dataset()
    sensors = Sensors(stations)
    pixels = _keep_inside(sensors, products, limits)
    _, first, site = np.unique(_site_numbers(stations, sensors), True, True)
    pixels = {name: match[first] for name, match in pixels.items()}
    names, modelled, held = _product_layers(products, pixels, layers, slots)
    # Each layer is scored on the pairs of all the products that have it.
    valued = np.isfinite(modelled).all(axis=0, where=held[..., None, None])

    probes = _probes_by_site(stations, sensors, site, slots, limits)
    means = [
        [layer_mean(*own, LAYERS[layer], limits) for own in zip(probes, by_site, strict=True)]
        for layer, by_site in zip(layers, valued, strict=True)
    ]
    measured, covered, texts = (
        np.array([[getattr(mean, field) for mean in row] for row in means])
        for field in LayerMean._fields
    )
    paired = valued & np.isfinite(measured)
    notes = first_true(
        {
            NOT_IN_PRODUCT: ~held[..., None],
            NOT_COVERED: ~covered,
            "no product data": ~valued.any(axis=-1),
            f"fewer than {limits.min_pairs:g} pairs": paired.sum(axis=-1) < limits.min_pairs,
            "the station is constant": is_constant(measured, paired),
            "the product is constant": is_constant(modelled, paired),
        }
    )
    _warn_if_not_covered(stations, layers, covered, texts, [sensors["station"][i] for i in first])

    dims, in_m3 = ("product", "layer", "site", "time"), {"units": "m3 m-3"}
    product = xr.DataArray(modelled, dims=dims, attrs={"long_name": "product's layer"} | in_m3)
    station = xr.DataArray(measured, dims=dims[1:], attrs={"long_name": "probes' mean"} | in_m3)
    plain = [name for name in SCORES if name != "anomaly_pearson"]
    scores = metrics(product, station.where(paired), indicators=plain)
    r = correlation(anomalies(modelled, paired, slots), anomalies(measured, paired, slots), limits)
    scores["anomaly_pearson"] = (dims[:-1], r, ANOMALY_R)
    variables = {
        **{
            name: scores[name].where(notes == "") if name != "n" else scores[name]
            for name in SCORES
        },
        "note": (dims[:-1], notes, {"long_name": "why a layer's scores are NaN"}),
        "probes": (dims[1:-1], texts, {"long_name": "the probes and their weights"}),
        "product_soil_moisture": product,
        "station_soil_moisture": station,
    }
    in_first = next(iter(pixels.values()))
    labels = {name: np.array(sensors[name][first].tolist()) for name in SITE_LABELS}
    labels |= {"pixel_lat": in_first.lat, "pixel_lon": in_first.lon}
    return xr.Dataset(
        {f"layer_{name}": variable for name, variable in variables.items()},
        {"product": names, "layer": layers, "time": slots}
        | {f"site_{name}": ("site", values) for name, values in labels.items()},
    )


def layer_mean(probes: Probes, valued: np.ndarray, depth: float, limits: Thresholds) -> LayerMean:
    """The mean at each slot where every probe with a weight has a value.

    The weights are the same at all slots, or the mean would jump whenever a probe failed. So if
    there are too few pairs with the ``valued`` slots, the probes with the shortest records are
    left out for good, as long as the others cover the layer.
    """
    nothing = np.full(valued.shape, np.nan, np.float32)
    if not probes:
        return LayerMean(nothing, False, "no probe of known depth varies at the products' slots")

    def mean_of(spans: list[Span]) -> LayerMean:
        weights, fault = cover(spans, depth, limits.max_layer_gap)
        if not weights:
            return LayerMean(nothing, False, fault)
        values = np.sum([weight * probes[span] for span, weight in weights.items()], axis=0)
        text = ", ".join(f"{in_cm(span)} cm {weight:.1%}" for span, weight in weights.items())
        return LayerMean(values, True, text)

    def pairs(values: np.ndarray) -> int:
        return int(np.count_nonzero(np.isfinite(values) & valued))

    spans = sorted(probes, key=lambda span: pairs(probes[span]))
    mean = with_all = mean_of(spans)
    for shortest in spans.copy():
        if not mean.covered or pairs(mean.values) >= limits.min_pairs:
            break
        others = [span for span in spans if span != shortest]
        if others and (without := mean_of(others)).covered:
            mean, spans = without, others
    return mean if pairs(mean.values) >= limits.min_pairs else with_all


def _keep_inside(
    sensors: Sensors, products: dict[str, xr.Dataset], limits: Thresholds
) -> dict[str, Match]:
    """Keep the sensors that lie in every product, and give their pixels."""
    sensors.kept = sensors.kept[np.isfinite(sensors["lat"] + sensors["lon"])]
    pixels = {
        name: Geometry.of(product).locate(sensors["lat"], sensors["lon"], limits.max_distance)
        for name, product in products.items()
    }
    inside = np.flatnonzero(np.logical_and.reduce([match.found for match in pixels.values()]))
    sensors.kept = sensors.kept[inside]
    return {name: match[inside] for name, match in pixels.items()}


def _site_numbers(stations: xr.Dataset, sensors: Sensors) -> np.ndarray:
    """Sensors are of one station if they share its names and its position."""
    keys = sensors.table.loc[sensors.kept, list(SITE_LABELS)].round(_SAME_PLACE)
    if "station" not in stations.variables:  # each sensor is then named by its row
        keys = keys.drop(columns="station")
    return keys.groupby(list(keys), sort=False).ngroup().to_numpy()


def _product_layers(
    products: dict[str, xr.Dataset], pixels: dict[str, Match], layers: list[str], slots: np.ndarray
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The names, the values on (product, layer, site, time), and which layers each product has."""
    entries: dict[str, dict[str, np.ndarray]] = {}
    for name, product in products.items():
        for layer in (layer for layer in DEEPER if layer in product):
            check_cube(with_places(product, layer, "product"))
        wanted = [variable for variable in (*layers, SMOOTHED) if variable in product]
        columns = np.searchsorted(product["time"].values, slots)
        series = series_at(product, wanted, pixels[name])
        entries[name] = {variable: values[:, columns] for variable, values in series.items()}
        for layer in (layer for layer in DEEPER if layer in series):
            check_range("soil_moisture", series[layer], f"{source_of(product)} ({layer})")
        if SMOOTHED in series:
            entries[f"{name}_smoothed"] = {SURFACE: entries[name][SMOOTHED]}
    absent = np.full(next(iter(entries.values()))[SURFACE].shape, np.nan)
    values = [[own.get(layer, absent) for layer in layers] for own in entries.values()]
    held = [[layer in own for layer in layers] for own in entries.values()]
    return list(entries), np.array(values, np.float32), np.array(held)


def _probes_by_site(
    stations: xr.Dataset, sensors: Sensors, site: np.ndarray, slots: np.ndarray, limits: Thresholds
) -> list[Probes]:
    """Probes at one depth are averaged. A probe that is stuck at one value is not used."""
    ends = np.abs([sensors["depth_from"], sensors["depth_to"]])
    if np.isnan(ends).all() and "depth" in stations.variables:
        ends[:] = np.broadcast_to(depths_in_metres(stations), len(sensors.table))[sensors.kept]
    # Stations may hold layer means already. Each is then one probe that spans its layer.
    given = [layer for layer in DEEPER if layer in stations]
    if given:
        ends[:, np.isnan(ends).all(axis=0)] = [[0], [LAYERS[SURFACE]]]
    spans = {SURFACE: np.column_stack([np.fmin(*ends), np.fmax(*ends)]).round(4).tolist()}
    spans |= {layer: [[0.0, LAYERS[layer]]] * site.size for layer in given}

    found: list[dict[Span, list]] = [defaultdict(list) for _ in range(site.max() + 1)]
    for name, own in spans.items():
        times, minutes = meeting_times(stations[name], slots, limits)
        sampled = []
        for records in station_rows(with_places(stations, name, "stations"), name, sensors):
            check_range("soil_moisture", records, f"{source_of(stations)} (the stations)")
            sampled += list(values_at(records, times, slots, minutes))
        for number, (top, bottom), values in zip(site, own, sampled, strict=True):
            if np.isfinite(top) and np.fmax.reduce(values) > np.fmin.reduce(values):
                found[number][top, bottom].append(values)
    return [{span: _mean_of_known(rows) for span, rows in own.items()} for own in found]


def _mean_of_known(rows: list[np.ndarray]) -> np.ndarray:
    counts = np.isfinite(rows).sum(axis=0)
    return (np.nansum(rows, axis=0) / np.where(counts, counts, np.nan)).astype(np.float32)


def _warn_if_not_covered(
    stations: xr.Dataset, layers: list[str], covered: np.ndarray, why: np.ndarray, names: list[str]
) -> None:
    if bare := [i for i, layer in enumerate(layers) if layer != SURFACE and not covered[i].any()]:
        warn(
            f"No station in {source_of(stations)} has probes that cover "
            f"{' or '.join(layer_in_words(layers[i]) for i in bare)}, so that is not scored. At "
            f"station {names[0]}, {why[bare[0], 0]}."
        )


def layer_tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    """A validation's layers as tables: medians, and a row for each site. Empty if it has none."""
    if "layer_note" not in result:
        return {}
    own = result[[f"layer_{name}" for name in (*SCORES, "note", "probes")]]
    rows = own.to_dataframe(["product", "layer", "site"]).reset_index()
    rows = rows.rename(columns=lambda name: name.removeprefix("layer_").removeprefix("site_"))
    rows = rows.loc[
        rows["note"] != NOT_IN_PRODUCT,
        ["product", "layer", *SITE_LABELS, *SCORES, "note", "probes"],
    ]
    scored = rows[list(SCORES)].where(rows["note"] == "", axis=0)
    groups = scored.groupby([rows["product"], rows["layer"]], sort=False)
    medians = groups.median()
    medians.insert(0, "stations", groups["n"].count())
    return {"layer_summary": medians.reset_index(), "layers": rows}
