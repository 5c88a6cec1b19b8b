"""The sections of a product's page that need no stations."""

from functools import partial

import numpy as np
import xarray as xr

from smgrid.core.errors import spelled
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
from smgrid.cube.schema import recorded
from smgrid.ingestion.source_cube import recorded_path
from smgrid.plotting.maps import Scale, limits_of
from smgrid.plotting.series import draw_loss, draw_series, draw_timeline, limbs_of
from smgrid.reporting.context import CLOSE_DAYS, ReportContext
from smgrid.reporting.page import Note, Part, Picture, Section, Table, Width
from smgrid.reporting.pictures import map_picture, picture
from smgrid.reporting.pixel import kept_retrievals, missing_cube_message
from smgrid.reporting.summaries import in_region, summary

_HALF_SEEN = 0.45
# The most useful come first. A store does not keep the order of its variables.
_WATER_BALANCE = ("delta_z", "alpha", "beta", "p1", "p2", "loss_p1", "loss_p2")
_SMOOTHER = ("drying_rate", "recharge_rate", "residual", "saturation", "retrieval_noise")
_MOST_MAPS = 6
_IN_MEMORY = "a dataset in memory"
_DESCRIPTIVE = ("title", "source", "institution", "comment")
_INPUTS = ("stations", "cube", "rain", "model")


def snapshot(context: ReportContext) -> Section | None:
    if not context.has_maps:
        return None
    slot, counts = slot_to_map(context), context.counts
    maps = maps_at(context, slot)
    moisture = Scale(MOISTURE_UNITS, "YlGnBu", limits_of(maps["soil_moisture"]))
    seen, valued = (percent(counts.by_slot[n][slot], counts.seen) for n in ("retrieval", "value"))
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
        ring = context.pixel if name == "soil_moisture" else None
        parts.append(map_picture(title, caption, context.geometry, values, scale, width, ring))
    if counts.replaced and context.cube is None:
        parts.append(Note("Without the cube, only the retrievals that the product kept are drawn."))
    when = moment(context.product["time"].values[slot])
    lead = f"Soil moisture in one slot, {when}."
    return Section("Before and after", lead, parts)


def slot_to_map(context: ReportContext) -> int:
    """A slot that swaths half cover, with few long gaps, and if possible in the close-up."""
    counts = context.counts
    seen, value, long_gap = (
        counts.by_slot[name] / max(counts.seen, 1) for name in ("retrieval", "value", "long_gap")
    )
    # A map shows more soon after rain. The chosen pixel's series tells when that is.
    rise = np.nan_to_num(np.diff(context.series["soil_moisture"].values))
    after_rain = np.append(0, rise / max(rise.max(), 1e-6))
    merit = value - long_gap - abs(seen - _HALF_SEEN) + 0.3 * after_rain
    merit[context.close_up] += 0.5
    return int(np.argmax(merit))


def maps_at(context: ReportContext, slot: int) -> dict[str, np.ndarray]:
    """``retrieval``, ``soil_moisture`` and any uncertainty. Every block is read, one at a time."""
    then = context.product.isel(time=slot)
    names = [name for name in ("soil_moisture", "soil_moisture_uncertainty") if name in then]
    maps = then[[*names, "flag"]].compute()
    before: xr.DataArray = kept_retrievals(maps)
    if context.counts.replaced and context.cube is not None:
        before = context.cube["soil_moisture"].isel(time=slot)
    arrays = {"retrieval": before} | {name: maps[name] for name in names}
    return {name: each.transpose(*context.geometry.dims).values for name, each in arrays.items()}


