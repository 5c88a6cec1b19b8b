"""One pixel through time: rain, retrievals, the fill with its uncertainty, and a station."""

from statistics import NormalDist
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from smgrid.core._words import MOISTURE_UNITS
from smgrid.methods.gapfill._attributes import FLAGS
from smgrid.plotting._style import (
    DOUBT,
    FILL,
    RAIN,
    RETRIEVAL,
    SOFT,
    STATION,
    date_axis,
    label,
    legend_above,
)

_Z_90 = NormalDist().inv_cdf(0.95)
_RAIN_ROOM = 0.26  # of the height
_MOST_VECTORS = 1500  # slots; a longer series is embedded as a bitmap


def draw_series(axes: Axes, series: xr.Dataset) -> None:
    """``series`` is one pixel of a product, with ``retrieval``, and maybe rain and ``station``."""
    time = series["time"].values
    dense = time.size > _MOST_VECTORS
    smoothed = "soil_moisture_smoothed" in series
    line = series["soil_moisture_smoothed" if smoothed else "soil_moisture"].values
    weight = 0.7 if dense else 1.0 if time.size > 400 else 1.5
    handles: list = []

    def plot(values: np.ndarray, name: str, **look: Any) -> None:
        if np.isfinite(values).any():
            handles.extend(axes.plot(time, values, label=name, rasterized=dense, **look))

    dots = {
        "ls": "",
        "marker": "o",
        "ms": 1.8 if dense else 1.2 + 1.8 * weight,
        "mew": 0,
        "zorder": 5,
    }
    plot(series["retrieval"].values, "retrievals", color=RETRIEVAL, **dots)
    if (series["flag"].values & FLAGS["filled"]).any():
        plot(line, "smoothed" if smoothed else "gap-filled", color=FILL, lw=weight, zorder=4)
    if "soil_moisture_uncertainty" in series and series["soil_moisture_uncertainty"].count():
        half = _Z_90 * series["soil_moisture_uncertainty"].values
        look: dict = {"color": FILL, "alpha": 0.17, "lw": 0, "zorder": 2, "rasterized": dense}
        handles.append(axes.fill_between(time, line - half, line + half, label="90% band", **look))
    if "station" in series:
        name = f"station {label(series['station'].attrs['name'])}"
        plot(series["station"].values, name, color=STATION, lw=0.85 * weight, zorder=3)

    low, high = axes.get_ylim() if handles else (0.0, 0.5)
    low = max(low, 0)
    if "precipitation" in series and series["precipitation"].count():
        high += (high - low) * _RAIN_ROOM / (1 - _RAIN_ROOM)
        handles.append(_draw_rain(axes, time, series["precipitation"].values, dense))
    if "precipitation" in series and (unknown := series["precipitation"].isnull().values).any():
        # Or the lack of bars would pass for dry weather.
        look = {"color": SOFT, "lw": 0.4, "rasterized": dense, "label": "rain unknown"}
        handles.append(axes.fill_between(time, high - 0.02 * (high - low), high, unknown, **look))
    if (long_gap := (series["flag"].values & FLAGS["long_gap"]) > 0).any():
        look = {"color": DOUBT, "lw": 0, "zorder": 0, "rasterized": dense}
        handles.append(axes.fill_between(time, low, high, long_gap, label="long gap", **look))
    axes.set(xlim=(time[0], time[-1]), ylim=(low, high), ylabel=f"soil moisture ({MOISTURE_UNITS})")
    date_axis(axes)
    if handles:
        legend_above(axes, handles)


def _draw_rain(axes: Axes, time: np.ndarray, rain: np.ndarray, dense: bool) -> object:
    """Hanging from the top, above the soil moisture."""
    hanging, most, wet = axes.twinx(), max(float(np.nanmax(rain)), 1), rain > 0
    thickness = np.clip(650 / time.size, 0.7, 4)
    bars = hanging.vlines(time[wet], 0, rain[wet], RAIN, lw=thickness, rasterized=dense)
    bars.set_label("rain")
    hours = (time[1] - time[0]) / np.timedelta64(1, "h")
    ticks = [
        tick for tick in MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(0, most) if tick <= most
    ]
    hanging.set(ylim=(most / _RAIN_ROOM, 0), yticks=ticks)
    hanging.set_ylabel(f"rain (mm in {hours:g} h)", loc="top")
    hanging.spines[["top", "right"]].set_visible(True)
    return bars
