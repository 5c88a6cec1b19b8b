"""The page for a calibration, an estimate or a proxy validation by SM2RAIN."""

from functools import partial

import numpy as np
import xarray as xr

from smgrid.core.words import counted, median, number, percent, sentence, setting_rows, units
from smgrid.cube.schema import recorded, step_days
from smgrid.grids.geometry import Geometry
from smgrid.methods.sm2rain.parameters import PARAMETERS
from smgrid.plotting.maps import Scale
from smgrid.plotting.scores import draw_bias_signs, draw_proxy_against_direct, draw_rain_by_moisture
from smgrid.reporting.page import (
    SIMULATED,
    Headline,
    Note,
    Page,
    Part,
    Section,
    Table,
    is_simulated,
)
from smgrid.reporting.pictures import box_picture, map_picture, picture
from smgrid.reporting.pixel import geometry_of
from smgrid.reporting.summaries import CIRCULAR, WEAK, sm2rain_summary

_SCORES = {"pearson": ("R", ""), "rmse": ("RMSE", "mm a window"), "pbias": ("PBIAS", "%")}
_PERIODS = {"calibration": "", "left out": "holdout_"}
_NAMES = {"pearson": "R", "nrmse": "NRMSE", "pbias": "PBIAS"}
_KINDS = {
    "proxy": "Estimated rain against the gauge.",
    "direct": "Soil moisture against the sensor.",
}
_HEADLINES = {
    "pearson": ("R in calibration", "median, against the rain that was fitted"),
    "holdout_pearson": ("R after it", "median, on the period left out"),
    "rmse": ("RMSE in calibration", "median, in mm a window"),
    "holdout_rmse": ("RMSE after it", "median, in mm a window"),
    "proxy_pearson": ("Proxy R", "median, estimated rain against gauges"),
    "direct_pearson": ("Direct R", "median, soil moisture against sensors"),
}


def sm2rain_page(result: xr.Dataset) -> Page:
    record, proxy = recorded(result, "sm2rain"), "proxy_n" in result
    result = result if "time" in result.dims else result.compute()
    builders = (_proxy_scores, _agreement, _classes) if proxy else (_rain, _calibration, _classes)
    facts = [line for line in sm2rain_summary(result) if line[1] not in (WEAK, CIRCULAR)]
    tables = [
        Table("Summary", "", (), facts, 2, "half"),
        Table("Settings", "", (), setting_rows(record), 2, "half"),
    ]
    warnings = {SIMULATED: is_simulated(result), CIRCULAR: record.get("circular"), WEAK: proxy}
    places = result["proxy_n" if proxy else "status"].size
    title = "SM2RAIN calibration" if "z" in result else "Rain estimated by SM2RAIN"
    return Page(
        title="Soil moisture judged by rain gauges" if proxy else title,
        subtitle=f"Rain from soil moisture, after Do et al. (2024) · {counted(places, 'place')}",
        warnings=[text for text, holds in warnings.items() if holds],
        headlines=[
            Headline(number(median(result[name].values), ".2f"), *words)
            for name, words in _HEADLINES.items()
            if name in result and result[name].count()
        ],
        sections=[
            *(section for build in builders if (section := build(result))),
            Section("How it was made", "What was scored, and with which settings.", tables),
        ],
    )


def _rain(result: xr.Dataset) -> Section | None:
    if "precipitation" not in result or "time" not in result.dims:
        return None
    rain, geometry = result["precipitation"], geometry_of(result)
    daily = rain.mean("time").transpose(*geometry.dims).values / step_days(result)
    caption = "The mean over the slots that have an estimate."
    part: Part = Table("Mean rain", caption, (), [("mm a day", number(daily.flat[0]))])
    if daily.size > 1:
        part = map_picture(
            "Mean rain", caption, geometry, daily, Scale("mm a day", "Blues"), "half"
        )
    return Section("Estimated rain", "The rain that the rises in soil moisture imply.", [part])


def _calibration(result: xr.Dataset) -> Section | None:
    if "z" not in result or result["z"].isnull().all():
        return None
    parts: list[Part] = []
    for name, (title, unit) in _SCORES.items():
        found = {period: result.get(prefix + name) for period, prefix in _PERIODS.items()}
        if scores := {period: v.values.ravel() for period, v in found.items() if v is not None}:
            parts.append(box_picture(title, "Each dot is a place.", scores, unit))
    places = geometry_of(result)
    for name in PARAMETERS:
        if name in result and result[name].size > 1:
            values = result[name].transpose(*places.dims)
            caption, scale = f"{sentence(values.long_name)}.", Scale(units(values.attrs["units"]))
            parts.append(map_picture(name, caption, places, values.values, scale))
    lead = "Estimated against measured rain. Only a period left out of the fit measures skill."
    return Section("Calibration", lead, parts)


def _classes(result: xr.Dataset) -> Section | None:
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
        draw = partial(draw_rain_by_moisture, result=result)
        parts.append(picture("E[P | SM]", caption, draw, "half", 3.2))
    if "own_pearson" in result and "own_network" in result.coords:
        groups = {"network": "own_network", "climate": "own_climate", "rain": "own_class"}
        for title, name in groups.items():
            labels = np.array(result[name].values.tolist(), str)
            if found := sorted(set(labels) - {""})[:12]:
                scores = {each: result["own_pearson"].values[labels == each] for each in found}
                caption = "R of each station's own calibration (Figure 4)."
                parts.append(box_picture(f"By {title}", caption, scores, "R"))
    return Section("Classes", "One set of parameters is fitted to the places of a class.", parts)


def _proxy_scores(result: xr.Dataset) -> Section:
    parts: list[Part] = []
    result = result.isel(location=result["proxy_nrmse"].notnull().values)
    places = Geometry.of(result, ("location",))
    for kind, caption in _KINDS.items():
        for name, title in _NAMES.items():
            if (values := result.get(f"{kind}_{name}")) is not None and values.count() > 1:
                scale = Scale("%" * (name == "pbias"))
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


def _agreement(result: xr.Dataset) -> Section:
    lead = "If the proxy were good, places with good rain would be those with good soil moisture."
    if "group" not in result.dims or not result["stations"].sel(group="all"):
        return Section("Agreement", lead, [Note("No station has both a gauge and a soil sensor.")])
    draw = partial(draw_proxy_against_direct, result=result)
    parts: list[Part] = [
        picture(title, "Each dot is a station.", partial(draw, name=name), "third", 3)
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
    parts.append(
        picture("The sign of PBIAS", caption, partial(draw_bias_signs, result=result), "half", 3.2)
    )
    return Section("Agreement", lead, parts)


def _pair(scores: xr.Dataset, first: str, second: str) -> str:
    values = [number(scores[name].item(), ".2f") for name in (first, second)]
    return values[0] if np.isnan(scores[first]) else f"{values[0]} ({values[1]})"