def pixel(context: ReportContext) -> Section:
    series, fitted = context.series, context.fitted[context.pixel]
    parts: list[Part] = []
    if "precipitation" not in series:
        parts.append(Note(spelled(why_no_rain(context))))
    if context.model_alone[context.pixel]:
        parts.append(Note("This pixel has no usable retrievals, so it has the soil model alone."))
    elif not fitted:
        why = status_name(context.maps["status"], series["status"].item())
        parts.append(Note(f"This pixel is not filled, and only keeps its retrievals: {why}."))
    whole = partial(draw_series, series=series)
    parts.append(picture("The whole record", _caption(context), whole, "full", 3.3))
    close = series.isel(time=context.close_up)
    if series["retrieval"].count() and 1.5 * close.sizes["time"] < series.sizes["time"]:
        first, last = close["time"].values[[0, -1]].astype("datetime64[D]")
        caption = f"{first} to {last}: chosen for having the most data, not for the best fit."
        draw = partial(draw_series, series=close)
        parts.append(picture(f"{CLOSE_DAYS} days, close up", caption, draw, "full", 3.3))
    if fitted and "loss_p1" in series:
        parts.append(_loss(context))
    tabled = "loss_p1" in series or not context.has_maps  # else Parameters lists them
    if fitted and tabled and (names := _parameter_names(context)):
        parts.append(_parameters(series, names, beside_loss="loss_p1" in series))
    lead = f"{context.pixel_name}. {context.why_this_pixel}"
    return Section("The site" if context.single else "One pixel", lead, parts)


def why_no_rain(context: ReportContext) -> str:
    if context.cube is not None:
        return "The cube has no rain, so none is drawn."
    missing = ["the rain"]
    missing += ["the dry-down limbs"] if "loss_p1" in context.product else []
    missing += ["the retrievals that the method replaced"] if context.counts.replaced else []
    return missing_cube_message(context.product, "the page", " and ".join(missing))


def _caption(context: ReportContext) -> str:
    series, days = context.series, context.settings.get("long_gap_days", 7)
    text = f"Grey marks a long gap, over {days:g} days from a retrieval: trust values there least."
    text = text if context.counts.by_pixel["long_gap"][context.pixel] else ""
    if "soil_moisture_uncertainty" in series:
        text += (
            " The line is the smoothed series, which also takes the noise out of retrievals. Nine "
            "retrievals in ten should fall in the band; a station need not."
        )
    if "soil_moisture_30cm" in series or "soil_moisture_100cm" in series:
        text += " Each layer is the mean from the surface down."
        text += " The station's sensor is at the surface." if "in_situ" in series else ""
    if "in_situ" in series:
        text += (
            " A station samples one point and a pixel many square kilometres, so an offset is "
            "usual: compare the rises and falls."
        )
    rain = " Rain hangs from the top." if "precipitation" in series else ""
    return f"Dots are the satellite's retrievals.{rain} {text.strip()}"


def _loss(context: ReportContext) -> Picture:
    series, settings = context.series, context.settings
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


def coverage(context: ReportContext) -> Section:
    parts: list[Part] = []
    if context.counts.seen:
        parts += _maps(context) if context.has_maps or context.counts.seen > 2 else []
        caption = (
            f"Where the product's values come from, in pixels {context.counts.seen_in_words}. "
            "A long record is averaged over SMAP's 8-day cycle."
        )
        time, counts = context.product["time"].values, context.counts
        draw = partial(draw_timeline, time=time, counts=counts.by_slot, pixels=counts.seen)
        parts.append(picture("Through time", caption, draw, "full", 2.3))
    parts.append(_statuses(context))
    lead = "A filled value is only as good as the retrievals around it. These show where they are."
    return Section("Coverage", lead, parts)


def _maps(context: ReportContext) -> list[Part]:
    counts, slots = context.counts.by_pixel, context.product.sizes["time"]
    shares = {
        name: np.where(counts["retrieval"] > 0, 100 * count / slots, np.nan)
        for name, count in counts.items()
    }
    days = context.settings.get("long_gap_days", 7)
    long_gaps = np.where(context.fitted, shares["long_gap"], np.nan)
    panels = [
        (
            "Slots with a retrieval",
            "The orbit sets this. Snow, frozen ground and dense plants lower it. Grey is none.",
            shares["retrieval"],
            Scale("% of slots", "viridis"),
        )
    ]
    if context.has_maps:
        caption = f"Values over {days:g} days from a retrieval, which are the least certain."
        scale = Scale("% of slots", "YlOrBr", None if np.nanmax(long_gaps) else (0, 1))
        panels.append(("Slots in a long gap", caption, long_gaps, scale))
    if context.has_maps and "rmse" in context.maps:
        caption = (
            "This is against the retrievals that the method was fitted to, so it is not the skill "
            "in gaps. A cross-validation measures that."
        )
        scale = Scale(MOISTURE_UNITS, "magma_r")
        panels.append(("RMSE of the fit", caption, context.fitted_map("rmse"), scale))
    return [
        map_picture(title, text, context.geometry, values, scale, "third" if panels[2:] else "half")
        for title, text, values, scale in panels
    ]


