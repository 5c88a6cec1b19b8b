"""What the name of a raster tells: its product, its layer and the period that it covers."""

import re
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from smgrid.core.paths import file_name
from smgrid.core.units import DAY, HOUR
from smgrid.readers import products
from smgrid.readers.files import Member
from smgrid.readers.formats.raster_files import beside, exists
from smgrid.readers.problems import UnusableError

Period = tuple[float, float]  # the start and the end, which are equal for an instant

_DIGITS = {"%Y": 4, "%j": 3, "%m": 2, "%d": 2, "%H": 2, "%M": 2}
# What may follow a product's own name: a mark of cropping or of a second download, and the suffix.
_ENDING = r"(?:[_-](?:clip|crop|subset|mask)[a-z]*| ?\(\d+\))?\.(?:tiff?|cog|bil)(?:\.gz)?$"
_RANKS = {"early": 0, "prelim": 0, "provisional": 1, "stable": 2, "sat": 2, "rnl": 2}
_PASS_HOURS = {"AM": 6, "PM": 18}  # SMAP's, in local solar time
_PART_DAYS = {"pentad": 5, "dekad": 10}


class KnownName(NamedTuple):
    """A name that fits the ``raster`` pattern of a product."""

    product: products.Product
    match: re.Match[str]

    def part(self, group: str) -> str:
        return self.match.groupdict().get(group) or ""

    @property
    def layer(self) -> str:
        return self.part("layer") or next(iter(self.product.gives.values()))[0]

    @property
    def label(self) -> str:
        edition = re.search(self.product.edition, self.match[0]) if self.product.edition else None
        return " ".join([self.product.name, *filter(None, edition.groups() if edition else ())])

    @property
    def rank(self) -> tuple[int, ...]:
        return (_RANKS[stage],) if (stage := self.part("stage").lower()) else ()

    @property
    def pass_hour(self) -> int:
        return _PASS_HOURS[self.part("overpass").upper()]

    def with_part(self, group: str, text: str) -> str:
        """The name of a sister file."""
        name, (start, end) = self.match.string, self.match.span(group)
        return name[:start] + text + name[end:]


def known_name(member: Member) -> KnownName | None:
    name = file_name(str(member))
    for product in products.PRODUCTS:
        if product.raster and (match := re.search(product.raster + _ENDING, name, re.IGNORECASE)):
            return KnownName(product, match)
    return None


def period_of(known: KnownName, member: Member, original: str) -> Period:
    """``original`` is the path at which the producer wrote the file, if its tags keep that."""
    texts = {code: known.part(code[1]) for code in _DIGITS if known.part(code[1])}
    try:
        start, end = _period(texts)
    except ValueError:
        raise UnusableError("the date in its name does not exist") from None
    if number := int(known.part("part") or 0):
        days = _days_of_part(known, member, original)
        last = number * days == 30  # it runs to the end of the month
        return start + (number - 1) * days * DAY, end if last else start + number * days * DAY
    half = known.product.step / 2 if start == end else 0
    return start - half + known.product.day_begins, end + half + known.product.day_begins


def _days_of_part(known: KnownName, member: Member, original: str) -> int:
    """CHIRPS names the six pentads of a month just as it names the three dekads."""
    if int(known.part("part")) > 3:
        return _PART_DAYS["pentad"]
    for text in (original, *reversed(re.split(r"[/\\]", str(member))[-5:])):
        if len(kinds := {kind for kind in _PART_DAYS if kind in text.lower()}) == 1:
            return _PART_DAYS[kinds.pop()]
    if any(exists(beside(member, known.with_part("part", later))) for later in "456"):
        return _PART_DAYS["pentad"]
    raise UnusableError(
        "its name may be that of a five-day or a ten-day total; put it in a folder named pentads "
        "or dekads"
    )


def overpass_seconds(day: float, hour: int, lon: np.ndarray) -> np.ndarray:
    """When it is that hour in local solar time, within the UTC day that a SMAP file holds."""
    return day + (hour - lon / 15) % 24 * HOUR


def with_digits(pattern: str) -> str:
    """The user's pattern as a glob."""
    return re.sub("|".join(_DIGITS), lambda code: "[0-9]" * _DIGITS[code[0]], pattern)


def dated(path: str, pattern: str) -> Period | None:
    """The year, month, day or instant at the % codes of the user's pattern."""
    pattern = file_name(pattern)
    if not (codes := re.findall("|".join(_DIGITS), pattern)):
        return None
    wild = {"*": ".*?", "?": "."} | {code: rf"(\d{{{n}}})" for code, n in _DIGITS.items()}
    expression = "".join(wild.get(part) or re.escape(part) for part in re.findall("%.|.", pattern))
    found = re.search(expression, file_name(path))
    try:
        if not found or "%Y" not in codes or len(set(codes)) < len(codes):
            raise ValueError
        return _period(dict(zip(codes, found.groups(), strict=True)))
    except ValueError:
        raise UnusableError(f"its name has no date of the form {pattern}") from None


def _period(texts: dict[str, str]) -> Period:
    start = pd.Timestamp(datetime.strptime(" ".join(texts.values()), " ".join(texts)))
    if "%H" in texts:
        return start.timestamp(), start.timestamp()
    if "%d" in texts or "%j" in texts:
        return start.timestamp(), start.timestamp() + DAY
    end = start + pd.DateOffset(months=1 if "%m" in texts else 12)
    return start.timestamp(), end.timestamp()
