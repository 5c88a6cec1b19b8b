"""Which rows of a table belong to which site, and where each site is."""

import math
import re
import unicodedata
import warnings
from collections.abc import Iterator
from pathlib import PurePosixPath

import numpy as np
import pandas as pd

from smgrid.readers._problems import UnusableError
from smgrid.readers._series import Place
from smgrid.readers.formats._cells import Column, western
from smgrid.readers.formats._values import numbers

_SAME_PLACE = 0.01  # degrees


def sites_of(held: dict[str, Column], path: str) -> Iterator[tuple[Place, np.ndarray]]:
    """Each site, in the order of the table, and its rows."""
    size, stem = held["time"].codes.size, western(PurePosixPath(path).stem)
    lat, lon = (_degrees(held.get(role), role, size) for role in ("lat", "lon"))
    if "site" in held:
        names = np.array(_site_names(held["site"], path), object)[held["site"].codes]
    elif len(np.unique((pairs := lat + 1j * lon)[~np.isnan(pairs)])) > 1:
        for row in np.flatnonzero(np.isnan(pairs))[:1]:
            raise UnusableError(f"line {held['time'].lines[row]} has no site, or no lat and lon")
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
        yield Place(("table", name), (("station", name),), *position), rows


def _degrees(column: Column | None, role: str, size: int) -> np.ndarray:
    if column is None:
        return np.full(size, np.nan)
    values = numbers(column, role)
    low, high = (-90, 90) if role == "lat" else (-180, 360)
    for row in np.flatnonzero((values < low) | (values > high))[:1]:
        raise UnusableError(
            f"{column.cite(column.codes[row])}, which is no {role} in degrees; are they swapped?"
        )
    return np.where(values > 180, values - 360, values)


def _site_names(column: Column, path: str) -> list[str]:
    names = [unicodedata.normalize("NFC", western(word)) for word in column.words]
    if "" in names:
        raise UnusableError(f"{column.cite(names.index(''))}; name the site in every row")
    foreign = [index for index, word in enumerate(column.words) if western(word) != word]
    remedy = "save it as CSV UTF-8, or name its encoding, as in --units site=cp1251"
    for index in foreign:
        if re.search(r"[^\x00-\x7f]{3}", column.words[index]):  # so no Western language
            raise UnusableError(f"{column.cite(index)}, which is not UTF-8; {remedy}")
    if foreign:
        warnings.warn(
            f"{path}: {column.cite(foreign[0])}, read as Western Windows text. If that is wrong, "
            f"{remedy}.",
            stacklevel=2,
        )
    alike: dict[str, str] = {}
    for index, name in enumerate(names):
        key = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        if alike.setdefault(key, name) != name:
            warnings.warn(
                f"{path}: {column.cite(index)}, which is taken as another site than "
                f"{alike[key]!r}. If they are one, spell them alike.",
                stacklevel=2,
            )
            break
    return names
