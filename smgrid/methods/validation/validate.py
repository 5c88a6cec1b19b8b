"""``validate``: score products against stations, after Zhang et al. (2023).

The steps are: pair each sensor with the products (``pairs.py``), choose one sensor for each pixel,
find the rain that defines events (``cube_series.py``), and score the pairs and the peaks.
Deeper layers are scored apart, in ``layers.py``.
"""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict

import numpy as np
import xarray as xr

from smgrid.core.errors import either, option, warn
from smgrid.cube.schema import check_cube, provenance, recorded, source_of
from smgrid.grids.geometry import Geometry
from smgrid.ingestion.inputs import CubeLike, as_series
from smgrid.ingestion.source_cube import open_source, recorded_cubes, recorded_path
from smgrid.methods.validation.cube_series import (
    WrongCubeError,
    driven_by_gauges,
    event_rain,
    from_cube,
    gauge_rain,
    independent_rain,
)
from smgrid.methods.validation.layers import layer_scores
from smgrid.methods.validation.pairs import (
    ANOMALY_R,
    Pairs,
    Products,
    Sensors,
    Thresholds,
    anomalies,
    by_name,
    common_slots,
    correlation,
    first_of,
    first_true,
    is_constant,
    pair_up,
    station_rows,
)
from smgrid.methods.validation.probes import one_row_for_each_probe
from smgrid.methods.validation.sampling import in_time_order, series_at, values_at, with_places
from smgrid.stats.metrics import metrics, ratio
from smgrid_kernels.peaks import FALSE_ALARMS, HITS, MISSES, count_events


