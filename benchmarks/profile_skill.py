"""``profile`` against SCAN's sensors, beside pytesmo's exponential filter and its own two parts.

No station beside a SMAP pixel was used to fit the constants. The 64 with probes were, so
profile_fit.py has the cross-validated scores for them.
"""

import tempfile
import warnings

import numpy as np
import xarray as xr
from pytesmo.time_series.filters import exp_filter

import smgrid
from common import DATA, table
from profile_stations import beside_smap, probes, scores, spoilt, truth_of
from smgrid.core.variables import LAYERS

SEEDS = 5


def filtered(cube, delays):
    """The soil water index, held from each retrieval to the next."""
    days = (cube.time - cube.time[0]).values / np.timedelta64(1, "D")
    layers = np.full((3, *cube.soil_moisture.shape), np.nan)
    for layer, delay in zip(layers, delays, strict=True):
        for out, series in zip(layer, cube.soil_moisture.values.astype(float), strict=True):
            if (seen := ~np.isnan(series)).any():
                index = exp_filter(series[seen], days[seen], delay) if delay else series[seen]
                out[seen.argmax() :] = index[seen.cumsum()[seen.argmax() :] - 1]
    return layers


def profiled(cube):
    return smgrid.profile(cube)[list(LAYERS)].to_dataarray().values


def methods(cube):
    with warnings.catch_warnings(action="ignore"):
        alone = profiled(cube.assign(soil_moisture=xr.full_like(cube.soil_moisture, np.nan)))
    smoothed = smgrid.gapfill(cube, "smoother").soil_moisture_smoothed.values
    return {
        "smoother alone": np.array([smoothed] * 3),
        "model alone": alone,
        "profile": profiled(cube),
    }


def show(title, runs, truth):
    """Each of ``runs`` has the methods' layers. All are scored on the same pairs."""
    truth = np.where(np.isnan(sum(runs[0].values())), np.nan, truth)
    rows = [("", "R to 5, 30, 100 cm", "ubRMSE", "bias")]
    for name in runs[0]:
        each = np.array([scores(run[name], truth) for run in runs])
        rows.append((name, *(" ".join(f"{x:.3f}" for x in r) for r in np.nanmean(each, (0, -1)))))
    table(f"{title}; means over {np.isfinite(each[0, 0]).sum(-1)} stations", rows)


def hawaii():
    """SMAP at Silver Sword with the station's gauge, and its sensor D, which is at 5 cm."""
    archive = DATA / "hawaii" / "ismn-silver-sword.zip"
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        files = [DATA / "hawaii" / "smap-l3-v9", archive]
        cube = smgrid.ingest(files, f"{folder}/cube.zarr", offset="4h").load()
    sensor = smgrid.read(archive).isel(location=3)
    nearest = np.hypot(cube.lat - sensor.lat.item(), cube.lon - sensor.lon.item()).values.argmin()
    truth = np.full((3, 1, cube.sizes["time"]), np.nan)
    truth[0] = sensor.soil_moisture.reindex(time=cube.time)
    return cube.isel(location=[nearest]), truth


def nevada():
    """The hourly 5 cm probe of a USCRN station in the desert, and its five depths."""
    sensors = smgrid.read(DATA / "formats" / "uscrn" / "CRNH0203-2025-NV_Mercury_3_SSW.txt")
    depths = sensors.soil_moisture.drop_vars("station").rename(location="depth")
    depths = depths.expand_dims("station")
    cube = sensors.isel(location=[0])
    return cube, truth_of(depths, cube.air_temperature, 24)


def main():
    for title, (cube, truth), delays in (
        ("From SMAP", beside_smap(), (5, 5, 10)),
        ("From the 5 cm probe", probes(), (0, 2, 10)),
    ):
        run = {"exponential filter": filtered(cube, delays), **methods(cube)}
        run["with no temperature"] = profiled(cube.drop_vars("air_temperature"))
        show(title, [run], truth)
        seeds = range(SEEDS if "SMAP" in title else 1)
        show(f"{title}, with spoilt rain", [methods(spoilt(cube, n)) for n in seeds], truth)
    for title, (cube, truth), delays in (
        ("From SMAP on Hawaii", hawaii(), (5, 5, 10)),
        ("From an hourly probe in Nevada", nevada(), (0, 2, 10)),
    ):
        show(title, [{"exponential filter": filtered(cube, delays), **methods(cube)}], truth)


if __name__ == "__main__":
    main()
