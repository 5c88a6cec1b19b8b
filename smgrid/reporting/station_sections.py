"""The sections of a product's page that compare it with stations."""

from collections import Counter

import numpy as np
import xarray as xr

from smgrid.core.words import MOISTURE_UNITS, counted, median, number, position
from smgrid.grids.geometry import Geometry
from smgrid.plotting.maps import Scale
from smgrid.plotting.scores import FEWEST_FOR_BOX
from smgrid.reporting.context import ReportContext, Stations
from smgrid.reporting.page import Note, Part, Picture, Section, Table
from smgrid.reporting.pictures import box_picture, map_picture

_SUBSETS = {
    "overall": "all slots",
    "synchronous": "with a retrieval",
    "non_synchronous": "in gaps",
    "may_to_october": "May to October",
    "november_to_april": "November to April",
}
COLUMNS = {
    "pearson": ("R", ".3f"),
    "anomaly_pearson": ("Anomaly R", ".3f"),
    "ubrmse": ("ubRMSE", ".4f"),
    "rmse": ("RMSE", ".4f"),
    "mbd": ("Bias", ".4f"),
}
_BOXES = (
    (
        "pearson",
        "overall",
        "R",
        "Correlation over all slots: are the rises and falls right? Higher is better.",
    ),
    (
        "pearson",
        "non_synchronous",
        "R in gaps",
        "Only the slots with no retrieval, where the method does its work.",
    ),
    (
        "ubrmse",
        "overall",
        "ubRMSE",
        "The error that is left once the mean offset is taken out. Lower is better.",
    ),
)
_PEAK_SCORES = {
    "pod": (
        "Probability of detection",
        "The share of the station's peaks that the product has too. Higher is better.",
    ),
    "far": (
        "False alarm ratio",
        "The share of the product's peaks that the station lacks. Lower is better.",
    ),
    "csi": (
        "Critical success index",
        "Hits over hits, misses and false alarms together. Higher is better.",
    ),
}
_COUNTS = {"events": "Events", "hits": "Hits", "misses": "Misses", "false_alarms": "False alarms"}
_RAIN = {
    "independent": "an independent product",
    "station gauge": "the station's gauge",
    "driving rain": "the rain that drove the fill, which favours the methods that use it",
    "none": "nothing, as no rain is known",
}
_LEFT_OUT_COLUMNS = ("network", "station", "sensor", "reason", "detail")
MOST_ROWS = 500


def scores(context: ReportContext) -> Section | None:
    stations = context.stations
    if stations is None:
        return None
    validation = stations.validation
    count = validation.sizes["location"]
    parts: list[Part] = [
        box_picture(
            title,
            caption,
            _by_product(validation[name].sel(subset=subset)),
            "R" if name == "pearson" else MOISTURE_UNITS,
        )
        for name, subset, title, caption in _BOXES
    ]
    parts += [_medians(stations), *_missing_scores(validation["note"])]
    if stations.own:
        parts += _maps(stations) if count > 2 else []
        parts.append(_each_station(stations))
    lead = (
        f"Each product is compared with {counted(count, 'station')}, on the same pairs of values. "
        "A dot is a station."
    )
    if count >= FEWEST_FOR_BOX:
        lead += " A box spans the middle half of them, with a bar at the median."
    lead += " This section is of the surface alone." if "layer" in validation.dims else ""
    lead += f" This product is {stations.own}." if stations.own else ""
    if any(name.endswith("_smoothed") for name in stations.products):
        lead += " A name with _smoothed is the series in which the retrievals are smoothed too."
    return Section("Against stations", lead, parts)


def _by_product(score: xr.DataArray) -> dict[str, np.ndarray]:
    rows = score.transpose("product", "location").values
    return dict(zip(map(str, score["product"].values), rows, strict=True))


def _missing_scores(notes: xr.DataArray) -> list[Table]:
    """How many stations have no score, by reason and by group of slots or events."""
    group = next(dim for dim in notes.dims if dim not in ("product", "location"))
    rows = []
    for name in notes[group].values:
        texts = notes.sel({group: name}).transpose("product", "location").values
        for why in sorted(set(texts.ravel()) - {""}):
            products = ", ".join(notes["product"].values[(texts == why).any(1)])
            count = np.count_nonzero((texts == why).any(0))
            rows.append((_SUBSETS.get(name, str(name)), products, str(why), f"{count:,}"))
    header = ("Slots" if group == "subset" else "Rain", "Products", "Reason", "Stations")
    caption = "These are left out of the boxes and medians."
    return [Table("Scores that could not be given", caption, header, rows, 3)] if rows else []


def _columns(stations: Stations) -> dict[str, tuple[str, str]]:
    """A validation by an earlier release has no anomaly R."""
    return {name: column for name, column in COLUMNS.items() if name in stations.validation}