def validate(
    products: Products,
    stations: CubeLike,
    *,
    cube: CubeLike | None = None,
    rain: CubeLike | None = None,
    model: CubeLike | None = None,
    variable: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    **options: float,
) -> xr.Dataset:
    """Score products against stations, all on the same pairs, with one sensor for each pixel.

    Each input may be a Dataset, a path or a table. Of a lazy input, only the chunks that hold a
    station are read. See docs/validation.md.

    Parameters
    ----------
    products
        A product or a cube, a list of them, or a dict by name. They are grids or points with
        positions. If a product has a smoothed series, that is scored too, as ``NAME_smoothed``.
        If one has the deeper layers of ``profile``, each layer is scored as well.
    stations
        ISMN or USCRN files, a table, or ``soil_moisture`` (m3 m-3) on (location, time) with
        positions. Names, depths (m) and ``precipitation`` (mm) are used if they are present.
        The probes may also lie along a dimension ``depth``.
    cube
        The cube that the products were made from. It gives the retrievals and the rain that drove
        the fill. If the first product is a path, the default is the cube that it records.
    rain
        Independent ``precipitation`` (mm), to define rain events. The default is the station's
        gauge, or else the cube's rain.
    model
        ERA5-Land or other modelled ``soil_moisture``, which helps choose among a pixel's sensors.
    variable, units
        For stations in a file or a table, the name and the units of a variable, as for ``read``.
    **options
        The thresholds below.

    Other Parameters
    ----------------
    max_depth : float, default 0.1
        The deepest that a sensor may reach, in m.
    max_distance : float, default 25
        How far, in km, a station may be from the nearest of a set of points.
    max_offset_minutes : float, default 30
        How far a station's value may be from the slot's time.
    min_pairs, min_subset_pairs : int, default 60 and 10
        The fewest pairs for a sensor to be scored, and for the scores of one subset.
    event_rain : float, default 0.5
        Rain above this, in mm a day, belongs to an event.
    heavy_percentile : float, default 80
        An event is heavy if a slot exceeds this percentile of the place's slots with rain.
    max_layer_gap : float, default 0.34
        How far any part of a layer may be from a probe, as a share of the layer's thickness.

    Returns
    -------
    xarray.Dataset
        In memory: the indicators of ``metrics`` (errors in m3 m-3) and ``anomaly_pearson`` by
        product, subset and location; ``pod``, ``far`` and ``csi`` by product, rain and location;
        the matched series; and ``left_out_reason`` for each other sensor. With deeper layers, also
        ``layer_pearson`` and the like by product, layer and site, against the depth-weighted mean
        of each station's probes. ``layer_note`` says why a score is missing.

    Raises
    ------
    SmgridError
        If an input or an option is unsuitable, or if no station can be scored.

    Examples
    --------
    Here the simulated truth in three cells plays the part of the stations.

    >>> cube = smgrid.sample()
    >>> truth = cube["truth"].isel(y=[2], x=[1, 4, 7]).stack(location=("y", "x"))
    >>> product = smgrid.gapfill(cube, "linear")
    >>> result = smgrid.validate(product, truth.rename("soil_moisture"), cube=cube)
    >>> result["pearson"].sizes["location"]
    3
    >>> bool(result["pearson"].sel(subset="overall").min() > 0.7)
    True
    """
    limits, named = Thresholds.parse(options), by_name(products)
    first, slots = next(iter(named.values())), common_slots(named)
    search = cube is None and isinstance(first_of(products), str | os.PathLike)
    if (cube := _recorded_cube(first) if search else cube) is not None:
        check_cube(cube := with_places(open_source(cube, first), "soil_moisture", "cube"))
    stations = one_row_for_each_probe(as_series(stations, variable, units))
    stations = with_places(stations, "soil_moisture", "stations")
    stations = in_time_order(stations, ["soil_moisture", "precipitation"])
    rain = None if rain is None else _series(rain, "precipitation", "rain")
    model = None if model is None else _series(model, "soil_moisture", "model")

    sensors = Sensors(stations)
    pairs = pair_up(named, stations, sensors, slots, limits)
    try:
        retrieval, driving = from_cube(cube, pairs, slots)
    except WrongCubeError as error:
        if not search:
            raise
        warn(f"{error.text} It is not used; give the right one with {option('cube')}.")
        cube, (retrieval, driving) = None, from_cube(None, pairs, slots)
    if cube is None and not recorded(first, "gapfill"):
        with suppress(WrongCubeError):  # a plain cube has its own retrievals and rain
            retrieval, driving = from_cube(first, pairs, slots)
    synchronous = np.isfinite(retrieval) if pairs.synchronous is None else pairs.synchronous
    with_model = _model_correlation(model, stations, sensors, slots, limits)
    chosen_by = _choose_sensors(sensors, pairs, retrieval, with_model, limits)
    if (chosen_by != "only sensor").any():
        _warn_of_choice(model, chosen_by, (synchronous & np.isnan(retrieval)).any())
    rest = sensors.narrow()
    pairs = pairs[rest]

    gauge = gauge_rain(stations, sensors, slots)
    if driving is not None:
        driving = driving[rest]
    elif driven_by_gauges(first):
        driving = gauge
    event_totals, rain_source = event_rain(
        pairs.paired,
        independent_rain(rain, sensors, slots, limits.max_distance),
        gauge,
        driving,
    )
    by_slot = ("location", "time")
    series = _matched(pairs, slots).assign(
        retrieval=(by_slot, retrieval[rest], _moisture("retrievals at the station's pixel")),
        synchronous=(by_slot, synchronous[rest], {"long_name": "the slot had a retrieval"}),
        precipitation=(by_slot, event_totals, {"long_name": "rain of events", "units": "mm"}),
        rain_source=("location", rain_source, {"long_name": "where precipitation is from"}),
        chosen_by=("location", chosen_by[rest], {"long_name": "what chose this sensor"}),
    )
    scores = [score(series, pairs.paired, limits) for score in (_subset_scores, _peak_scores)]
    scores.append(layer_scores(named, stations, slots, limits))
    result = xr.merge([*scores, series, sensors.left_out()], compat="equals", join="exact")

    inputs = {"stations": stations, "cube": cube, "rain": rain, "model": model}
    record = {
        "products": {name: source_of(product) for name, product in named.items()},
        **{role: None if given is None else source_of(given) for role, given in inputs.items()},
        **asdict(limits),
    }
    result.attrs = provenance(validate=record)
    return result.assign_coords(sensors.coordinates())


def _recorded_cube(product: xr.Dataset) -> xr.Dataset | None:
    cube = next(recorded_cubes(product), None)
    if cube is None and recorded(product, "gapfill"):
        path = recorded_path(product)
        cause = f"({path}) was not found" if path else "was not in a file"
        warn(
            f"The products' cube {cause}, so the rain that drove the fill is unknown. Give it "
            f"with {option('cube')}."
        )
    return cube


def _series(given: CubeLike, name: str, role: str) -> xr.Dataset:
    return in_time_order(with_places(as_series(given), name, role), [name])


