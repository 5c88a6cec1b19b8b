"""The sections of a product's page that need no stations."""

from functools import partial

import numpy as np
import xarray as xr

from smgrid.core.words import (
    MOISTURE_UNITS,
    median,
    moment,
    number,
    percent,
    sentence,
    status_name,
    units,
)
from smgrid.cube.schema import recorded, source_of
from smgrid.plotting.maps import Scale, limits_of, map_picture
from smgrid.plotting.series import draw_loss, draw_series, draw_timeline, limbs_of
from smgrid.plotting.style import picture
from smgrid.reporting.context import CLOSE_DAYS, ReportContext, kept_retrievals
from smgrid.reporting.page import Note, Part, Picture, Section, Table, Width
from smgrid.reporting.summaries import summary


def coverage(subject: ReportContext) -> Section:
    parts: list[Part] = []
    if subject.survey.seen:
        parts += _maps(subject) if subject.worth_mapping or subject.survey.seen > 2 else []
        caption = (
            "What the product's values rest on, in pixels with any retrieval. A long record is "
            "averaged over SMAP's 8-day cycle."
        )
        draw = partial(draw_timeline, time=subject.product["time"].values, survey=subject.survey)
        parts.append(picture("Through time", caption, draw, "full", 2.3))
    parts.append(_statuses(subject))
    lead = "A filled value is only as good as the retrievals around it. These show where they are."
    return Section("Coverage", lead, parts)


def _maps(subject: ReportContext) -> list[Part]:
    counts, slots = subject.survey.by_pixel, subject.product.sizes["time"]
    shares = {
        name: np.where(counts["retrieval"] > 0, 100 * count / slots, np.nan)
        for name, count in counts.items()
    }
    days = subject.settings.get("long_gap_days", 7)
    long_gaps = np.where(subject.fitted, shares["long_gap"], np.nan)
    panels = [
        (
            "Slots with a retrieval",
            "Set by the orbit, and cut by snow, frozen ground and dense plants. Grey is none.",
            shares["retrieval"],
            Scale("% of slots", "viridis"),
        )
    ]
    if subject.worth_mapping:
        caption = f"Values over {days:g} days from a retrieval, which are the least certain."
        scale = Scale("% of slots", "YlOrBr", None if np.nanmax(long_gaps) else (0, 1))
        panels.append(("Slots in a long gap", caption, long_gaps, scale))
    if subject.worth_mapping and "rmse" in subject.maps:
        caption = (
            "Against the retrievals that the method was fitted to, so this is not its skill in "
            "gaps: smgrid crossval measures that."
        )
        scale = Scale(MOISTURE_UNITS, "magma_r")
        panels.append(("RMSE of the fit", caption, subject.fitted_map("rmse"), scale))
    return [
        map_picture(title, text, subject.places, values, scale, "third" if panels[2:] else "half")
        for title, text, values, scale in panels
    ]


def _statuses(subject: ReportContext) -> Table:
    status = subject.maps["status"]
    rows = [
        (sentence(status_name(status, value)), f"{count:,}", percent(count, status.size))
        for value, count in zip(*np.unique(status.values, return_counts=True), strict=True)
    ]
    caption = "A pixel that is not fitted keeps its retrievals and gets no other values."
    return Table("Pixels by status", caption, ("Status", "Pixels", "Share"), rows)


_HALF_SEEN = 0.45


def telling_slot(subject: ReportContext) -> int:
    """A slot that the swaths half cover, with few long gaps, and in the close-up if it can be."""
    survey = subject.survey
    seen, value, long_gap = (
        survey.by_slot[name] / max(survey.seen, 1) for name in ("retrieval", "value", "long_gap")
    )
    # Soon after rain a map has more to show. The one series at hand tells when that is.
    rise = np.nan_to_num(np.diff(subject.series["soil_moisture"].values))
    after_rain = np.append(0, rise / max(rise.max(), 1e-6))
    merit = value - long_gap - abs(seen - _HALF_SEEN) + 0.3 * after_rain
    merit[subject.close_up] += 0.5
    return int(np.argmax(merit))


def maps_at(subject: ReportContext, slot: int) -> dict[str, np.ndarray]:
    """``retrieval``, ``soil_moisture`` and any uncertainty. Every block is read, one at a time."""
    then = subject.product.isel(time=slot)
    names = [name for name in ("soil_moisture", "soil_moisture_uncertainty") if name in then]
    maps = then[[*names, "flag"]].compute()
    before: xr.DataArray = kept_retrievals(maps)
    if subject.survey.replaced and subject.cube is not None:
        before = subject.cube["soil_moisture"].isel(time=slot)
    arrays = {"retrieval": before} | {name: maps[name] for name in names}
    return {name: each.transpose(*subject.places.dims).values for name, each in arrays.items()}


