"""Which columns and rows of a table are read: values, flags, times and places."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from smgrid.core.errors import warn
from smgrid.core.variables import MEASURED, MOISTURE
from smgrid.readers.formats.table_columns import joined_times
from smgrid.readers.formats.table_end import check_end
from smgrid.readers.formats.table_frame import frame_columns
from smgrid.readers.formats.table_header import (
    SENSOR_LABELS,
    Header,
    ambiguous,
    dialect_columns,
    missing,
)
from smgrid.readers.formats.table_sites import depths_of, positions_in
from smgrid.readers.formats.table_text import Column, Rows, columns, split_units
from smgrid.readers.problems import Problems, UnusableError
from smgrid.readers.products import ANY_TABLE, FlagTest
from smgrid.readers.protocol import Request

_ROLES = ("time", "site", "lat", "lon", "position", "offset", *SENSOR_LABELS, *MEASURED)
_SUMS = r"(?i)(?:grand )?(?:totals?|sum|mean|average):?$"
# A dash in the row of units, or a logger's statistic in the row below it, states no units.
_NO_UNITS = re.compile(r"(?i)[-\u2013\u2014.()\[\] ]*|n/?\.?a[n.]?|none|null|avg|smp|tot")


class Measurement(NamedTuple):
    """One column of values."""

    variable: str
    column: Column
    below: str  # its cell in the row of units
    site: str  # if its name begins with one
    flags: dict[str, tuple[Column, FlagTest]]  # by rule


class Records(NamedTuple):
    labels: dict[str, Column]  # by role: time, site, lat, lon and offset
    below_time: str
    measurements: list[Measurement]


def is_optional(variable: str, request: Request) -> bool:
    """Nothing needs air temperature, so a problem with it stops only a user who asked for it."""
    return variable == "air_temperature" and variable not in {**request.names, **request.units}


def records_of(
    header: Header, frame: list[pd.Index] | None, request: Request, problems: Problems
) -> Records:
    """``frame`` is a DataFrame's cells. Of columns that are in doubt, the first is given."""
    roles = {role: found for role, found in header.roles.items() if role in _ROLES}
    if not roles.keys() & {"time", *MEASURED}:
        raise missing(header, "time", request.names)
    if "time" not in roles:
        problems.faults.append(str(missing(header, "time", request.names)))
    if not roles.keys() & set(MEASURED):
        role = next((role for role in header.lacks if role in MEASURED), "soil_moisture")
        raise missing(header, role, request.names)
    for role, found in roles.items():
        if len(found[0]) > 1 and role not in ("time", "site"):
            raise UnusableError(f"only time and site can join columns with +, not {role}")
    moist = [index for role in MOISTURE for (index,) in roles.get(role, ())]
    flags = {index: _flags(header, index, request.quality, problems) for index in moist}
    wanted = {role: [index for each in found for index in each] for role, found in roles.items()}
    wanted["flags"] = [index for own in flags.values() for index, _ in own.values()]
    if frame is None:
        wanted["total"] = [0]  # where a row of totals has its label
        indices = sorted({index for each in wanted.values() for index in each})
        cells = columns(_rows(header, problems.path), header.names, indices, header.sheet)
        if header.sheet.open_tail:
            check_end(problems.path, header.sheet.open_tail, header.sheet.separator, indices)
    else:
        cells = frame_columns(header, frame, wanted)
    rows, below = _data_rows(cells, wanted)
    cells = {index: column.take(rows) for index, column in cells.items()}

    labels, measurements = {}, []
    for role, found in roles.items():
        found = _settled(header, role, cells, request, problems)
        if role not in MEASURED:
            labels[role] = _as_one([cells[index] for index in found[0]], role)
            continue
        for (index,) in found:
            own = {rule: (cells[i], test) for rule, (i, test) in flags.get(index, {}).items()}
            site = header.sites[index]
            measurements.append(Measurement(role, cells[index], below[index], site, own))
    if "position" in labels:
        labels = positions_in(labels.pop("position")) | labels
    labels = {role: each for role, each in labels.items() if role == "time" or each.filled().any()}
    return Records(labels, below[roles["time"][0][-1]] if "time" in roles else "", measurements)


def _settled(
    header: Header, role: str, cells: dict[int, Column], request: Request, problems: Problems
) -> list[list[int]]:
    """The candidates that are read. Several are probes, or sites side by side, or a problem."""
    found = header.roles[role]
    first = [each[0] for each in found]
    if len({header.sites[index] for index in first}) == len(found):
        return found
    repeated = len({header.written[index] for index in first}) == 1
    if role in MOISTURE:
        depths = {depths_of(header.names[index], header.product) for index in first}
        if repeated or header.product is not ANY_TABLE or len(depths - {None}) == len(found):
            return found
    elif repeated and all(_are_equal(cells[first[0]], cells[index]) for index in first):
        return found[:1]
    if is_optional(role, request) and len(header.roles.keys() & set(MEASURED)) > 1:
        warn(f"{problems.path}: air temperature is left out: {ambiguous(header, role)}")
        return []
    problems.faults.append(ambiguous(header, role))
    return found[:1]


