"""Whether a product has a peak when the station has one, in each rain event."""

from collections import Counter

import xarray as xr

from smgrid.core._words import counted, median, number
from smgrid.plotting._boxes import box_picture
from smgrid.reporting._page import Part, Section, Table
from smgrid.reporting._scores import by_product, missing_scores
from smgrid.reporting._subject import Subject

_SCORES = {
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
    "none": "nothing, for want of rain",
}


def peaks(subject: Subject) -> Section | None:
    if subject.stations is None:
        return None
    validation = subject.stations.validation
    parts: list[Part] = []
    if validation["events"].sum():
        parts += [
            box_picture(title, caption, by_product(validation[name].sel(rain="all")), name.upper())
            for name, (title, caption) in _SCORES.items()
        ]
        parts.append(_table(validation))
    parts += missing_scores(validation["peak_note"])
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


def _table(validation: xr.Dataset) -> Table:
    rows = []
    for rain in validation["rain"].values:
        for product in validation["product"].values:
            each = validation[[*_SCORES, *_COUNTS]].sel(rain=rain, product=product)
            medians = (number(median(each[name].values), ".2f") for name in _SCORES)
            totals = (number(each[name].sum().item(), ",.0f") for name in _COUNTS)
            rows.append((str(rain), str(product), *medians, *totals))
    header = ("Rain", "Product", *map(str.upper, _SCORES), *_COUNTS.values())
    caption = (
        "Scores are medians over stations, and counts are totals. The plots above are for all rain."
    )
    return Table("All rain and heavy rain", caption, header, rows, 2)
