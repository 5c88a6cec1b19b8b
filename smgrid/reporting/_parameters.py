"""Maps and ranges of whatever the method fitted."""

import numpy as np

from smgrid.core._words import median, number, sentence, units
from smgrid.plotting._map import Scale, map_picture
from smgrid.reporting._page import Part, Picture, Section, Table
from smgrid.reporting._subject import Subject

# The most telling come first. A store does not keep the order of its variables.
_WATER_BALANCE = ("delta_z", "alpha", "beta", "p1", "p2", "loss_p1", "loss_p2")
_SMOOTHER = ("drying_rate", "recharge_rate", "residual", "saturation", "retrieval_noise")
_MOST_MAPS = 6


def parameter_names(subject: Subject) -> list[str]:
    names = {
        str(name)
        for name, values in subject.maps.items()
        if name != "rmse" and values.dtype.kind == "f" and np.isfinite(values.values).any()
    }
    first = [name for name in (*_WATER_BALANCE, *_SMOOTHER) if name in names]
    return first + sorted(names - set(first))


def parameters(subject: Subject) -> Section | None:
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


def _map(subject: Subject, name: str) -> Picture:
    values, attrs = subject.fitted_map(name), subject.maps[name].attrs
    unit = units(attrs.get("units", ""))
    middle = f"{number(median(values))} {unit}".strip()
    caption = f"{sentence(attrs.get('long_name', name))}. Median {middle}."
    return map_picture(name, caption, subject.places, values, Scale(unit))


def _ranges(subject: Subject, names: list[str]) -> Table:
    rows = []
    for name in names:
        values, attrs = subject.fitted_map(name), subject.maps[name].attrs
        numbers = (*np.nanpercentile(values, (5, 50, 95)), values[subject.pixel])
        words = (name, attrs.get("long_name", ""), units(attrs.get("units", "")))
        rows.append((*words, *map(number, numbers)))
    header = ("Name", "Meaning", "Units", "5%", "Median", "95%", "The pixel")
    caption = "Percentiles over the fitted pixels, and the value in the pixel drawn above."
    return Table(f"All {len(rows)} parameters", caption, header, rows, 3)
