"""Where a table's values were measured: its sites, their positions, and each column's depth."""

import math
import re
import unicodedata
from collections.abc import Iterator

import numpy as np
import pandas as pd

from smgrid.core.errors import option, warn
from smgrid.core.paths import file_stem
from smgrid.grids.geometry import signed_longitude
from smgrid.readers.files import FrameInput
from smgrid.readers.formats.table_columns import numbers
from smgrid.readers.formats.table_text import Column, split_units, western
from smgrid.readers.problems import UnusableError
from smgrid.readers.products import Product, said_of
from smgrid.readers.protocol import Place

CYRILLIC = option("units", {"site": "cp1251"})
_SAME_PLACE = 0.01  # degrees
_VOLUMETRIC = re.compile(r"(?<![a-z\d])c?m(\^|\*\*)?3[ _]?c?m")  # m3 m-3 is no depth of 3 m
_DEPTH = re.compile(
    r"(?<![\d.])(?:(\d+(?:\.\d+)?)[ _]?(?:-|to|(?<=\D0_))[ _]?)?(\d+(?:\.\d+)?)[ _]?"
    r"(cm|mm|in|m)(?![a-z\d/³])"
)
_METRES = {"mm": 0.001, "cm": 0.01, "in": 0.0254, "m": 1.0}
_PAIR = re.compile(r"\[\s*(-?\d+\.?\d*(?:[eE]-?\d+)?)\s*,\s*(-?\d+\.?\d*(?:[eE]-?\d+)?)\s*\]")
_GUARD = re.compile(r"^'(?=\s*[-=+@])")  # which keeps a spreadsheet from seeing a formula


def depths_of(name: str, product: Product) -> tuple[float, float] | None:
    """The top and bottom in metres, if the dialect or the column's name gives them."""
    if known := said_of(split_units(name)[0], product.depths):
        return known
    if not (found := _DEPTH.search(_VOLUMETRIC.sub("", name.lower()))):
        return None
    top, bottom = (round(float(n) * _METRES[found[3]], 6) for n in (found[1] or found[2], found[2]))
    return (top, bottom) if top <= bottom else (bottom, bottom)


def without_units(name: str) -> str:
    """A depth or a number in brackets stays."""
    return re.sub(r" ?[(\[][^\d()\[\]][^()\[\]]*[)\]]$", "", name)


def sensor_labels(name: str, depths: tuple[float, float] | None) -> tuple[tuple[str, object], ...]:
    ends = zip(("depth_from", "depth_to"), depths, strict=True) if depths else ()
    return (("sensor", without_units(name)), *ends)


def by_sensor(
    sites: list[tuple[Place, np.ndarray]], held: dict[str, Column]
) -> Iterator[tuple[Place, np.ndarray]]:
    """Each sensor and its rows, in a table that has a column for the sensor."""
    sensor = held["sensor"]
    depths = {
        role: numbers(held[role], role) for role in ("depth_from", "depth_to") if role in held
    }
    for place, rows in sites:
        for code in pd.unique(sensor.codes[rows]):
            own = rows[sensor.codes[rows] == code]
            labels = {"sensor": western(_GUARD.sub("", sensor.words[code]))}
            known = {
                role: float(d[own[0]]) for role, d in depths.items() if not np.isnan(d[own[0]])
            }
            yield place._replace(labels=(*place.labels, *labels.items(), *known.items())), own


def positions_in(column: Column) -> dict[str, Column]:
    """From GeoJSON or ``[lon, lat]``. An area stands for the middle of its bounds."""
    middles = []
    for word in column.words:
        pairs = np.array(_PAIR.findall(str(word)), float)
        middles.append(map(str, (pairs.min(0) + pairs.max(0)) / 2) if pairs.size else ("", ""))
    lon, lat = map(list, zip(*middles, strict=True))
    return {"lat": column._replace(words=lat), "lon": column._replace(words=lon)}


def place_named(name: str, lat: float, lon: float) -> Place:
    return Place(("table", name), (("station", name),), lat, lon)


def name_of_position(lat: float, lon: float) -> str:
    return f"{abs(lat):.6g}{'S' if lat < 0 else 'N'} {abs(lon):.6g}{'W' if lon < 0 else 'E'}"


def sites_of(held: dict[str, Column], path: str) -> Iterator[tuple[Place, np.ndarray]]:
    """Each site, in the order of the table, and its rows."""
    time = next(iter(held.values()))
    size = time.codes.size
    stem = "site" if isinstance(path, FrameInput) else western(file_stem(path))
    lat, lon = (_degrees(held.get(role), role, size) for role in ("lat", "lon"))
    if "site" in held:
        names = np.array(site_names(held["site"], path), object)[held["site"].codes]
    elif len(np.unique((pairs := lat + 1j * lon)[~np.isnan(pairs)])) > 1:
        for row in np.flatnonzero(np.isnan(pairs))[:1]:
            raise UnusableError(
                f"{time.line_word} {time.lines[row]} has no site, or no lat and lon"
            )
        distinct, codes = np.unique(pairs, return_inverse=True)
        names = np.array([f"{stem} {p.real} {p.imag}" for p in distinct], object)[codes]
    else:
        names = np.full(size, stem, object)
    codes, distinct = pd.factorize(names)
    groups = np.split(np.argsort(codes, stable=True), np.cumsum(np.bincount(codes))[:-1])
    for name, rows in zip(distinct, groups, strict=True):
        position = []
        for role, values in (("lat", lat), ("lon", lon)):
            known = rows[~np.isnan(values[rows])]
            for row in known[np.abs(values[known] - values[known[:1]]) > _SAME_PLACE][:1]:
                raise UnusableError(
                    f"{held[role].cite(held[role].codes[row])}, but {name} began at "
                    f"{values[known[0]]:g}; give each place a name of its own"
                )
            position.append(float(values[known[0]]) if known.size else math.nan)
        yield place_named(name, *position), rows


def _degrees(column: Column | None, role: str, size: int) -> np.ndarray:
    if column is None:
        return np.full(size, np.nan)
    values = numbers(column, role)
    low, high = (-90, 90) if role == "lat" else (-180, 360)
    for row in np.flatnonzero((values < low) | (values > high))[:1]:
        raise UnusableError(
            f"{column.cite(column.codes[row])}, which is no {role} in degrees; are they swapped?"
        )
    return signed_longitude(values)


def site_names(column: Column, path: str) -> list[str]:
    names = [unicodedata.normalize("NFC", western(_GUARD.sub("", word))) for word in column.words]
    if "" in names:
        raise UnusableError(f"{column.cite(names.index(''))}; name the site in every row")
    foreign = [index for index, word in enumerate(column.words) if western(word) != word]
    remedy = f"save it as CSV UTF-8, or name its encoding, as in {CYRILLIC}"
    for index in foreign:
        if re.search(r"[^\x00-\x7f]{3}", column.words[index]):  # so no Western language
            raise UnusableError(f"{column.cite(index)}, which is not UTF-8; {remedy}")
    if foreign:
        warn(
            f"{path}: {column.cite(foreign[0])}, read as Western Windows text. If that is wrong, "
            f"{remedy}."
        )
    alike: dict[str, str] = {}
    for index, name in enumerate(names):
        key = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        if alike.setdefault(key, name) != name:
            warn(
                f"{path}: {column.cite(index)}, which is taken as another site than "
                f"{alike[key]!r}. If they are one, spell them alike."
            )
            break
    return names