def _choose_sensors(
    sensors: Sensors,
    pairs: Pairs,
    retrieval: np.ndarray,
    with_model: np.ndarray,
    limits: Thresholds,
) -> np.ndarray:
    """Keep the best sensor of each pixel. Returns, for each sensor, the rule that chose it."""
    with_smap = correlation(retrieval, pairs.station, limits)
    counts = pairs.paired.sum(axis=1)
    by_pixel: dict[tuple, list[int]] = {}
    for row, pixel in enumerate(zip(*pairs.pixels.index.values(), strict=True)):
        by_pixel.setdefault(pixel, []).append(row)

    # Each round ranks only the sensors that have its measure, and the best goes on to the next.
    rounds = (
        ("SMAP and model", "mean R with SMAP and the model", (with_smap + with_model) / 2),
        ("SMAP", "R with SMAP", with_smap),
    )
    rule, details = np.full(counts.size, "only sensor", object), {}
    short = []
    for rows in by_pixel.values():
        bases, longest = [], max(rows, key=counts.__getitem__)
        for basis, measure, skill in rounds:
            if len(known := [row for row in rows if not np.isnan(skill[row])]) < 2:
                continue
            bases.append(basis)
            best = max(known, key=skill.__getitem__)
            for row in set(known) - {best}:
                details[row] = (
                    f"{measure} is {skill[row]:.3f} ({counts[row]:,} pairs), against "
                    f"{skill[best]:.3f} ({counts[best]:,}) for {sensors.name(sensors.kept[best])}"
                )
            rows = [row for row in rows if row not in details]
        best = max(rows, key=lambda row: (not np.isnan(with_smap[row]), counts[row]))
        for row in set(rows) - {best}:
            bases.append("most pairs" if np.isnan(with_smap[best]) else "SMAP")
            details[row] = (
                f"too few retrievals for an R; {sensors.name(sensors.kept[best])} is kept"
            )
        if bases:
            rule[best] = bases[0] if np.isfinite(with_model[best]) else bases[-1]
        if 2 * counts[best] < counts[longest]:
            short.append((best, longest))
    if short:
        _warn_of_short_records(sensors, counts, short)
    not_chosen = np.isin(np.arange(counts.size), list(details))
    sensors.leave_out(not_chosen, "another sensor in the pixel", details.__getitem__)
    return rule.astype(str)


def _warn_of_short_records(
    sensors: Sensors, counts: np.ndarray, short: list[tuple[int, int]]
) -> None:
    """``short`` has the rows of each pixel's chosen sensor and of its longest."""
    chosen, longest = min(short, key=lambda rows: counts[rows[0]] / counts[rows[1]])
    fewest = f"min_pairs={counts[chosen] + 1}"
    others = f" The like holds in {len(short) - 1:,} more pixel(s)." if short[1:] else ""
    warn(
        f"{sensors.name(sensors.kept[chosen])} is chosen for its higher R, but has only "
        f"{counts[chosen]:,} pairs, where {sensors.name(sensors.kept[longest])} in the same pixel "
        f"has {counts[longest]:,}.{others} To leave out records so short, add "
        f"{either(f'--option {fewest}', fewest)}."
    )


def _model_correlation(
    model: xr.Dataset | None,
    stations: xr.Dataset,
    sensors: Sensors,
    slots: np.ndarray,
    limits: Thresholds,
) -> np.ndarray:
    """Each sensor's R with the model's cell that it lies in; NaN where that is not known."""
    if model is None:
        return np.full(sensors.kept.size, np.nan)
    cells = Geometry.of(model).locate(sensors["lat"], sensors["lon"], limits.max_distance)
    times, minutes = model["time"].values, limits.max_offset_minutes
    if np.isnan(values_at(np.zeros((1, times.size)), times, slots, minutes)).all():
        slots = times[(times >= slots[0]) & (times <= slots[-1])]  # as for a daily model
    modelled = series_at(model, ["soil_moisture"], cells)["soil_moisture"]
    measured = [
        values_at(records, stations["time"].values, slots, minutes)
        for records in station_rows(stations, "soil_moisture", sensors)
    ]
    r = correlation(values_at(modelled, times, slots, minutes), np.concatenate(measured), limits)
    return np.where(cells.found, r, np.nan)


def _warn_of_choice(model: xr.Dataset | None, chosen_by: np.ndarray, replaced: bool) -> None:
    if model is not None and not (chosen_by == "SMAP and model").any():
        warn(
            f"{source_of(model)} (the model) does not cover the places and times of the sensors "
            "that share a pixel, so they were chosen without it."
        )
    if replaced:
        warn(
            "The products keep only some retrievals, so the sensors that share a pixel were "
            f"compared with those alone. Give {option('cube')} to use all the retrievals."
        )


def _matched(pairs: Pairs, slots: np.ndarray) -> xr.Dataset:
    """The series and the pixel of each station."""
    dims, pixels = ("product", "location", "time"), pairs.pixels
    products = np.stack(list(pairs.moisture.values()))
    variables = {
        "product_soil_moisture": (dims, products, _moisture("product at the station's pixel")),
        "station_soil_moisture": (dims[1:], pairs.station, _moisture("station at the slot's time")),
        "pixel_lat": ("location", pixels.lat, {"units": "degrees_north"}),
        "pixel_lon": ("location", pixels.lon, {"units": "degrees_east"}),
        "distance": ("location", pixels.distance, {"units": "km"}),
    }
    for dim, positions in pixels.index.items():
        name = f"pixel_{dim}_index" if dim in ("lat", "lon") else f"pixel_{dim}"
        variables[name] = ("location", positions, {"long_name": f"position along {dim}"})
    if pairs.uncertainty:
        absent = np.full_like(pairs.station, np.nan)
        spread = np.stack([pairs.uncertainty.get(name, absent) for name in pairs.moisture])
        variables["product_uncertainty"] = (dims, spread, _moisture("standard deviation"))
    return xr.Dataset(variables, {"product": list(pairs.moisture), "time": slots})


