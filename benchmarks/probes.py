"""The smoother's error on real probes over linear's, by site, step and length of gap.

A record is cut into spans of the gap's length, which are dealt at random into five folds. Each
fold is hidden in turn, and the smoother is fitted without it.
"""

import time

import numpy as np
import pandas as pd
import xarray as xr

import smgrid
from common import DATA, SMALL, table

GAP_DAYS, FOLDS, HOURS = (1, 3, 10), 5, (3, 6, 12, 24)
HEADER = (*(f"{days} d" for days in GAP_DAYS), "worst fold", "90% covers")
SM2RAIN = ("CER_1hour_2011", "K10_1hour_2007", "VOB_1hour_2008")


def hourly_sites():
    """Every hourly sensor that has rain beside it, for its first three years at most."""
    for name in SM2RAIN:
        _, saturation, rain = np.loadtxt(DATA / "sm2rain" / f"{name}.txt").T
        times = pd.date_range(f"{name[-4:]}-01-01 01:00", periods=rain.size, freq="h")
        values = {"soil_moisture": ("time", 0.45 * saturation), "precipitation": ("time", rain)}
        yield name[:3], xr.Dataset(values, {"time": times})
    for path in (
        "hawaii/ismn-silver-sword.zip",
        "formats/uscrn/CRNH0203-2025-NV_Mercury_3_SSW.txt",
    ):
        sensors = smgrid.read(DATA / path)
        for i in range(sensors.sizes["location"]):
            site = sensors.isel(location=i)
            both = site.time[site.soil_moisture.notnull() & site.precipitation.notnull()].values
            if both.size:
                times = pd.date_range(both[0], both[-1], freq="h")[: 3 * 8766]
                name = f"{site.station.item()} {site.sensor.item()}"
                yield name, site.reset_coords(drop=True).reindex(time=times)


def coarser(site, hours):
    """The last reading of each step, with the step's rain."""
    last = site.isel(time=slice(hours - 1, None, hours))
    rain = site.precipitation.coarsen(time=hours, boundary="trim").reduce(np.sum)
    return last.assign(precipitation=("time", rain.values))


def scores(site, folds=FOLDS):
    """The ratio of RMSEs for each length of gap, the worst fold's ratio, and the coverage."""
    truth, ratios, worst, inside = site.soil_moisture.values, [], 0, []
    days = ((site.time - site.time[0]) / np.timedelta64(1, "D")).values
    for gap in GAP_DAYS:
        spans = (days // gap).astype(int)
        fold_of = np.random.default_rng(gap).permutation(spans[-1] + 1)[spans] % FOLDS
        squares = []
        for fold in range(folds):
            rest = site.assign(soil_moisture=site.soil_moisture.where(fold_of != fold))
            ours, line = (smgrid.gapfill(rest, method) for method in ("smoother", "linear"))
            errors = np.array([each.soil_moisture.values - truth for each in (ours, line)])
            scored = (fold_of == fold) & ~np.isnan(errors).any(axis=0)
            if scored.any():
                squares.append(np.sum(errors[:, scored] ** 2, axis=1))
                worst = max(worst, np.sqrt(np.divide(*squares[-1])))
                inside.extend(
                    (abs(errors[0]) < 1.645 * ours.soil_moisture_uncertainty.values)[scored]
                )
        ratios.append(np.sqrt(np.divide(*np.sum(squares, axis=0))))
    return *ratios, worst, np.mean(inside)


def row(name, figures):
    return name, *(f"{figure:.2f}" for figure in figures)


def daily_stations():
    stations = xr.load_dataset(DATA / "scan" / "daily.nc").isel(station=slice(0, None, 2))
    rows = [("depth", *HEADER)]
    for depth in (0.05, 0.5):
        sites = (stations.sel(depth=depth, station=each, drop=True) for each in stations.station)
        found = [
            scores(site.reset_coords(drop=True), 1)
            for site in sites
            if site.soil_moisture.count() > 365
        ]
        rows.append(row(f"{depth} m, median of {len(found)}", np.median(found, axis=0)))
        worse = np.mean(np.array(found)[:, :3] > 1.05, axis=0)
        rows.append((*row("  share over 1.05", worse), "", ""))
    table("Daily means at SCAN stations, one fold", rows)


if __name__ == "__main__":
    sites = dict(hourly_sites())
    found = {name: scores(site, 1 if SMALL else FOLDS) for name, site in sites.items()}
    rows = [row(name, figures) for name, figures in found.items()]
    middle = row("median", np.median(list(found.values()), axis=0))
    table("Hourly probes: the smoother's RMSE over linear's", [("", *HEADER), *rows, middle])

    rows = [("step", *HEADER)]
    for hours in HOURS:
        figures = [scores(coarser(sites[name[:3]], hours)) for name in SM2RAIN]
        rows.append(row(f"{hours} h", np.max(figures, axis=0)))
    table("Longer steps: the highest of the first three sites", rows)
    daily_stations()
    start = time.process_time()
    smgrid.gapfill(sites["CER"], "smoother")
    print(f"\nA year of hours takes {time.process_time() - start:.2f} s of CPU.")
