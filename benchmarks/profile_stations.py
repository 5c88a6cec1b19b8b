"""The SCAN stations that the profile model is fitted and scored on, and how it is scored.

The data are the USDA NRCS's. The truth for a layer is a weighted mean of the sensors at 5, 10, 20,
50 and 100 cm, at the slots where the air of the last three days averaged above 4 °C.
"""

import numpy as np
import xarray as xr

from common import DATA

THICKNESS = ([1], [7.5, 7.5, 15], [7.5, 7.5, 20, 40, 25])  # of the soil that each sensor stands for
FEWEST_PAIRS = 100


def truth_of(sensors, temperature, slots_a_day):
    """On (layer, station, time)."""
    values = sensors.transpose("station", "time", "depth").values
    layers = [values[..., : len(cm)] @ np.array(cm) / sum(cm) for cm in THICKNESS]
    recent = temperature.rolling(time=3 * slots_a_day, min_periods=1).mean()
    return np.where(recent.values > 277.15, layers, np.nan)


def probes():
    """64 stations' daily cube, with the 5 cm probe alone, and the truth."""
    scan = xr.load_dataset(DATA / "scan" / "daily.nc").rename(station="location")
    truth = truth_of(scan.soil_moisture.rename(location="station"), scan.air_temperature, 1)
    return scan.isel(depth=0, drop=True), truth


def beside_smap():
    """The cube of the SMAP pixels nearest to 12 other stations, and the truth."""
    scan = xr.load_dataset(DATA / "scan" / "beside_smap.nc")
    cube = xr.load_dataset(DATA / "conus" / "smap_nldas.nc").isel(location=scan.pixel.values)
    return cube, truth_of(scan.soil_moisture, cube.air_temperature, 2)


def spoilt(cube, seed):
    """With a satellite's rain: 25% of wet days missed, as many false, and the rest out by 2 x."""
    rng, rain = np.random.default_rng(seed), cube.precipitation
    days = np.unique(cube.time.dt.floor("D"), return_inverse=True)[1]

    def daily(draw):
        return draw(size=(rain.shape[0], days[-1] + 1))[:, days]

    kept = rain * (daily(rng.uniform) > 0.25) * 2 ** daily(rng.normal)
    false = np.nan_to_num(np.roll(rain.values, rng.integers(20, 60), 1)) * (
        daily(rng.uniform) < 0.25
    )
    return cube.assign(precipitation=rain.copy(data=(kept + false).astype(np.float32)))


def paired(estimate, truth):
    """Both, NaN unless both have a value and the station has enough such pairs."""
    both = ~np.isnan(estimate + truth)
    both &= both.sum(-1, keepdims=True) >= FEWEST_PAIRS
    return (xr.DataArray(np.where(both, each, np.nan)) for each in (estimate, truth))


def scores(estimate, truth):
    """R, ubRMSE and bias, on (score, layer, station)."""
    ours, true = paired(estimate, truth)
    error, time = ours - true, ours.dims[-1]
    return np.array([xr.corr(ours, true, time), error.std(time), error.mean(time)])