def snapshot(subject: ReportContext) -> Section | None:
    if not subject.worth_mapping:
        return None
    slot, survey = telling_slot(subject), subject.survey
    maps = maps_at(subject, slot)
    moisture = Scale(MOISTURE_UNITS, "YlGnBu", limits_of(maps["soil_moisture"]))
    seen, valued = (percent(survey.by_slot[n][slot], survey.seen) for n in ("retrieval", "value"))
    panels = {
        "retrieval": (
            "Retrievals",
            f"What the satellite gave: {seen} of the pixels that it ever sees. Grey is no value.",
            moisture,
        ),
        "soil_moisture": (
            "Gap-filled",
            f"The product, on the same colours: {valued} of them. The ring is the pixel below.",
            moisture,
        ),
        "soil_moisture_uncertainty": (
            "Uncertainty",
            "How far a retrieval would lie from the smoothed value, as one standard deviation.",
            Scale(MOISTURE_UNITS, "magma_r"),
        ),
    }
    width: Width = "third" if len(maps) == 3 else "half"
    parts: list[Part] = []
    for name, values in maps.items():
        title, caption, scale = panels[name]
        ring = subject.pixel if name == "soil_moisture" else None
        parts.append(map_picture(title, caption, subject.places, values, scale, width, ring))
    if survey.replaced and subject.cube is None:
        parts.append(Note("Without the cube, only the retrievals that the product kept are drawn."))
    when = moment(subject.product["time"].values[slot])
    lead = f"Soil moisture in one slot, {when}."
    return Section("Before and after", lead, parts)


# The most telling come first. A store does not keep the order of its variables.
_WATER_BALANCE = ("delta_z", "alpha", "beta", "p1", "p2", "loss_p1", "loss_p2")
_SMOOTHER = ("drying_rate", "recharge_rate", "residual", "saturation", "retrieval_noise")
_MOST_MAPS = 6


def parameter_names(subject: ReportContext) -> list[str]:
    names = {
        str(name)
        for name, values in subject.maps.items()
        if name != "rmse" and values.dtype.kind == "f" and np.isfinite(values.values).any()
    }
    first = [name for name in (*_WATER_BALANCE, *_SMOOTHER) if name in names]
    return first + sorted(names - set(first))


def parameters(subject: ReportContext) -> Section | None:
    names = [
        name for name in parameter_names(subject) if np.isfinite(subject.fitted_map(name)).any()
    ]
    if not subject.worth_mapping or not names:
        return None
    parts: list[Part] = [_map(subject, name) for name in names[:_MOST_MAPS]]
    lead = (
        "What the fit found in each pixel. Speckle between neighbours suggests a parameter that "
        "the data hardly fix. Grey pixels were not fitted. Where a colour bar ends in a point, "
        "the most extreme 2% lie beyond it."
    )
    return Section("Parameters", lead, [*parts, _ranges(subject, names)])


def _map(subject: ReportContext, name: str) -> Picture:
    values, attrs = subject.fitted_map(name), subject.maps[name].attrs
    unit = units(attrs.get("units", ""))
    middle = f"{number(median(values))} {unit}".strip()
    caption = f"{sentence(attrs.get('long_name', name))}. Median {middle}."
    return map_picture(name, caption, subject.places, values, Scale(unit))


def _ranges(subject: ReportContext, names: list[str]) -> Table:
    rows = []
    for name in names:
        values, attrs = subject.fitted_map(name), subject.maps[name].attrs
        numbers = (*np.nanpercentile(values, (5, 50, 95)), values[subject.pixel])
        words = (name, attrs.get("long_name", ""), units(attrs.get("units", "")))
        rows.append((*words, *map(number, numbers)))
    header = ("Name", "Meaning", "Units", "5%", "Median", "95%", "The pixel")
    caption = "Percentiles over the fitted pixels, and the value in the pixel drawn above."
    return Table(f"All {len(rows)} parameters", caption, header, rows, 3)


def pixel(subject: ReportContext) -> Section:
    series, fitted = subject.series, subject.fitted[subject.pixel]
    parts: list[Part] = []
    if "precipitation" not in series:
        parts.append(Note(_what_is_missing(subject)))
    if not fitted:
        why = status_name(subject.maps["status"], series["status"].item())
        parts.append(Note(f"This pixel is not filled, and only keeps its retrievals: {why}."))
    whole = partial(draw_series, series=series)
    parts.append(picture("The whole record", _caption(subject), whole, "full", 3.3))
    close = series.isel(time=subject.close_up)
    if series["retrieval"].count() and 1.5 * close.sizes["time"] < series.sizes["time"]:
        first, last = close["time"].values[[0, -1]].astype("datetime64[D]")
        caption = f"{first} to {last}: chosen for having the most data, not for the best fit."
        draw = partial(draw_series, series=close)
        parts.append(picture(f"{CLOSE_DAYS} days, close up", caption, draw, "full", 3.3))
    if fitted and "loss_p1" in series:
        parts.append(_loss(subject))
    tabled = "loss_p1" in series or not subject.worth_mapping  # else Parameters lists them
    if fitted and tabled and (names := parameter_names(subject)):
        parts.append(_parameters(series, names, beside_loss="loss_p1" in series))
    lead = f"{subject.places.name(subject.pixel)}. {subject.why_this_pixel}"
    return Section("The site" if subject.single else "One pixel", lead, parts)


