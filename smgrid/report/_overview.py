"""One picture of a gridded product: the day's map before and after, and one pixel's series."""

from pathlib import Path

import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from smgrid.methods.gapfill._attributes import FLAGS
from smgrid.methods.gapfill._block import Status

_MOISTURE = "soil moisture (m³ m⁻³)"
_LINE, _DOTS, _RAIN, _DOUBT = "#1b6ca8", "#d1495b", "#8fb8d8", "#ececec"


def draw_overview(cube: xr.Dataset, product: xr.Dataset, title: str, path: Path) -> None:
    """Both datasets are loaded, so this suits a small region."""
    cube, product = cube.compute(), product.compute()
    rmse = product["rmse"].where(product["status"] == Status.FITTED)
    pixel = abs(rmse - rmse.median()).argmin(...)  # a typical pixel, not the best
    # A varied day on which a swath's edge halves the region, with no snow to blur that edge.
    seen = cube["soil_moisture"].notnull()
    clear = seen.rolling(time=7, center=True, min_periods=1).max().mean(["y", "x"])
    varied = product["soil_moisture"].std(["y", "x"])
    slot = int(
        (
            clear.rolling(time=29, center=True).min()
            + 3 * varied
            - abs(seen.mean(["y", "x"]) - 0.45)
        ).argmax("time")
    )

    figure = Figure(figsize=(11, 7), dpi=110, layout="constrained")
    figure.suptitle(title, fontsize=14)
    axes = figure.subplot_mosaic("ab;cc", height_ratios=(1.15, 1))
    after = product["soil_moisture"].isel(time=slot)
    low, high = after.quantile([0.01, 0.99]).values
    when = after["time"].dt.strftime("%Y-%m-%d %H:%M").item()
    for key, name, dataset in (("a", "Retrievals", cube), ("b", "Gap-filled", product)):
        mesh = axes[key].pcolormesh(
            dataset["lon"],
            dataset["lat"],
            dataset["soil_moisture"].isel(time=slot).transpose("y", "x"),
            cmap=colormaps["YlGnBu"].with_extremes(bad="#d4d4d4"),
            vmin=low,
            vmax=high,
        )
        axes[key].set(title=f"{name}, {when} UTC", xlabel="longitude (°E)", ylabel="latitude (°N)")
    figure.colorbar(mesh, ax=axes["b"], label=f"{_MOISTURE}; grey: none", extend="both")
    place = product.isel(pixel)
    axes["b"].plot(place["lon"], place["lat"], "o", ms=9, mfc="none", mec=_DOTS, mew=2)
    _draw_series(axes["c"], cube.isel(pixel), place)
    figure.savefig(path)


def _draw_series(axes: Axes, cube: xr.Dataset, product: xr.Dataset) -> None:
    time, filled = product["time"].values, product["soil_moisture"]
    top = 1.45 * float(filled.max())
    long_gap = (product["flag"].values & FLAGS["long_gap"]) > 0
    if long_gap.any():
        axes.fill_between(
            time, 0, top, long_gap, color=_DOUBT, label="over 7 days since a retrieval"
        )
    axes.plot(time, filled, color=_LINE, lw=1.1, label="gap-filled")
    axes.plot(time, cube["soil_moisture"], ".", color=_DOTS, ms=4, label="retrievals")
    place = f"{product['lat'].item():.2f}°N, {product['lon'].item():.2f}°E"
    axes.set(title=f"The circled pixel, {place}", ylabel=_MOISTURE, ylim=(0, top))
    axes.set_xlim(time[0], time[-1])
    axes.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    axes.legend(loc="lower left", ncols=3, frameon=False)

    rain = axes.twinx()
    rain.vlines(time, 0, cube["precipitation"], color=_RAIN, lw=1.4)
    rain.set(ylabel="rain (mm a slot)", ylim=(3.4 * float(cube["precipitation"].max()), 0))
