"""The cells of a CSV, TSV or xlsx file as text."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
from array import array
from collections.abc import Callable, Iterator
from datetime import datetime, time, timedelta
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smgrid.core.limits import LARGEST_FILE, MOST_ROWS
from smgrid.readers.files import FileOpener, Member
from smgrid.readers.formats.table_end import unended_tail
from smgrid.readers.problems import UnusableError

LARGEST_WORKBOOK = LARGEST_FILE  # unpacked; a full sheet of six columns takes half of it
_SEPARATORS = (",", ";", "\t", "|", " ")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

LABELS = ("time", "site", "lat", "lon")
DAY_OF_YEAR = r"doy|y_?day|day_?of_?(?:the_)?year|j_?day|julian(?:_?day)?|day_?num(?:ber)?"
_BRACKETS = re.compile(r"(.+?)\s*(?:[(\[]((?:[^()\[\]]|\([^()]*\))*)[)\]]|,\s*(.+)|(%))")

Rows = Iterator[tuple[int, list[str]]]  # each with its line number


class Sheet(NamedTuple):
    """One way to see the file: a workbook's sheet, or text cut at one separator."""

    name: str  # empty for text
    rows: Callable[[], Rows]
    separator: str = ""
    open_tail: str = ""  # the last lines of text, if the very last has no line end


class Column(NamedTuple):
    """A column's cells. Each distinct cell is one word, so that it is parsed only once."""

    name: str
    words: list[str] | pd.Index  # an Index holds a DataFrame's numbers or datetimes
    codes: np.ndarray  # for each row, its word
    lines: np.ndarray
    line_word: str = "line"  # what a message calls one of ``lines``

    def text(self, word: int) -> str:
        return western(str(self.words[word]))[:60]

    def cite(self, word: int) -> str:
        line = self.lines[np.argmax(self.codes == word)]
        return f"{self.line_word} {line} has {self.text(word)!r} in column {self.name}"

    def filled(self) -> np.ndarray:
        """For each word, whether it is more than an empty cell."""
        if isinstance(self.words, pd.Index):
            return self.words.notna()
        return np.array([bool(word) for word in self.words], bool)

    def take(self, rows: np.ndarray) -> "Column":
        if rows.size == self.codes.size:
            return self
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        words = self.words
        words = words[used] if isinstance(words, pd.Index) else [words[i] for i in used]
        return self._replace(words=words, codes=codes, lines=self.lines[rows])


def is_workbook(path: str) -> bool:
    with FileOpener() as opener:
        return Member(path, "xl/workbook.xml") in opener.members(path)


def decoded(content: bytes, encoding: str | None = None) -> str:
    """Bytes that are not UTF-8 become surrogates, which matter only in the sites' names."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if not marked and content[1:8:2] == b"\0\0\0\0":
        marked = "utf-16-le"
    if marked or encoding:
        return content.decode(marked or str(encoding), "replace").removeprefix("\ufeff")
    return content.decode("utf-8-sig", "surrogateescape")


def western(text: str) -> str:
    """With any byte that was not UTF-8 read as Western Windows would."""
    return re.sub(
        "[\udc80-\udcff]", lambda m: bytes([ord(m[0]) - 0xDC00]).decode("cp1252", "replace"), text
    )


def sheets(path: str, encoding: str | None) -> list[Sheet]:
    with FileOpener() as opener:
        content = opener.read(Member(path))
        if content.startswith(b"PK\x03\x04"):
            if opener.unpacked_size(path) > LARGEST_WORKBOOK:
                raise UnusableError(
                    f"it unpacks to over the limit of {LARGEST_WORKBOOK / 1e6:g} MB; save the "
                    "sheet as CSV, or split it"
                )
            return _worksheets(content)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise UnusableError("an .xls or password-protected workbook; save it as .xlsx or CSV")
    if max(content.count(b"\n"), content.count(b"\r")) > MOST_ROWS:
        raise _too_long()
    text = decoded(content, encoding).replace("\0", "")
    tail = unended_tail(text)
    return [Sheet("", partial(_text_rows, text, each), each, tail) for each in _SEPARATORS]


def columns(rows: Rows, header: list[str], wanted: list[int], sheet: Sheet) -> dict[int, Column]:
    """The wanted columns of the rows below the header."""
    lines, width = array("q"), len(header)
    kept: list[tuple[int, dict[str, int], array]] = [(i, {}, array("i")) for i in wanted]
    for line, cells in rows:
        if len(cells) != width:
            if cells[0].startswith(("#", "```")):
                continue
            spaced = sheet.separator == " " and 1 < len(cells) < width
            if spaced or (sheet.separator and "".join(cells[width:]).strip()):
                raise UnusableError(
                    f"line {line} has {len(cells)} cells, but the header has {width}: "
                    f"{western(sheet.separator.join(cells))[:80]!r}; correct it, or put quotes "
                    f"around cells that hold {sheet.separator!r}"
                )
            cells = cells + [""] * (width - len(cells))
        lines.append(line)
        for index, seen, codes in kept:
            codes.append(seen.setdefault(cells[index], len(seen)))
    numbers = np.asarray(lines)
    return {
        index: Column(header[index], [word.strip() for word in seen], np.asarray(codes), numbers)
        for index, seen, codes in kept
    }


def _text_rows(text: str, separator: str) -> Rows:
    lines = (match[0] for match in re.finditer(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # A stray quote would swallow the rows after it without a word.
            if reader.line_num > line and any(
                separator != " " and separator in cell.partition("\n")[2] for cell in cells
            ):
                raise csv.Error
            if cells:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise UnusableError(f"line {line} has a quote that is not closed; correct it") from None


def _worksheets(content: bytes) -> list[Sheet]:
    import openpyxl  # type: ignore[import-untyped]  # slow to import, and seldom needed

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and the like
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise _damaged(error) from error
    return [Sheet(sheet.title, partial(_sheet_rows, sheet)) for sheet in book.worksheets]


def _sheet_rows(sheet: Any) -> Rows:
    sheet.reset_dimensions()  # some programs state them wrongly
    try:
        for line, cells in enumerate(sheet.iter_rows(values_only=True), 1):
            if line > MOST_ROWS:
                break
            if cells:
                yield line, [_as_text(cell) for cell in cells]
        else:
            return
    except Exception as error:
        raise _damaged(error) from error
    raise _too_long()


def _as_text(cell: object) -> str:
    if isinstance(cell, datetime):
        # Spreadsheets keep fractions of a day, which drift by milliseconds.
        whole = (cell + timedelta(seconds=0.5)).replace(microsecond=0)
        return str(whole.date() if whole.time() == time() else whole)
    return "" if cell is None else str(cell)


def _damaged(error: Exception) -> UnusableError:
    cause = str(error).partition("\n")[0][:80]
    return UnusableError(f"the workbook is damaged; save it again, or as CSV ({cause})")


def _too_long() -> UnusableError:
    return UnusableError(f"it is over the limit of {MOST_ROWS:,} rows; split it by site or period")


def split_units(name: str) -> tuple[str, str]:
    """A column's name as a lower-case key, and what it has in brackets."""
    name = " ".join(unicodedata.normalize("NFKC", name).replace("\u2212", "-").split())
    found = _BRACKETS.fullmatch(name[:200])
    bare, units = (found[1], found[2] or found[3] or found[4] or "") if found else (name, "")
    return re.sub(r"[\W_]+", "_", bare.lower()).strip("_"), units.strip()
