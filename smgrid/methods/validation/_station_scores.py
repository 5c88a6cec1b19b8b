"""The scores of matched series, each with a note on why it is NaN where it is."""

import numpy as np
import xarray as xr

from smgrid.methods.validation._pairs import is_constant
from smgrid.methods.validation._thresholds import Thresholds
from smgrid.stats._indicators import ratio
from smgrid.stats._metrics import metrics
from smgrid_kernels._peaks import FALSE_ALARMS, HITS, MISSES, count_events


def subset_scores(series: xr.Dataset, paired: np.ndarray, limits: Thresholds) -> xr.Dataset:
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
    tables = []
    for among in subsets.values():
        scores = metrics(products, station.where(among)).reset_coords(drop=True)
        n = scores["n"]
        enough = n >= limits.fewest_pairs
        notes = {
            "no pairs": n.values == 0,
            f"fewer than {limits.fewest_pairs:g} pairs": ~enough.values,
            "the station is constant": is_constant(station.values, among),
            "the product is constant": is_constant(products.values, among),
            "the difference is constant": scores["ubrmse"].values == 0,
        }
        tables.append(scores.where(enough).assign(n=n, note=(n.dims, _first_true(notes))))
    table = xr.concat(tables, "subset").assign_coords(subset=list(subsets))
    table["note"].attrs = {"long_name": "why a score is NaN"}
    return table.transpose("product", "subset", "location")


def peak_scores(series: xr.Dataset, paired: np.ndarray, limits: Thresholds) -> xr.Dataset:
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
        "peak_note": (_first_true(notes), "why a peak score is NaN"),
    }
    dims = ("product", "rain", "location")
    return xr.Dataset(
        {name: (dims, values, {"long_name": text}) for name, (values, text) in scores.items()},
        {"rain": ["all", "heavy"]},
    )


def _first_true(notes: dict[str, np.ndarray]) -> np.ndarray:
    return np.select(np.broadcast_arrays(*notes.values()), list(notes), "")
