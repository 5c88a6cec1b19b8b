"""Proxy scores, and how they agree with direct ones."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from smgrid.core._words import number, percent
from smgrid.plotting._boxes import box_picture
from smgrid.plotting._map import Scale, map_picture
from smgrid.plotting._style import FILL, RETRIEVAL, SOFT, legend_above, picture
from smgrid.reporting._page import Note, Part, Section, Table
from smgrid.writers._places import Places

_NAMES = {"pearson": "R", "nrmse": "NRMSE", "pbias": "PBIAS"}
_KINDS = {
    "proxy": "Estimated rain against the gauge.",
    "direct": "Soil moisture against the sensor.",
}


def proxy_scores(result: xr.Dataset) -> Section:
    parts: list[Part] = []
    result = result.isel(location=result["proxy_nrmse"].notnull().values)
    located = {"lat", "lon"} <= set(result.variables)
    nowhere = np.full(result.sizes["location"], np.nan)
    lat, lon = (result[axis].values if located else nowhere for axis in ("lat", "lon"))
    for kind, caption in _KINDS.items():
        for name, title in _NAMES.items():
            if (values := result.get(f"{kind}_{name}")) is not None and values.count() > 1:
                places, scale = Places(("location",), lat, lon), Scale("%" * (name == "pbias"))
                parts.append(map_picture(f"{title}, {kind}", caption, places, values.values, scale))
    for name in ("rain_class", "climate", "network"):
        labels = np.array(result[name].values.tolist(), str) if name in result.coords else None
        if labels is not None and (found := [c for c in np.unique(labels) if c][:12]):
            scores = {str(each): result["proxy_pearson"].values[labels == each] for each in found}
            title = f"Proxy R by {name.replace('_', ' ')}"
            parts.append(box_picture(title, "Each dot is a place (Figure 7).", scores, "R"))
    lead = (
        "Sums where the gauge exceeds the place's highest estimate are left out, as in the paper. "
        "NRMSE is the RMSE over the reference's mean."
    )
    return Section("Scores", lead, parts)


def agreement(result: xr.Dataset) -> Section:
    lead = "If the proxy were good, places with good rain would be those with good soil moisture."
    if "group" not in result.dims or not result["stations"].sel(group="all"):
        return Section("Agreement", lead, [Note("No station has both a gauge and a soil sensor.")])
    parts: list[Part] = [
        picture(title, "Each dot is a station.", partial(_scatter, result, name), "third", 3)
        for name, title in _NAMES.items()
    ]
    header = ["Group", "Stations"]
    header += [f"{title}: {what}" for title in _NAMES.values() for what in ("r (p)", "MAD (MBD)")]
    rows = []
    for group in range(result.sizes["group"]):
        own = result.isel(group=group)
        row = [str(own["group"].item()), str(own["stations"].item())]
        for name in _NAMES:
            one = own.sel(indicator=name)
            row += [
                _pair(one, "agreement_pearson", "agreement_p_value"),
                _pair(one, "agreement_mad", "agreement_mbd"),
            ]
        rows.append([*row, percent(own["same_sign"].item(), own["stations"].item())])
    caption = "Between proxy and direct scores (Table 3). A correlation needs three stations."
    parts.append(Table("By group", caption, [*header, "PBIAS of one sign"], rows))
    caption = "Whether the two PBIAS have one sign; if not, the proxy's is named (Figure 9)."
    parts.append(picture("The sign of PBIAS", caption, partial(_signs, result), "half", 3.2))
    return Section("Agreement", lead, parts)


def _pair(scores: xr.Dataset, first: str, second: str) -> str:
    values = [number(scores[name].item(), ".2f") for name in (first, second)]
    return values[0] if np.isnan(scores[first]) else f"{values[0]} ({values[1]})"


def _scatter(result: xr.Dataset, name: str, axes: Axes) -> None:
    axes.scatter(result[f"direct_{name}"], result[f"proxy_{name}"], 14, FILL, alpha=0.7, lw=0)
    if name == "pbias":
        axes.axhline(0, color=SOFT, lw=0.8)
        axes.axvline(0, color=SOFT, lw=0.8)
    axes.set(xlabel="direct", ylabel="proxy")
    axes.grid()


def _signs(result: xr.Dataset, axes: Axes) -> None:
    proxy, direct = result["proxy_pbias"].values, result["direct_pbias"].values
    kinds = {
        "agree": (np.isfinite(proxy + direct) & ((proxy > 0) == (direct > 0)), "#2a9d8f", "o"),
        "false negative": ((proxy <= 0) & (direct > 0), RETRIEVAL, "v"),
        "false positive": ((proxy > 0) & (direct <= 0), FILL, "^"),
    }
    dots = [
        axes.scatter(
            result.lon[own], result.lat[own], 22, colour, marker=mark, label=f"{name} ({own.sum()})"
        )
        for name, (own, colour, mark) in kinds.items()
    ]
    axes.set(xlabel="longitude (°E)", ylabel="latitude (°N)")
    legend_above(axes, dots)