def _are_equal(one: Column, other: Column) -> bool:
    return list(one.words) == list(other.words) and np.array_equal(one.codes, other.codes)


def _flags(
    header: Header, index: int, quality: str, problems: Problems
) -> dict[str, tuple[int, FlagTest]]:
    """For each rule, the column that it tests for this column of soil moisture."""
    product, found = header.product, {}
    keys = [split_units(name)[0] for name in header.names] if product.rules else []
    if not product.passes:
        for rule, name, test in product.rules_for(quality, keys):
            (first,), *others = dialect_columns(name, dict(enumerate(keys)), flags=True)
            if others:
                raise UnusableError(f"several columns of flags are named like {name}; keep one")
            found[rule] = first, test
        return found
    # Each pass has flags of its own, and an export has only those that its author chose.
    before, _, after = keys[index].rpartition("soil_moisture")
    for number, (rule, name, test) in enumerate(product.rules.get(quality, [])):
        own = (before + name + after, before + name + after.replace("_dca", ""))
        if key := next((each for each in own if each in keys), ""):
            found[rule] = keys.index(key), test
        elif not number:
            problems.doubts.append(
                f"it lacks {name} for column {header.names[index]}, so failed retrievals are "
                "kept; export it again with that layer"
            )
    return found


def _rows(header: Header, path: str) -> Rows:
    """A program writes whole rows, so a dialect's last row is short only if the file is cut."""
    rows, width = header.rows_below(), len(header.names)
    if header.product is ANY_TABLE or not header.sheet.separator:
        yield from rows
        return
    last = None
    for row in rows:
        if last:
            yield last
        last, cells = row, [cell.strip() for cell in row[1]]
        if cells[0] == header.written[0] and cells != header.written:
            warn(f"{path}: another table begins at line {row[0]}, and is left out.")
            return
    if last and header.sheet.open_tail and len(last[1]) < width:
        warn(f"{path}: it ends within line {last[0]}, which is left out. Is the file cut short?")
    elif last:
        yield last


def _data_rows(
    cells: dict[int, Column], picked: dict[str, list[int]]
) -> tuple[np.ndarray, dict[int, str]]:
    """The rows that are records, and each column's cell in the row of units, if there is one."""

    def marked(column: Column, pattern: str) -> np.ndarray:
        if isinstance(column.words, pd.Index):
            return column.filled()[column.codes] & (pattern != _SUMS)
        return np.array([bool(re.match(pattern, w)) for w in column.words], bool)[column.codes]

    indices = [index for role in MEASURED for index in picked.get(role, ())]
    dated = "time" in picked and marked(cells[picked["time"][0]], r"(?!\D*(?:UTC|GMT))\D*\d")
    valued = np.any([marked(cells[i], r"[-+.,\u2212]?\d") for i in indices], axis=0)
    sums = np.any([marked(column, _SUMS) for column in cells.values()], 0)
    # A value with no date is kept, so that it is refused and not lost.
    kept = dated | (valued & ~sums)
    if not kept.any():
        raise UnusableError("it has no rows of data below its header")
    for index in (index for index in indices if isinstance(cells[index].words, list)):
        others = {column.name for column in cells.values()} - {cells[index].name, ""}
        for word in (i for i, word in enumerate(cells[index].words) if word in others):
            raise UnusableError(f"{cells[index].cite(word)}; save each table as a file of its own")
    below = dict.fromkeys(cells, "")
    for row in reversed(range(min(int(kept.argmax()), 3))):
        if any(cells[i].filled()[cells[i].codes[row]] for i in indices):
            below = {index: column.text(column.codes[row]) for index, column in cells.items()}
    return np.flatnonzero(kept), {i: "" if _NO_UNITS.fullmatch(w) else w for i, w in below.items()}


def _without_exponent(cell: str) -> str:
    return f"{float(cell):.12g}" if re.fullmatch(r"(?i)\d+\.?\d*e[-+]?\d+", cell) else cell


def _as_one(parts: list[Column], role: str) -> Column:
    if len(parts) == 1:
        return parts[0]
    distinct, codes = np.unique([part.codes for part in parts], axis=1, return_inverse=True)
    rows = [[part.words[i] for part, i in zip(parts, row, strict=True)] for row in distinct.T]
    names = [part.name for part in parts]
    if role == "time":
        rows = [[_without_exponent(cell) for cell in row] for row in rows]
    words = joined_times(names, rows) if role == "time" else [" ".join(row) for row in rows]
    return parts[0]._replace(name="+".join(names), words=words, codes=codes.ravel())
