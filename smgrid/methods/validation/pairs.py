"""Pair each sensor with the products at its pixel, and say why any sensor is left out."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import reduce
from pathlib import PurePath
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.core.options import ThresholdSet, threshold
from smgrid.core.variables import DAY_MEAN
from smgrid.cube.schema import check_cube, check_range, recorded, source_of, step_days
from smgrid.grids.geometry import Geometry, Match
from smgrid.ingestion.inputs import CubeLike, as_cube
from smgrid.methods.validation.sampling import series_at, values_at, with_places
from smgrid.stats.metrics import score_block
from smgrid.stats.transforms import WINDOW_DAYS, from_moving_mean

Products: TypeAlias = CubeLike | Sequence[CubeLike] | Mapping[str, CubeLike]
SENSOR_NAMES = ("network", "station", "sensor")
SENSOR_POSITIONS = {
    "lat": "degrees_north",
    "lon": "degrees_east",
    "depth_from": "m",
    "depth_to": "m",
}
ANOMALY_R = {"long_name": f"Pearson's R of anomalies from a {WINDOW_DAYS}-day mean", "units": "1"}
SMOOTHED, _UNCERTAINTY = "soil_moisture_smoothed", "soil_moisture_uncertainty"
_SENSORS_AT_ONCE = 256  # limits memory, as hourly records are far longer than the slots


@dataclass(frozen=True)
class Thresholds(ThresholdSet):
    """Described in the docstring of ``validate``."""

    owner = "validate"

    max_depth: float = threshold(0.1)
    max_distance: float = threshold(25.0)
    max_offset_minutes: float = threshold(30.0)
    min_pairs: int = threshold(60, least=3)
    min_subset_pairs: int = threshold(10, least=3)
    event_rain: float = threshold(0.5)
    heavy_percentile: float = threshold(80.0, least=0, most=100)
    max_layer_gap: float = threshold(0.34, least=0, most=0.49)

    @property
    def fewest_pairs(self) -> int:
        """The fewest pairs that any one score needs."""
        return min(self.min_pairs, self.min_subset_pairs)


class Sensors:
    """``table`` has a row for each sensor. ``kept`` lists the rows that are not left out."""

    def __init__(self, stations: xr.Dataset) -> None:
        dims = [dim for dim in stations["soil_moisture"].dims if dim != "time"]
        if len(dims) != 1:
            raise SmgridError(
                f"{source_of(stations)} is a grid, but stations need dimensions (location, time). "
                "Are the products and the stations swapped?"
            )
        self.dim = dims[0]

        def column(name: str, default: object) -> np.ndarray:
            given = name in stations.variables and set(stations[name].dims) <= {self.dim}
            values = stations[name].values if given else np.asarray(default)
            return np.broadcast_to(values, stations.sizes[self.dim])

        labels = {"network": "", "station": stations[self.dim].values, "sensor": ""}
        self.table = pd.DataFrame(
            {name: [_text(cell) for cell in column(name, labels[name])] for name in SENSOR_NAMES}
            | {
                name: column(name, np.nan).astype(float)
                for name in (*SENSOR_POSITIONS, "values_removed")
            }
            | {"reason": "", "detail": ""},
        )
        self.kept = np.arange(len(self.table))

    def __getitem__(self, name: str) -> np.ndarray:
        return self.table[name].to_numpy()[self.kept]

    def name(self, row: int) -> str:
        return " ".join(filter(None, self.table.loc[row, list(SENSOR_NAMES)]))

    def leave_out(self, bad: np.ndarray, reason: str, detail: Callable[[int], str]) -> None:
        """Record the reason for each kept sensor that is ``bad`` and has no reason yet."""
        new = np.flatnonzero(bad & (self["reason"] == ""))
        if new.size:
            self.table.loc[self.kept[new], "reason"] = reason
            self.table.loc[self.kept[new], "detail"] = [detail(int(i)) for i in new]

    def narrow(self) -> np.ndarray:
        """Drop the sensors with a reason from ``kept``. Returns where the others were in it."""
        rest = np.flatnonzero(self["reason"] == "")
        self.kept = self.kept[rest]
        if not rest.size:
            lines = [
                f"\n  {len(rows):,} left out: {reason} "
                f"({self.name(rows.index[0])}: {rows['detail'].iloc[0]})"
                for reason, rows in self.table.groupby("reason", sort=False)
            ]
            raise SmgridError(f"No station can be scored.{''.join(lines)}")
        return rest

    def coordinates(self) -> dict[str, tuple]:
        return _variables(self.table.loc[self.kept], SENSOR_NAMES, "location", "")

    def left_out(self) -> dict[str, tuple]:
        rows = self.table.drop(index=self.kept)
        return _variables(rows, (*SENSOR_NAMES, "reason", "detail"), "left_out", "left_out_")


def _variables(rows: pd.DataFrame, texts: tuple[str, ...], dim: str, prefix: str) -> dict:
    return {prefix + name: (dim, np.array(rows[name].tolist(), str)) for name in texts} | {
        prefix + name: (dim, rows[name].to_numpy(), {"units": units})
        for name, units in SENSOR_POSITIONS.items()
    }


def _text(cell: object) -> str:
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def first_of(products: Products) -> CubeLike:
    """The first product, as the user gave it."""
    return _listed(products)[1][0]


def _listed(products: Products) -> tuple[list[str], list]:
    """The names, if the user gave any, and the products."""
    if isinstance(products, Mapping) and not isinstance(products, xr.Dataset):
        return [str(name) for name in products], list(products.values())
    return [], list(products) if isinstance(products, list | tuple) else [products]


def by_name(products: Products) -> dict[str, xr.Dataset]:
    """Open and check the products. Each is named by its key, or else its method or its file."""
    names, given = _listed(products)
    if not given:
        raise SmgridError("There is no product to validate.")
    datasets = [with_places(as_cube(product), "soil_moisture", "product") for product in given]
    for product in datasets:
        check_cube(product)
    names = names or _names(datasets)
    smoothed = [f"{n}_smoothed" for n, p in zip(names, datasets, strict=True) if SMOOTHED in p]
    name, count = Counter(names + smoothed).most_common(1)[0]
    if count > 1:
        raise SmgridError(f"Two products are called {name}. Give one another name.")
    return dict(zip(names, datasets, strict=True))


def _names(products: list[xr.Dataset]) -> list[str]:
    fills = [recorded(product, "gapfill") for product in products]
    files = [PurePath(product.encoding.get("source", "product")).stem for product in products]
    names = [fill["method"] if fill else file for fill, file in zip(fills, files, strict=True)]
    names = [
        file if names.count(name) > 1 and "source" in product.encoding else name
        for name, file, product in zip(names, files, products, strict=True)
    ]
    return [f"{name}_{i + 1}" if names.count(name) > 1 else name for i, name in enumerate(names)]


def common_slots(products: dict[str, xr.Dataset]) -> np.ndarray:
    steps = {name: 24 * step_days(product) for name, product in products.items()}
    if len(set(steps.values())) > 1:
        listed = ", ".join(f"{name} {hours:g} h" for name, hours in steps.items())
        raise SmgridError(f"The products' steps differ ({listed}). Validate them one by one.")
    slots = reduce(np.intersect1d, (product["time"].values for product in products.values()))
    if slots.size < 2:
        listed = "; ".join(f"{name} {period(p['time'].values)}" for name, p in products.items())
        raise SmgridError(f"The products share no slots ({listed}). Validate them one by one.")
    return slots


def period(times: np.ndarray) -> str:
    return " to ".join(np.datetime_as_string(times[[0, -1]], "m"))


@dataclass(frozen=True)
class Pairs:
    """Arrays of (sensor, slot), for the sensors that are kept."""

    pixels: Match  # in the first product
    station: np.ndarray
    moisture: dict[str, np.ndarray]
    uncertainty: dict[str, np.ndarray]
    paired: np.ndarray  # where the station and every product have a value
    # These two come from the products' flags, and are None if no product has flags.
    synchronous: np.ndarray | None
    retrieval: np.ndarray | None

    def __getitem__(self, rows: np.ndarray) -> "Pairs":
        def select(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: series[rows] for name, series in value.items()}
            return None if value is None else value[rows]

        return Pairs(*(select(getattr(self, field.name)) for field in fields(self)))


def pair_up(
    products: dict[str, xr.Dataset],
    stations: xr.Dataset,
    sensors: Sensors,
    slots: np.ndarray,
    limits: Thresholds,
) -> Pairs:
    """The pairs of the sensors that can be scored. The others get a reason in ``sensors``."""
    _screen_positions(sensors, limits)
    sensors.narrow()

    pixels = {
        name: Geometry.of(product).locate(sensors["lat"], sensors["lon"], limits.max_distance)
        for name, product in products.items()
    }
    for name, nearest in pixels.items():
        _screen_area(sensors, name, nearest)
    rest = sensors.narrow()

    station = _station_series(stations, sensors, slots, limits)
    with_values = sensors.narrow()
    pixels = {name: nearest[rest[with_values]] for name, nearest in pixels.items()}
    pairs = _read_pairs(products, pixels, station[with_values], slots)
    _screen_pairs(sensors, pairs, limits)
    return pairs[sensors.narrow()]


def station_rows(stations: xr.Dataset, name: str, sensors: Sensors) -> Iterator[np.ndarray]:
    """The kept sensors' own records, as (sensor, time) batches."""
    sizes = {sensors.dim: stations.sizes[sensors.dim], "time": stations.sizes["time"]}
    variable = stations[name].variable
    if set(variable.dims) != set(sizes):
        variable = variable.set_dims(sizes)
    batches = np.array_split(sensors.kept, -(-sensors.kept.size // _SENSORS_AT_ONCE))
    return (variable.isel({sensors.dim: rows}).transpose(*sizes).values for rows in batches)


def _screen_positions(sensors: Sensors, limits: Thresholds) -> None:
    unplaced = np.isnan(sensors["lat"] + sensors["lon"])
    sensors.leave_out(unplaced, "no position", lambda _: "lat or lon is NaN")
    depth = np.fmax(np.abs(sensors["depth_from"]), np.abs(sensors["depth_to"]))
    sensors.leave_out(
        depth > limits.max_depth + 1e-6,  # 0.1 is a little more in float32
        "too deep",
        lambda i: f"reaches {depth[i]:g} m; max_depth is {limits.max_depth:g}",
    )


def _screen_area(sensors: Sensors, product: str, nearest: Match) -> None:
    hint = "; see max_distance" if len(nearest.index) == 1 else ""
    sensors.leave_out(
        ~nearest.found,
        "outside the product",
        lambda i: f"the nearest pixel of {product} is {nearest.distance[i]:,.1f} km away{hint}",
    )


def meeting_times(
    moisture: xr.DataArray, slots: np.ndarray, limits: Thresholds
) -> tuple[np.ndarray, float]:
    """The time of each station value, and how many minutes it may be from a slot."""
    times, minutes = moisture["time"].values, limits.max_offset_minutes
    if DAY_MEAN.items() <= moisture.attrs.items():
        # A day's mean meets the slot that is nearest its noon.
        step = (np.diff(slots) / np.timedelta64(1, "m")).min(initial=24 * 60)
        return times - np.timedelta64(12, "h"), max(minutes, step / 2)
    return times, minutes


def _station_series(
    stations: xr.Dataset, sensors: Sensors, slots: np.ndarray, limits: Thresholds
) -> np.ndarray:
    sampled, spans = [], []
    times, minutes = meeting_times(stations["soil_moisture"], slots, limits)
    for records in station_rows(stations, "soil_moisture", sensors):
        check_range("soil_moisture", records, f"{source_of(stations)} (the stations)")
        sampled.append(values_at(records, times, slots, minutes))
        spans += [
            (own := times[np.isfinite(record)])[[0, -1] if own.size else []] for record in records
        ]
    station = np.concatenate(sampled)

    empty, removed = np.array([not span.size for span in spans]), sensors["values_removed"]
    sensors.leave_out(
        empty & (removed > 0),
        "no good values",
        lambda i: f"none of its {removed[i]:,.0f} values is flagged G",
    )
    sensors.leave_out(empty, "no good values", lambda _: "every value is missing")
    unsampled = np.isnan(station).all(axis=1)
    no_overlap = np.array([bool(s.size) and (s[0] > slots[-1] or s[-1] < slots[0]) for s in spans])
    sensors.leave_out(
        unsampled & no_overlap,
        "no overlap in time",
        lambda i: f"it covers {period(spans[i])} and the products {period(slots)}",
    )
    sensors.leave_out(
        unsampled,
        "no values at the slots",
        lambda _: f"none is within max_offset_minutes, {limits.max_offset_minutes:g}, of a slot",
    )
    return station


def _read_pairs(
    products: dict[str, xr.Dataset],
    pixels: dict[str, Match],
    station: np.ndarray,
    slots: np.ndarray,
) -> Pairs:
    """Read each product at the sensors' pixels."""
    moisture, uncertainty = {}, {}
    synchronous = retrieval = None
    for name, product in products.items():
        observed, replaced = _bit(product, "observed"), _bit(product, "retrieval_replaced")
        wanted = ["soil_moisture", *(v for v in (SMOOTHED, _UNCERTAINTY) if v in product)]
        columns = np.searchsorted(product["time"].values, slots)
        series = series_at(product, wanted + ["flag"] * bool(observed), pixels[name])
        series = {variable: values[:, columns] for variable, values in series.items()}
        if not recorded(product, "gapfill"):  # a water balance can pass 1 after a storm
            check_range("soil_moisture", series["soil_moisture"], source_of(product))

        for entry, variable in ((name, "soil_moisture"), (f"{name}_smoothed", SMOOTHED)):
            if variable in series:
                moisture[entry] = series[variable].astype(np.float32)
                if _UNCERTAINTY in series:
                    uncertainty[entry] = series[_UNCERTAINTY].astype(np.float32)
        if observed:
            flag = np.nan_to_num(series["flag"]).astype(int)  # masking makes floats of flags
            kept = np.where(flag & observed, moisture[name], np.nan)
            if retrieval is None:
                synchronous, retrieval = flag & (observed | replaced) > 0, kept
            else:
                retrieval = np.where(np.isnan(retrieval) & synchronous, kept, retrieval)
    paired = np.logical_and.reduce([np.isfinite(each) for each in (station, *moisture.values())])
    first = next(iter(pixels.values()))
    return Pairs(first, station, moisture, uncertainty, paired, synchronous, retrieval)


def _bit(product: xr.Dataset, meaning: str) -> int:
    attrs = product["flag"].attrs if "flag" in product else {}
    meanings, masks = attrs.get("flag_meanings", "").split(), attrs.get("flag_masks", [])
    return int(dict(zip(meanings, np.atleast_1d(masks), strict=False)).get(meaning, 0))


def _screen_pairs(sensors: Sensors, pairs: Pairs, limits: Thresholds) -> None:
    empty = {name: np.isnan(values).all(axis=1) for name, values in pairs.moisture.items()}
    sensors.leave_out(
        np.any(list(empty.values()), axis=0),
        "no product data",
        lambda i: f"its pixel is empty in {_faulty_products(empty, i)}",
    )
    counts = pairs.paired.sum(axis=1)
    sensors.leave_out(
        counts < limits.min_pairs,
        "too few pairs",
        lambda i: f"{counts[i]} pairs; min_pairs is {limits.min_pairs:g}",
    )
    sensors.leave_out(
        is_constant(pairs.station, pairs.paired),
        "constant station",
        lambda i: f"it reads {pairs.station[i, pairs.paired[i].argmax()]:g} in every pair",
    )
    flat = {name: is_constant(values, pairs.paired) for name, values in pairs.moisture.items()}
    sensors.leave_out(
        np.any(list(flat.values()), axis=0),
        "constant product",
        lambda i: f"its pixel never changes in {_faulty_products(flat, i)}",
    )


def is_constant(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    lowest = values.min(axis=-1, where=among, initial=np.inf)
    return lowest == values.max(axis=-1, where=among, initial=-np.inf)


def anomalies(values: np.ndarray, paired: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Departures from the mean of the pairs in the 35 days around each pair.

    Only pairs count, so that a gap in one series shifts the means of both alike.
    """
    step = float((slots[1] - slots[0]) / np.timedelta64(1, "D"))
    return from_moving_mean(np.where(paired, values, np.nan), step)


def correlation(first: np.ndarray, second: np.ndarray, limits: Thresholds) -> np.ndarray:
    """Pearson's R along the last axis; NaN where there are too few pairs."""
    n, r = np.moveaxis(score_block(first, second, names=("n", "pearson")), -1, 0)
    return np.where(n >= limits.fewest_pairs, r, np.nan)


def first_true(notes: dict[str, np.ndarray]) -> np.ndarray:
    return np.select(np.broadcast_arrays(*notes.values()), list(notes), "")


def _faulty_products(faults: dict[str, np.ndarray], row: int) -> str:
    return ", ".join(name for name, faulty in faults.items() if faulty[row])
