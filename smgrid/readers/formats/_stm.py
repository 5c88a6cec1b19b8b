"""The text of one ISMN file, in the header-and-values layout or the CEOP one."""

import codecs
import csv
import io
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from smgrid.readers._problems import UnusableError
from smgrid.readers._times import YEARS

_DATE = r"\d{4}[/-]\d\d?[/-]\d\d?"
_TIME = r"(\d\d?):([0-5]\d)(?::([0-5]\d))?"
_DECIMAL = r"[-+]?\d+\.\d*"
_NUMBER = r"[-+]?\d+\.?\d*"
_FIRST_LINE = re.compile(
    rf"(?P<times>(?:{_DATE} \S+ ){{2}})?\S+ (?P<network>\S+) (?P<station>.+?) (?P<lat>{_DECIMAL}) "
    rf"(?P<lon>{_DECIMAL}) \S+ (?P<top>{_NUMBER}) (?P<bottom>{_NUMBER})(?: (?P<rest>.*))?"
)
_MISSING = ["NaN", "nan", "NAN", "NA", "None", "null"]
HEAD_BYTES = 2048


class Header(NamedTuple):
    network: str
    station: str
    lat: float
    lon: float
    depth_from: float
    depth_to: float
    sensor: str
    value_column: int  # 2 after a header line; further along in CEOP, which repeats the header


def header(content: bytes) -> Header | None:
    """From the start of a file; None if it is not ISMN's."""
    line = _plain(content[:HEAD_BYTES]).partition(b"\n")[0]
    if not (found := _FIRST_LINE.fullmatch(" ".join(_text(word) for word in line.split()))):
        return None
    lat, lon, top, bottom = (float(found[key]) for key in ("lat", "lon", "top", "bottom"))
    sensor, column = (found["rest"] or "").strip("'"), 2
    if found["times"]:
        sensor, column = "", found.string[: found.end("bottom")].count(" ") + 1
    return Header(found["network"], found["station"], lat, lon, top, bottom, sensor, column)


def records(content: bytes, head: Header) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each line's time (the nominal one), its value, and whether it is flagged G."""
    body, column = _plain(content), head.value_column
    if b"\0" in body:
        raise UnusableError("it holds bytes that are not text; download it again")
    if column == 2:
        body = body.partition(b"\n")[2].lstrip()
    if not body:
        return np.empty(0), np.empty(0), np.empty(0, bool)
    # In CEOP, the station's name and the depths, which must not change.
    fixed = [6, column - 2, column - 1] if column > 2 else []
    try:
        table = pd.read_csv(
            io.BytesIO(body),
            sep=r"\s+",
            header=None,
            usecols=[0, 1, *fixed, column, column + 1],
            # Few dates, times and flags are distinct, so each is parsed once.
            dtype=dict.fromkeys([0, 1, *fixed, column + 1], "category") | {column: float},
            keep_default_na=False,
            na_values={column: _MISSING},
            quoting=csv.QUOTE_NONE,
            encoding="latin-1",
            low_memory=False,
        )
    except (ValueError, IndexError):
        raise _bad_line(body, column) from None
    seconds = _each(table[0], _days) + _each(table[1], _times_of_day)
    good = _each(table[column + 1], _goodness)
    if np.isnan(good).any() or not ((seconds > YEARS[0]) & (seconds < YEARS[1])).all():
        raise _bad_line(body, column)
    if any(table[index].nunique() > 1 for index in fixed):
        raise UnusableError("its lines are of several stations or depths; give a file for each")
    values = table[column].to_numpy()
    return seconds, np.where(np.isfinite(values) & (values > -999), values, np.nan), good == 1


def _plain(content: bytes) -> bytes:
    """With no byte-order mark, no leading blanks, and line feeds for all line ends."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", "replace").encode()
    return content.removeprefix(codecs.BOM_UTF8).replace(b"\r", b"\n").lstrip()


def _text(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def _each(column: pd.Series, parse: Callable[[list[str]], np.ndarray]) -> np.ndarray:
    parsed = parse([str(word) for word in column.cat.categories])
    return np.append(parsed, np.nan)[column.cat.codes.to_numpy()]


def _days(words: list[str]) -> np.ndarray:
    dates = [word.replace("-", "/") if re.fullmatch(_DATE, word) else "" for word in words]
    parsed = pd.to_datetime(dates, format="%Y/%m/%d", errors="coerce").to_numpy("datetime64[s]")
    return (parsed - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def _times_of_day(words: list[str]) -> np.ndarray:
    found = [re.fullmatch(_TIME, word) for word in words]
    seconds = np.array(
        [np.dot([*map(int, f.groups(0))], (3600, 60, 1)) if f else -1 for f in found]
    )
    return np.where((seconds >= 0) & (seconds <= 86400), seconds, np.nan)


def _goodness(flags: list[str]) -> np.ndarray:
    """NaN for what is no flag: a number there means that the columns have slipped."""
    return np.array([flag == "G" if flag[:1].isalpha() else np.nan for flag in flags], float)


def _bad_line(body: bytes, column: int) -> UnusableError:
    lines = [words for line in body.split(b"\n") if (words := line.split())]
    date, time, value, flag = (
        [words[index].decode("latin-1") if index < len(words) else "" for words in lines]
        for index in (0, 1, column, column + 1)
    )
    seconds, texts = _days(date) + _times_of_day(time), pd.Series(value)
    sound = (seconds > YEARS[0]) & (seconds < YEARS[1]) & ~np.isnan(_goodness(flag))
    sound &= (pd.to_numeric(texts, errors="coerce").notna() | texts.isin(_MISSING)).to_numpy()
    index = int(sound.argmin())
    return UnusableError(
        f"record {index + 1} lacks a YYYY/MM/DD date, a time, a number or a flag: "
        f"{_text(b' '.join(lines[index]))[:140]!r}; mend that line, or download the file again"
    )