def _medians(stations: Stations) -> Table:
    validation, rows, columns = stations.validation, [], _columns(stations)
    for product in stations.products:
        each = validation[list(columns)].sel(product=product)
        overall = each.sel(subset="overall")
        cells = [number(median(overall[name].values), spec) for name, (_, spec) in columns.items()]
        cells += [
            number(median(each["pearson"].sel(subset=subset).values), ".3f")
            for subset in list(_SUBSETS)[1:]
        ]
        rows.append((product, *cells))
    header = ["Product", *(name for name, _ in columns.values())]
    header += [f"R, {words}" for words in list(_SUBSETS.values())[1:]]
    caption = f"ubRMSE, RMSE and bias (product minus station) are in {MOISTURE_UNITS}."
    return Table("Medians over stations", caption, header, rows)


def _maps(stations: Stations) -> list[Picture]:
    validation = stations.validation
    places = Geometry(("location",), validation["lat"].values, validation["lon"].values)
    bias = stations.own_scores("mbd")
    reach = float(np.abs(bias[np.isfinite(bias)]).max(initial=1e-3))
    panels = (
        ("pearson", "Where this product follows the stations. Lighter is better.", Scale("R")),
        (
            "ubrmse",
            "Its error about each station's mean. Lighter is better.",
            Scale(MOISTURE_UNITS, "magma_r"),
        ),
        (
            "mbd",
            "Green where it is wetter than the station, brown where drier.",
            Scale(MOISTURE_UNITS, "BrBG", (-reach, reach)),
        ),
    )
    return [
        map_picture(
            f"{COLUMNS[name][0]} by station", text, places, stations.own_scores(name), scale
        )
        for name, text, scale in panels
    ]


def _each_station(stations: Stations) -> Table:
    validation, columns = stations.validation, _columns(stations)
    words = [validation[name].values.astype(str) for name in ("network", "station", "sensor")]
    places = map(position, validation["lat"].values, validation["lon"].values)
    numbers = [
        [number(value, spec) for value in stations.own_scores(name)]
        for name, (_, spec) in ({"n": ("Pairs", ",.0f")} | columns).items()
    ]
    header = ("Network", "Station", "Sensor", "Place", "Pairs", *(n for n, _ in columns.values()))
    rows = list(zip(*(each.tolist() for each in words), places, *numbers, strict=True))
    caption = (
        f"This product over all slots, at {counted(len(rows), 'station')}: one for each pixel."
    )
    return Table("Each station", caption, header, rows, 4)


def peaks(context: ReportContext) -> Section | None:
    if context.stations is None:
        return None
    validation = context.stations.validation
    parts: list[Part] = []
    if validation["events"].sum():
        parts += [
            box_picture(title, caption, _by_product(validation[name].sel(rain="all")), name.upper())
            for name, (title, caption) in _PEAK_SCORES.items()
        ]
        parts.append(_peak_table(validation))
    parts += _missing_scores(validation["peak_note"])
    sources = Counter(map(str, validation["rain_source"].values))
    origin = "; ".join(
        f"{_RAIN.get(source, source)} ({counted(count, 'station')})"
        for source, count in sources.most_common()
    )
    lead = (
        "The satellite often misses the peak after rain. In each rain event, does the product "
        f"peak when the station does? Events are defined by {origin}."
    )
    return Section("Peaks after rain", lead, parts)


def _peak_table(validation: xr.Dataset) -> Table:
    rows = []
    for rain in validation["rain"].values:
        for product in validation["product"].values:
            each = validation[[*_PEAK_SCORES, *_COUNTS]].sel(rain=rain, product=product)
            medians = (number(median(each[name].values), ".2f") for name in _PEAK_SCORES)
            totals = (number(each[name].sum().item(), ",.0f") for name in _COUNTS)
            rows.append((str(rain), str(product), *medians, *totals))
    header = ("Rain", "Product", *map(str.upper, _PEAK_SCORES), *_COUNTS.values())
    caption = (
        "Scores are medians over stations, and counts are totals. The plots above are for all rain."
    )
    return Table("All rain and heavy rain", caption, header, rows, 2)


def left_out(context: ReportContext) -> Section | None:
    if context.stations is None or not context.stations.validation.sizes.get("left_out"):
        return None
    validation = context.stations.validation
    columns = (
        validation[f"left_out_{name}"].values.astype(str).tolist() for name in _LEFT_OUT_COLUMNS
    )
    rows = list(zip(*columns, strict=True))
    reasons = Counter(row[3] for row in rows)
    rows.sort(
        key=lambda row: (reasons[row[3]], row[3])
    )  # so that a shortened list keeps rare reasons
    parts: list[Part] = [
        Table("Each sensor", "", [name.title() for name in _LEFT_OUT_COLUMNS], rows[:MOST_ROWS], 5)
    ]
    if len(rows) > MOST_ROWS:
        parts.append(Note(f"The validation itself lists the other {len(rows) - MOST_ROWS:,}."))
    tally = "; ".join(f"{why} ({count:,})" for why, count in reasons.most_common())
    return Section(
        "Stations left out", f"{counted(len(rows), 'sensor')} not scored: {tally}.", parts
    )
