"""Judge SMAP by rain gauges, as Do et al. (2024) do.

    python recipes/do_2024.py CUBE STATIONS OUTPUT [--until 2016-12-31] [--rain CUBE]

CUBE holds SMAP's retrievals, and STATIONS is an ISMN download. Stations are calibrated up to
--until, and SMAP is judged after it. OUTPUT gets the parameters, proxy.nc and report.html.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import smgrid
from _shared import computing, new_folder, parser_for, run
from smgrid import sm2rain

CLIMATES = {"A": "tropical", "B": "arid", "C": "temperate", "D": "cold", "E": "polar"}
MOST_IN_A_CURVE, BINS = 50, 20


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("cube")
    parser.add_argument("stations")
    parser.add_argument("output", help="a folder for the results")
    parser.add_argument("--until", default="2016-12-31", help="the last day of calibration")
    parser.add_argument("--rain", help="a cube of rain, such as Daymet; else the stations' gauges")
    parser.add_argument("--min-days", type=int, default=730, help="of data, to be calibrated")
    parser.add_argument("--fill", default="dct", choices=["dct", "linear"])
    args = parser.parse_args()
    output = new_folder(args.output)

    with computing(args, small=True):
        judge(args, output)
    smgrid.report(output, output / "report.html")


def judge(args: argparse.Namespace, output: Path) -> None:
    satellite = sm2rain.daily(args.cube, args.fill)
    offset = f"{satellite['time'].dt.hour.values[0]}h"
    daily = smgrid.ingest(args.stations, output / "stations.zarr", step="24h", offset=offset)
    stations = daily.load()
    if args.rain:
        stations = with_weather(stations, smgrid.open_cube(args.rain))

    early = screened(stations.sel(time=slice(args.until)), args.min_days)
    parameters = sm2rain.calibrate(
        early.chunk(location=16).assign_coords(early.coords), classes="rain", better_half=True
    )
    smgrid.write(parameters, output / "parameters.zarr")

    later = satellite.isel(time=slice(satellite.sel(time=slice(args.until)).sizes["time"], None))
    if later.sizes["time"] < 2:
        sys.exit(f"Error: {args.cube} ends before {args.until}. Give an earlier --until.")
    result = sm2rain.proxy(later, stations, parameters)
    result = result.merge(calibration_figures(early, parameters), compat="equals")
    smgrid.export(result, output / "proxy.nc")


def screened(stations: xr.Dataset, min_days: int) -> xr.Dataset:
    """Each station's longest record at 5 ± 2 cm, if it is long enough."""
    if "precipitation" not in stations:
        sys.exit("Error: the stations have no rain gauge. Give a cube of rain with --rain.")
    days = (stations["soil_moisture"] + stations["precipitation"]).count("time")
    depth = (stations["depth_from"] + stations["depth_to"]) / 2
    sensors = pd.DataFrame({"days": days, "lat": stations["lat"], "lon": stations["lon"]})
    sensors = sensors[((abs(depth - 0.05) < 0.0201) & (days >= min_days)).values]
    if sensors.empty:
        sys.exit(
            f"Error: no sensor at 3 to 7 cm has {min_days} days with rain data before --until."
        )
    return stations.isel(location=sorted(sensors.groupby(["lat", "lon"])["days"].idxmax()))


def with_weather(stations: xr.Dataset, weather: xr.Dataset) -> xr.Dataset:
    """Rain and air temperature for each day from the nearest cell, if that is within 25 km."""
    lat, lon = xr.broadcast(weather["lat"].compute(), weather["lon"].compute())
    cells, near = [], []
    for own_lat, own_lon in zip(stations["lat"].values, stations["lon"].values, strict=True):
        east = (lon.values - own_lon + 180) % 360 - 180
        km = 111.2 * np.hypot(lat.values - own_lat, east * np.cos(np.radians(own_lat)))
        cells.append(np.unravel_index(np.nanargmin(km), km.shape))
        near.append(np.nanmin(km) <= 25)
    where = {
        d: xr.Variable("station", i) for d, i in zip(lat.dims, np.transpose(cells), strict=True)
    }
    per_day = round(np.timedelta64(1, "D") / np.diff(weather["time"].values[:2])[0])
    for name, weight in (("precipitation", per_day), ("air_temperature", 1)):
        if name in weather:
            series = weather[name].isel(where).compute().rolling(time=per_day).mean() * weight
            values = series.reindex(time=stations["time"]).transpose("station", "time").values
            stations[name] = (("location", "time"), np.where(np.c_[near], values, np.nan))
    if stations["precipitation"].isnull().all():
        sys.exit("Error: --rain has no value at the stations, at the hour that ends SMAP's day.")
    return stations


def calibration_figures(stations: xr.Dataset, parameters: xr.Dataset) -> xr.Dataset:
    """What the report shows of the calibration: the paper's Table 2, and Figures 4 and 6."""
    skill = parameters["own_pearson"].values
    ranked = np.argsort(-skill)[: np.isfinite(skill).sum()]
    count = min(MOST_IN_A_CURVE, len(ranked) // 2)
    classes = np.array([*parameters["class"].values.tolist(), ""])[parameters["place_class"].values]
    climates = stations.get("climate", xr.DataArray([""] * skill.size)).values
    figures = parameters.drop_dims("location").assign(own_pearson=("calibrated", skill))
    figures = figures.assign_coords(
        own_network=("calibrated", stations["network"].values.tolist()),
        own_climate=("calibrated", [CLIMATES.get(code[:1], "") for code in climates]),
        own_class=("calibrated", classes),
    )
    if count:
        ends = (ranked[:count], ranked[-count:])
        curves = np.array([rain_given_moisture(stations.isel(location=own)) for own in ends])
        figures["rain_given_moisture"] = (("rank", "percentile"), curves[:, 0])
        figures["rain_given_moisture_error"] = (("rank", "percentile"), curves[:, 1])
        middles = (np.arange(BINS) + 0.5) * 100 / BINS
        figures = figures.assign_coords(rank=["best", "worst"], percentile=middles)
    return figures


def rain_given_moisture(stations: xr.Dataset) -> np.ndarray:
    """E[P | SM] over the stations, and its standard error, with each one's rain over its mean."""
    days = []
    for index in range(stations.sizes["location"]):
        own = stations.isel(location=index)
        both = pd.DataFrame({"sm": own["soil_moisture"], "rain": own["precipitation"]}).dropna()
        share = np.ceil(both["sm"].rank(pct=True) * BINS).astype(int)
        days.append(pd.DataFrame({"bin": share, "rain": both["rain"] / both["rain"].mean()}))
    binned = pd.concat(days).groupby("bin")["rain"].agg(["mean", "sem"])
    return binned.reindex(range(1, BINS + 1)).to_numpy().T


if __name__ == "__main__":
    run(main)
