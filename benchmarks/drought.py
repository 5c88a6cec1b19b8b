"""Anomalies beside pytesmo's, and how uniform the percentiles are, at real stations.

The data are daily means at 64 SCAN stations (USDA NRCS), at five depths.
"""

import time
import warnings

import numpy as np
import xarray as xr
from pytesmo.time_series.anomaly import calc_anomaly, calc_climatology
from scipy.stats import kstest

import smgrid
from common import DATA, table

SAME_WINDOW = {"moving_avg_orig": 1, "moving_avg_clim": 31, "wraparound": True}


def pytesmo_anomalies(moisture):
    anomalies = np.full(moisture.shape, np.nan)
    for index, station in enumerate(moisture):
        if (series := station.to_series().dropna().astype(float)).size:
            normal = calc_climatology(series, **SAME_WINDOW)
            anomaly = calc_anomaly(series, climatology=normal, respect_leap_years=False)
            anomalies[index] = anomaly.reindex(moisture["time"].values)
    return anomalies


def main(path):
    warnings.filterwarnings("ignore", "The base period has")
    stations, lines = xr.load_dataset(path)["soil_moisture"], []
    smgrid.drought(stations)  # compiles
    for depth in stations["depth"].values:
        moisture = stations.sel(depth=depth)
        began = time.process_time()
        result = smgrid.drought(moisture)
        between = time.process_time()
        theirs = pytesmo_anomalies(moisture)
        speed = (time.process_time() - between) / (between - began)
        known = result["soil_moisture_anomaly"].notnull().values
        ours, theirs = result["soil_moisture_anomaly"].values[known], theirs[known]
        percentiles = result["soil_moisture_percentile"].values[known]
        shares = ", ".join(f"{np.mean(percentiles <= p):.1%}" for p in (30, 20, 10, 5, 2))
        r, rmsd = np.corrcoef(ours, theirs)[0, 1], np.sqrt(np.mean((ours - theirs) ** 2))
        distance = kstest(percentiles / 100, "uniform").statistic
        lines.append(
            (
                f"{100 * depth:g} cm, {known.sum():,} values",
                f"R {r:.5f}, RMSD {rmsd:.5f}, {speed:.0f} x as fast",
                f"KS {distance:.3f}; D0 to D4 or worse {shares}",
            )
        )
    table("Anomalies beside pytesmo, and percentiles beside a uniform distribution", lines)


if __name__ == "__main__":
    main(DATA / "scan" / "daily.nc")