def _moisture(text: str) -> dict[str, str]:
    return {"long_name": text, "units": "m3 m-3"}


def _subset_scores(series: xr.Dataset, paired: np.ndarray, limits: Thresholds) -> xr.Dataset:
    """All indicators, by product, subset and location."""
    warm = series["time"].dt.month.isin(range(5, 11)).values
    synchronous = series["synchronous"].values
    subsets = {
        "overall": paired,
        "synchronous": paired & synchronous,
        "non_synchronous": paired & ~synchronous,
        "may_to_october": paired & warm,
        "november_to_april": paired & ~warm,
    }
    products, station = series["product_soil_moisture"], series["station_soil_moisture"]
    product_anomaly, station_anomaly = (
        anomalies(each.values, paired, series["time"].values) for each in (products, station)
    )
    tables = []
    for among in subsets.values():
        scores = metrics(products, station.where(among)).reset_coords(drop=True)
        n = scores["n"]
        r = correlation(product_anomaly, np.where(among, station_anomaly, np.nan), limits)
        scores["anomaly_pearson"] = (
            n.dims,
            np.where(scores["pearson"].isnull(), np.nan, r),
            ANOMALY_R,
        )
        enough = n >= limits.fewest_pairs
        notes = {
            "no pairs": n.values == 0,
            f"fewer than {limits.fewest_pairs:g} pairs": ~enough.values,
            "the station is constant": is_constant(station.values, among),
            "the product is constant": is_constant(products.values, among),
            "the difference is constant": scores["ubrmse"].values == 0,
        }
        tables.append(scores.where(enough).assign(n=n, note=(n.dims, first_true(notes))))
    table = xr.concat(tables, "subset").assign_coords(subset=list(subsets))
    table["note"].attrs = {"long_name": "why a score is NaN"}
    return table.transpose("product", "subset", "location")


def _peak_scores(series: xr.Dataset, paired: np.ndarray, limits: Thresholds) -> xr.Dataset:
    """Counts of events, and POD, FAR and CSI, by product, class of rain and location."""
    times, rain = series["time"].values, series["precipitation"].values
    wet = float(np.float32(limits.event_rain * ((times[1] - times[0]) / np.timedelta64(1, "D"))))
    rainy = (row[row > 0].astype(float) for row in rain)
    heavy = np.array([np.percentile(r, limits.heavy_percentile) if r.size else 0.0 for r in rainy])

    def on_pairs(values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(np.where(paired, values, np.nan), np.float32)

    station = on_pairs(series["station_soil_moisture"].values)
    counts = np.zeros((series.sizes["product"], len(rain), 2, 4), np.int64)
    for product, own in zip(series["product_soil_moisture"].values, counts, strict=True):
        count_events(on_pairs(product), station, rain, wet, heavy, own)

    counts = counts.swapaxes(1, 2)
    hits, misses, false_alarms = (counts[..., i] for i in (HITS, MISSES, FALSE_ALARMS))
    events = counts.sum(axis=-1)
    notes = {
        "no rain data": np.isnan(rain).all(axis=1),
        "no rain event": ~(rain > wet).any(axis=1),
        "no such event has unbroken series": events == 0,
        "neither series peaks in an event": hits + misses + false_alarms == 0,
        "the station peaks in no event": hits + misses == 0,
        "the product peaks in no event": hits + false_alarms == 0,
    }
    scores = {
        "events": (events, "rain events with unbroken series"),
        "hits": (hits, "events in which both peak"),
        "misses": (misses, "events in which only the station peaks"),
        "false_alarms": (false_alarms, "events in which only the product peaks"),
        "pod": (ratio(hits, hits + misses), "probability of detection"),
        "far": (ratio(false_alarms, hits + false_alarms), "false alarm ratio"),
        "csi": (ratio(hits, hits + misses + false_alarms), "critical success index"),
        "peak_note": (first_true(notes), "why a peak score is NaN"),
    }
    dims = ("product", "rain", "location")
    return xr.Dataset(
        {name: (dims, values, {"long_name": text}) for name, (values, text) in scores.items()},
        {"rain": ["all", "heavy"]},
    )