def _what_is_missing(subject: ReportContext) -> str:
    if subject.cube is not None:
        return "The cube has no rain, so none is drawn."
    missing = ["the rain"]
    missing += ["the dry-down limbs"] if "loss_p1" in subject.product else []
    missing += ["the retrievals that the method replaced"] if subject.survey.replaced else []
    return (
        f"The cube ({subject.settings.get('cube')}) is gone or has changed, so this page lacks "
        f"{' and '.join(missing)}. Give its path with --cube."
    )


def _caption(subject: ReportContext) -> str:
    series, days = subject.series, subject.settings.get("long_gap_days", 7)
    text = f"Grey marks a long gap, over {days:g} days from a retrieval: trust values there least."
    text = text if subject.survey.by_pixel["long_gap"][subject.pixel] else ""
    if "soil_moisture_uncertainty" in series:
        text += (
            " The line is the smoothed series, which also takes the noise out of retrievals. Nine "
            "retrievals in ten should fall in the band; a station need not."
        )
    if "station" in series:
        text += (
            " A station samples one point and a pixel many square kilometres, so an offset is "
            "usual: compare the rises and falls."
        )
    rain = " Rain hangs from the top." if "precipitation" in series else ""
    return f"Dots are the satellite's retrievals.{rain} {text.strip()}"


def _loss(subject: ReportContext) -> Picture:
    series, settings = subject.series, subject.settings
    limbs = limbs_of(series, settings) if "precipitation" in series else None
    shape = "a LOWESS curve" if "loss_curve" in series else "a quantile line"
    caption = (
        "How fast the soil dries, by how wet it is. A limb is the drop between two successive "
        f"retrievals in a rainless dry-down. From p1 to p2 the function is {shape} through the "
        "limbs; above p2 its slope is alpha, and water above phi leaves at once."
    )
    if not settings["fitted"]:
        caption += " This function comes from an earlier fit, whose limbs may have been others."
    draw = partial(draw_loss, pixel=series, floor=settings["floor"], limbs=limbs)
    return picture("Loss function", caption, draw, "half", 3.3)


def _parameters(series: xr.Dataset, names: list[str], beside_loss: bool) -> Table:
    rows = [
        (
            name,
            series[name].attrs.get("long_name", ""),
            f"{number(series[name].item())} {units(series[name].attrs.get('units', ''))}".strip(),
        )
        for name in [*names, "rmse"]
        if name in series
    ]
    header = ("Name", "Meaning", "Value")
    return Table("Parameters here", "", header, rows, 2, "half" if beside_loss else "full")


_DESCRIPTIVE = ("title", "source", "institution", "comment")
_INPUTS = ("stations", "cube", "rain", "model")


def provenance(subject: ReportContext) -> Section:
    product = subject.product
    cube = subject.settings.get("cube") if subject.cube is None else source_of(subject.cube)
    facts = [("Product", source_of(product)), ("Cube", str(cube))]
    facts += [
        (key.title(), str(product.attrs[key])) for key in _DESCRIPTIVE if key in product.attrs
    ]
    facts += summary(product)
    if quality := (recorded(product, "ingest") or {}).get("quality"):
        facts.append(("Quality", f"retrievals were screened by the rules of {quality!r}"))
    facts.append(("Made by", f"smgrid {product.attrs.get('smgrid_version', '')}"))
    facts.append(("Settings", _settings(subject.settings)))
    parts = [Table("The product", "", (), facts)]
    if subject.stations:
        validation = subject.stations.validation
        record = recorded(validation, "validate") or {}
        facts = [("Results", source_of(validation))]
        facts += [("Product", f"{n}: {path}") for n, path in record.get("products", {}).items()]
        facts += [(role.title(), record[role]) for role in _INPUTS if record.get(role)]
        facts.append(("Settings", _settings(record)))
        parts.append(Table("The validation", "", (), facts))
    return Section("Provenance", "What is needed to make this result again.", parts)


def _settings(record: dict) -> str:
    """As --option takes them."""
    numbers = {name: value for name, value in record.items() if type(value) in (int, float)}
    return ", ".join(f"{name}={value:.15g}" for name, value in numbers.items()) or "none"
