"""SM2RAIN's calibration: for each place, and for each class."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from smgrid.core._words import number, sentence, units
from smgrid.methods.sm2rain._schema import PARAMETERS
from smgrid.plotting._boxes import box_picture
from smgrid.plotting._map import Scale, map_picture
from smgrid.plotting._style import FILL, RETRIEVAL, legend_above, picture
from smgrid.reporting._page import Part, Section, Table
from smgrid.writers._places import Places

_SCORES = {"pearson": ("R", ""), "rmse": ("RMSE", "mm a window"), "pbias": ("PBIAS", "%")}
_PERIODS = {"calibration": "", "left out": "holdout_"}


def calibration(result: xr.Dataset) -> Section | None:
    if result["z"].isnull().all():
        return None
    parts: list[Part] = []
    for name, (title, unit) in _SCORES.items():
        found = {period: result.get(prefix + name) for period, prefix in _PERIODS.items()}
        if scores := {period: v.values.ravel() for period, v in found.items() if v is not None}:
            parts.append(box_picture(title, "Each dot is a place.", scores, unit))
    places = Places.of(result)
    for name in PARAMETERS:
        if name in result and result[name].size > 1:
            values = result[name].transpose(*places.dims)
            caption, scale = f"{sentence(values.long_name)}.", Scale(units(values.attrs["units"]))
            parts.append(map_picture(name, caption, places, values.values, scale))
    lead = "Estimated against measured rain. Only a period left out of the fit measures skill."
    return Section("Calibration", lead, parts)


def classes(result: xr.Dataset) -> Section | None:
    if "class_z" not in result:
        return None
    names = [name for name in PARAMETERS if f"class_{name}" in result]
    rows = [
        [str(own["class"].item()), str(own["class_places"].item())]
        + [number(own[f"class_{name}"].item()) for name in names]
        for own in (result.isel({"class": i}) for i in range(result.sizes["class"]))
    ]
    caption = "z is in mm, a in mm a day, and classes of rain in mm a year (the paper's Table 2)."
    parts: list[Part] = [
        Table("Pooled parameters", caption, ["Class", "Places", *names], rows, 1, "half")
    ]
    if "rain_given_moisture" in result:
        caption = (
            "Rain over its mean, by the percentile of soil moisture, for the stations with the "
            "best and the worst R (Figure 6). Shading is one standard error."
        )
        parts.append(picture("E[P | SM]", caption, lambda axes: _curves(axes, result), "half", 3.2))
    if "own_pearson" in result and "own_network" in result.coords:
        groups = {"network": "own_network", "climate": "own_climate", "rain": "own_class"}
        for title, name in groups.items():
            labels = np.array(result[name].values.tolist(), str)
            if found := sorted(set(labels) - {""})[:12]:
                scores = {each: result["own_pearson"].values[labels == each] for each in found}
                caption = "R of each station's own calibration (Figure 4)."
                parts.append(box_picture(f"By {title}", caption, scores, "R"))
    return Section("Classes", "One set of parameters is fitted to the places of a class.", parts)


def _curves(axes: Axes, result: xr.Dataset) -> None:
    lines = []
    for rank, colour in (("best", FILL), ("worst", RETRIEVAL)):
        own = result.sel(rank=rank)
        mean, error = own["rain_given_moisture"], own["rain_given_moisture_error"]
        axes.fill_between(own["percentile"], mean - error, mean + error, color=colour + "30", lw=0)
        lines += axes.plot(own["percentile"], mean, color=colour, label=rank)
    axes.set(xlabel="percentile of soil moisture", ylabel="rain over its mean", xlim=(0, 100))
    axes.grid(axis="y")
    legend_above(axes, lines)
