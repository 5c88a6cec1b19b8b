"""One sensor for each pixel (Zhang et al. 2023, section 2.2)."""

import numpy as np
import xarray as xr

from smgrid.methods.validation._pairs import Pairs, station_rows
from smgrid.methods.validation._pixels import match, series_at
from smgrid.methods.validation._sampling import values_at
from smgrid.methods.validation._sensors import Sensors
from smgrid.methods.validation._thresholds import Thresholds
from smgrid.stats._indicators import score_block


def choose(
    sensors: Sensors,
    pairs: Pairs,
    retrieval: np.ndarray,
    with_model: np.ndarray,
    limits: Thresholds,
) -> np.ndarray:
    """Leave out all but each pixel's best sensor, and say for each of those what chose it."""
    with_smap = _correlation(retrieval, pairs.station, limits)
    counts = pairs.paired.sum(axis=1)
    rivals: dict[tuple, list[int]] = {}
    for row, pixel in enumerate(zip(*pairs.pixels.index.values(), strict=True)):
        rivals.setdefault(pixel, []).append(row)

    # Like is compared with like: each round is among those that have its measure.
    rounds = (
        ("SMAP and model", "mean R with SMAP and the model", (with_smap + with_model) / 2),
        ("SMAP", "R with SMAP", with_smap),
    )
    rule, details = np.full(counts.size, "only sensor", object), {}
    for rows in rivals.values():
        bases = []
        for basis, measure, merit in rounds:
            if len(rated := [row for row in rows if not np.isnan(merit[row])]) < 2:
                continue
            bases.append(basis)
            best = max(rated, key=merit.__getitem__)
            for row in set(rated) - {best}:
                details[row] = (
                    f"{measure} is {merit[row]:.3f} ({counts[row]:,} pairs), against "
                    f"{merit[best]:.3f} ({counts[best]:,}) for {sensors.name(sensors.kept[best])}"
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
    cells = match(model, sensors["lat"], sensors["lon"], limits.max_distance)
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
