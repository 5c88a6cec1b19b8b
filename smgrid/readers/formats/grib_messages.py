"""List the messages of a GRIB file, of edition 1 or 2, from their headers.

GDAL decodes the values. It does not show ECMWF's class and stream, which tell what a total covers,
and it passes over a message that is cut short. So those few bytes are read here. Indices are the
octet numbers of WMO's Manual on Codes, less one.
"""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import IO, NamedTuple

from smgrid.core.units import DAY, HOUR
from smgrid.readers.problems import UnusableError

ECMWF, NCEP = 98, 7
_HEAD_BYTES = 1024
_TIME_UNITS = {0: 60, 1: HOUR, 2: DAY, 10: 3 * HOUR, 11: 6 * HOUR, 12: 12 * HOUR}
_CUT = "the file is damaged or truncated; download it again"
# Parameters, by the names that they have in NetCDF.
_SOIL = {39: "swvl1", 40: "swvl2", 41: "swvl3", 42: "swvl4"}
_ECMWF_128 = _SOIL | {134: "sp", 139: "stl1", 141: "sd", 167: "t2m", 168: "d2m", 228: "tp"}
_ECMWF_128 |= {172: "lsm", 235: "skt"}
_SOIL_TOPS = {0: "swvl1", 7: "swvl2", 28: "swvl3", 100: "swvl4"}  # cm
_NLDAS = {(61, 1): "APCP", (11, 105): "TMP", (51, 105): "SPFH", (1, 1): "PRES"}  # and level type
_NLDAS_TABLE, _NLDAS_SUBCENTRE, _NLDAS_GRID = 130, 12, 110


class Message(NamedTuple):
    offset: int
    length: int
    edition: int
    name: str  # empty if smgrid does not know the parameter
    system: str  # "ERA5", "ERA5-Land", "NLDAS-2", or empty
    stream: int  # ECMWF's
    final: bool  # not ECMWF's preliminary release
    reference: float  # when the forecast began, in seconds since 1970
    valid: float  # NaN if the step is in unknown units
    grid: bytes  # the grid's definition
    masked: bool  # whether it has a bitmap of missing cells


def messages_in(file: IO[bytes]) -> Iterator[Message]:
    """Raises if one of them is not whole."""
    offset = 0
    while True:
        file.seek(offset)
        if not (head := file.read(_HEAD_BYTES)):
            return
        if padding := len(head) - len(head.lstrip(b"\0")):
            offset += padding
            continue
        try:
            if head[:4] != b"GRIB" or head[7] not in (1, 2):
                raise UnusableError(_CUT)
            message = (_edition_1 if head[7] == 1 else _edition_2)(head, offset)
        except (IndexError, KeyError):
            raise UnusableError(_CUT) from None
        if message.length < 32 or message.length > 2**32:
            raise UnusableError(_CUT)
        offset += message.length
        file.seek(offset - 4)
        if file.read(4) != b"7777":
            if head[7] == 1 and head[4] & 0x80:  # ECMWF's own coding of a length over 8 MB
                raise UnusableError("its maps are too large; request a smaller area, or NetCDF")
            raise UnusableError(_CUT)
        yield message


def _number(octets: bytes) -> int:
    return int.from_bytes(octets, "big")


def _seconds(year: int, *rest: int) -> float:
    return datetime(year, *rest, tzinfo=UTC).timestamp()  # type: ignore[arg-type, misc]


def _archive(centre: int, labels: bytes) -> tuple[str, int, bool]:
    """The system, the stream and whether it is final, from ECMWF's class and what follows it."""
    if centre != ECMWF or len(labels) < 8:
        return "", 0, True
    system = {23: "ERA5", 33: "ERA5-Land"}.get(_number(labels[:2]), "")
    return system, _number(labels[4:6]), labels[6:10] != b"0005"


def _edition_1(head: bytes, offset: int) -> Message:
    product = head[8 : 8 + _number(head[8:11])]
    rest = head[8 + len(product) :]
    table, centre, parameter, level = (product[at] for at in (3, 4, 8, 9))
    first, last, kind = product[18:21]
    # Edition 2 has two octets for the class and for the type, where this has one.
    labels = b"\0" + product[41:42] + b"\0" + product[42:49]
    system, stream, final = _archive(centre, labels)
    name = _ECMWF_128.get(parameter, "") if (centre, table) == (ECMWF, 128) else ""
    is_nldas = product[25] == _NLDAS_SUBCENTRE or product[6] == _NLDAS_GRID
    if is_nldas and (centre, table) == (NCEP, _NLDAS_TABLE):
        system, name = "NLDAS-2", _NLDAS.get((parameter, level), "")
        if name and (product[17], kind, last - first) != (
            (1, 4, 1) if name == "APCP" else (1, 0, 0)
        ):
            raise UnusableError("it is NLDAS-2, but not hourly; use the hourly files")
    reference = _seconds((product[24] - 1) * 100 + product[12], *product[13:17])
    steps = {1: 0, 10: first * 256 + last}.get(kind, last if 2 <= kind <= 5 else first)
    valid = reference + steps * _TIME_UNITS.get(product[17], float("nan"))
    grid = rest[: _number(rest[:3])] if product[7] & 0x80 else product[6:7]
    what = (name, system, stream, final, reference, valid, grid, bool(product[7] & 0x40))
    return Message(offset, _number(head[4:7]), 1, *what)


def _edition_2(head: bytes, offset: int) -> Message:
    sections, at = {}, 16
    while at + 6 <= len(head) and head[at + 4] < 7 and (size := _number(head[at : at + 4])) >= 5:
        sections[head[at + 4]] = head[at : at + size]
        at += size
    length, origin = _number(head[8:16]), sections[1]
    system, stream, final = _archive(_number(origin[5:7]), sections.get(2, b"")[7:17])
    if not system:
        return Message(offset, length, 2, "", "", 0, True, 0, 0, b"", False)
    product = sections[4]
    reference, template = _seconds(_number(origin[12:14]), *origin[14:19]), _number(product[7:9])
    valid = reference + _number(product[18:22]) * _TIME_UNITS.get(product[17], float("nan"))
    if template == 8:  # over an interval, whose end is written out
        valid = _seconds(_number(product[34:36]), *product[36:41])
    name = _name_2(head[6], product) if template in (0, 8) else ""
    masked = sections.get(6, b"")[5:6] != b"\xff"
    return Message(
        offset, length, 2, name, system, stream, final, reference, valid, sections[3], masked
    )


def _name_2(discipline: int, product: bytes) -> str:
    parameter, surface = (discipline, product[9], product[10]), product[22]
    level = _number(product[24:28]) / 10.0 ** (product[23] if product[23] < 128 else 0)
    if parameter[:2] == (192, 128):  # a number of edition 1, carried over
        return _ECMWF_128.get(parameter[2], "")
    if parameter == (0, 1, 193):
        return "tp"
    is_extreme = _number(product[7:9]) == 8 and product[46] in (2, 3)
    if parameter in ((0, 0, 0), (0, 0, 6)) and (surface, level) == (103, 2) and not is_extreme:
        return "d2m" if parameter[2] else "t2m"
    if parameter == (2, 0, 25) and surface == 151:  # by the number of the layer above
        return _SOIL.get(39 + int(level), "")
    if parameter == (2, 0, 25) and surface == 106:
        return _SOIL_TOPS.get(round(level * 100), "")
    return ""