def _statuses(context: ReportContext) -> Table:
    status = in_region(context.maps)["status"]
    rows = [
        (sentence(status_name(status, value)), f"{count:,}", percent(count, status.size))
        for value, count in zip(*np.unique(status.values, return_counts=True), strict=True)
    ]
    caption = "A pixel that is not fitted keeps its retrievals and gets no other values."
    if context.model_alone.any():
        caption += " The exception is a pixel with the model alone, which has every value."
    return Table("Pixels by status", caption, ("Status", "Pixels", "Share"), rows)


def _parameter_names(context: ReportContext) -> list[str]:
    names = {
        str(name)
        for name, values in context.maps.items()
        if name != "rmse" and values.dtype.kind == "f" and np.isfinite(values.values).any()
    }
    first = [name for name in (*_WATER_BALANCE, "retrieval_weight", *_SMOOTHER) if name in names]
    return first + sorted(names - set(first))


def parameters(context: ReportContext) -> Section | None:
    names = [
        name for name in _parameter_names(context) if np.isfinite(context.fitted_map(name)).any()
    ]
    if not context.has_maps or not names:
        return None
    parts: list[Part] = [_map(context, name) for name in names[:_MOST_MAPS]]
    lead = (
        "What the fit found in each pixel. Speckle between neighbours suggests that the data "
        "hardly constrain a parameter. Grey pixels were not fitted. Where a colour bar ends in a "
        "point, the most extreme 2% lie beyond it."
    )
    return Section("Parameters", lead, [*parts, _ranges(context, names)])


def _map(context: ReportContext, name: str) -> Picture:
    values, attrs = context.fitted_map(name), context.maps[name].attrs
    unit = units(attrs.get("units", ""))
    middle = f"{number(median(values))} {unit}".strip()
    caption = f"{sentence(attrs.get('long_name', name))}. Median {middle}."
    return map_picture(name, caption, context.geometry, values, Scale(unit))


def _ranges(context: ReportContext, names: list[str]) -> Table:
    rows = []
    for name in names:
        values, attrs = context.fitted_map(name), context.maps[name].attrs
        numbers = (*np.nanpercentile(values, (5, 50, 95)), values[context.pixel])
        words = (name, attrs.get("long_name", ""), units(attrs.get("units", "")))
        rows.append((*words, *map(number, numbers)))
    header = ("Name", "Meaning", "Units", "5%", "Median", "95%", "The pixel")
    caption = "Percentiles over the fitted pixels, and the value in the pixel drawn above."
    return Table(f"All {len(rows)} parameters", caption, header, rows, 3)


def provenance(context: ReportContext) -> Section:
    product = context.product
    cube = recorded_path(product) if context.cube is None else context.cube.encoding.get("source")
    facts = [("Product", product.encoding.get("source", _IN_MEMORY)), ("Cube", cube or _IN_MEMORY)]
    facts += [
        (key.title(), str(product.attrs[key])) for key in _DESCRIPTIVE if key in product.attrs
    ]
    facts += summary(product)
    if quality := (recorded(product, "ingest") or {}).get("quality"):
        facts.append(("Quality", f"retrievals were screened by the rules of {quality!r}"))
    facts.append(("Made by", f"smgrid {product.attrs.get('smgrid_version', '')}"))
    facts.append(("Settings", _settings(context.settings)))
    parts = [Table("The product", "", (), facts)]
    if context.stations:
        validation = context.stations.validation
        record = recorded(validation, "validate") or {}
        facts = [("Results", validation.encoding.get("source", _IN_MEMORY))]
        facts += [("Product", f"{n}: {path}") for n, path in record.get("products", {}).items()]
        facts += [(role.title(), record[role]) for role in _INPUTS if record.get(role)]
        facts.append(("Settings", _settings(record)))
        parts.append(Table("The validation", "", (), facts))
    return Section("Provenance", "What is needed to make this result again.", parts)


def _settings(record: dict) -> str:
    """In the form that the command line takes them."""
    numbers = {name: value for name, value in record.items() if type(value) in (int, float)}
    return ", ".join(f"{name}={value:.15g}" for name, value in numbers.items()) or "none"
