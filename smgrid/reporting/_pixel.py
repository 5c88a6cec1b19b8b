"""One pixel's series, in whole and close up, and its loss function."""

from functools import partial

import xarray as xr

from smgrid.core._words import number, status_name, units
from smgrid.plotting._loss import draw_loss, limbs_of
from smgrid.plotting._series import draw_series
from smgrid.plotting._style import picture
from smgrid.reporting._page import Note, Part, Picture, Section, Table
from smgrid.reporting._parameters import parameter_names
from smgrid.reporting._subject import CLOSE_DAYS, Subject


def pixel(subject: Subject) -> Section:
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


def _what_is_missing(subject: Subject) -> str:
    if subject.cube is not None:
        return "The cube has no rain, so none is drawn."
    missing = ["the rain"]
    missing += ["the dry-down limbs"] if "loss_p1" in subject.product else []
    missing += ["the retrievals that the method replaced"] if subject.survey.replaced else []
    return (
        f"The cube ({subject.settings.get('cube')}) is gone or has changed, so this page lacks "
        f"{' and '.join(missing)}. Give its path with --cube."
    )


def _caption(subject: Subject) -> str:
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


def _loss(subject: Subject) -> Picture:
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
