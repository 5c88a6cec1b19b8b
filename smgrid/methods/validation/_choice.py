"""One sensor for each pixel (Zhang et al. 2023, section 2.2)."""

import numpy as np
import xarray as xr

from smgrid.methods.validation._indicators import score_block
from smgrid.methods.validation._pairs import Pairs, station_rows
from smgrid.methods.validation._pixels import match, series_at
from smgrid.methods.validation._sampling import values_at
from smgrid.methods.validation._sensors import Sensors
from smgrid.methods.validation._thresholds import Thresholds


def choose(
    sensors: Sensors,
    pairs: Pairs,
    retrieval: np.ndarray,
    with_model: np.ndarray,
    limits: Thresholds,
) -> np.ndarray:
    """Leave out all but each pixel's best sensor, and say for each sensor what decided."""
    with_smap = _correlation(retrieval, pairs.station, limits)
    counts = pairs.paired.sum(axis=1)
    rivals: dict[tuple, list[int]] = {}
    for row, pixel in enumerate(zip(*pairs.pixels.index.values(), strict=True)):
        rivals.setdefault(pixel, []).append(row)

    rule, details = np.full(counts.size, "only sensor", object), {}
    for rows in (np.array(rows) for rows in rivals.values() if len(rows) > 1):
        smap, model = with_smap[rows], with_model[rows]
        if np.isnan(smap).all():
            basis, measure, merit = "most pairs", "pairs {:.0f}", counts[rows].astype(float)
        elif np.isnan(model[~np.isnan(smap)]).any():
            basis, measure, merit = "SMAP", "R with SMAP {:.3f}", smap
        else:
            basis, measure = "SMAP and model", "mean R with SMAP and the model {:.3f}"
            merit = (smap + model) / 2
        best = np.nanargmax(merit)
        rule[rows] = basis
        winner = f"{sensors.name(sensors.kept[rows[best]])} has {measure.format(merit[best])}"
        for row, own in zip(np.delete(rows, best), np.delete(merit, best), strict=True):
            shown = "too few retrievals for an R" if np.isnan(own) else measure.format(own)
            details[row] = f"it has {shown}; {winner}"
    beaten = np.isin(np.arange(counts.size), list(details))
    sensors.leave_out(beaten, "another sensor in the pixel", details.__getitem__)
    return rule.astype(str)


def model_correlation(
    model: xr.Dataset | None,
    stations: xr.Dataset,
    sensors: Sensors,
    slots: np.ndarray,
    limits: Thresholds,
) -> np.ndarray:
    """Each sensor's R with the model's cell that it lies in; NaN where that is not known."""
    if model is None:
        return np.full(sensors.kept.size, np.nan)
    cells = match(model, sensors["lat"], sensors["lon"], limits.max_distance_km)
    times, minutes = model["time"].values, limits.max_offset_minutes
    if np.isnan(values_at(np.zeros((1, times.size)), times, slots, minutes)).all():
        slots = times[(times >= slots[0]) & (times <= slots[-1])]  # such as daily at other hours
    modelled = series_at(model, ["soil_moisture"], cells)["soil_moisture"]
    measured = [
        values_at(records, stations["time"].values, slots, minutes)
        for records in station_rows(stations, "soil_moisture", sensors)
    ]
    r = _correlation(values_at(modelled, times, slots, minutes), np.concatenate(measured), limits)
    return np.where(cells.found, r, np.nan)


def _correlation(first: np.ndarray, second: np.ndarray, limits: Thresholds) -> np.ndarray:
    n, r = score_block(first, second, names=("n", "pearson")).T
    return np.where(n >= limits.fewest_pairs, r, np.nan)
