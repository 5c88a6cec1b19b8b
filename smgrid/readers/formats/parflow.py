"""ParFlow output. A .pfb file has no names, units, time or place, so the user gives them."""

import math
import os
import re
import struct
import tomllib
from collections.abc import Mapping
from functools import lru_cache
from typing import IO, Any, NamedTuple

import numpy as np
import pyproj
import xarray as xr

from smgrid.core.errors import SmgridError, TransientError, option
from smgrid.core.limits import MOST_CELLS
from smgrid.core.paths import open_binary
from smgrid.core.variables import MEASURED
from smgrid.grids.grid import Grid
from smgrid.grids.placement import IrregularError, Placement, place
from smgrid.grids.slots import parse_duration, parse_period
from smgrid.readers.choices import converted, matches_name, units_of
from smgrid.readers.problems import GranuleError, NothingWantedError, UnusableError, errors_of
from smgrid.readers.protocol import STATIC, Image, Reader, Request

NAME = "ParFlow"
_HEADER = struct.Struct(">3d3i3di")
_SUBGRID = struct.Struct(">9i")
_DAMAGED = "the ParFlow file is damaged"
_RUN_FILE = "parflow.toml"
_LARGEST = 65536  # bytes that are read of it
_NO_PLACE = f'a ParFlow file has no place; put a {_RUN_FILE} beside it, with crs = "EPSG:..."'
_NUMBER = re.compile(r"\.(\d{5,7})(?:\.C)?\.pfb$")
_WEATHER = {"precipitation": "total", "air_temperature": "mean"}
_LAST_SECOND = 9e9  # near the end of NumPy's nanosecond times


class _Header(NamedTuple):
    """Each triple is in the order z, y, x."""

    origin: tuple[float, ...]
    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    subgrids: int

    @property
    def file_size(self) -> int:
        nz, ny, nx = self.shape
        return _HEADER.size + self.subgrids * _SUBGRID.size + 8 * nz * ny * nx


def _header_of(head: bytes) -> _Header | None:
    """The format has no signature, so a file is known by a header and a subgrid that make sense."""
    if len(head) < _HEADER.size + _SUBGRID.size:
        return None
    fields = _HEADER.unpack_from(head)
    header = _Header(fields[2::-1], fields[5:2:-1], fields[8:5:-1], fields[9])
    sensible = (
        all(abs(corner) < 1e12 for corner in header.origin)
        and all(0 < count < 2**24 for count in header.shape)
        and all(0 <= step < 1e12 for step in header.spacing)
        and 0 < header.subgrids < 2**24
        and _place(head[_HEADER.size :], header) is not None
    )
    return header if sensible else None


def _place(head: bytes, header: _Header) -> tuple[range, ...] | None:
    """A subgrid's layers, rows and columns; None if it is not inside the grid."""
    fields = _SUBGRID.unpack_from(head)
    starts, counts = fields[2::-1], fields[5:2:-1]
    place = tuple(range(start, start + count) for start, count in zip(starts, counts, strict=True))
    inside = all(0 <= r.start <= r.stop <= n for r, n in zip(place, header.shape, strict=True))
    return place if inside else None


def _read_header(stream: IO[bytes]) -> _Header:
    """The header, once the file is seen to be as long as it says: that bounds what is allocated."""
    stream.seek(0)
    if (header := _header_of(stream.read(_HEADER.size + _SUBGRID.size))) is None:
        raise UnusableError(f"{_DAMAGED}: its header makes no sense")
    if (size := stream.seek(0, 2)) != header.file_size:
        raise UnusableError(
            f"the ParFlow file is cut short or damaged: it has {size:,} bytes, and its header "
            f"calls for {header.file_size:,}"
        )
    return header


def _read_layers(stream: IO[bytes], header: _Header, layers: range) -> np.ndarray:
    """Values on (z, y, x). Layer 0 is the bottom, and row 0 the south."""
    values = np.empty((len(layers), *header.shape[1:]))
    filled = np.zeros(values.shape, bool)
    position = _HEADER.size
    for _ in range(header.subgrids):
        stream.seek(position)
        head = stream.read(_SUBGRID.size)
        if len(head) < _SUBGRID.size or (place := _place(head, header)) is None:
            raise UnusableError(f"{_DAMAGED}: a subgrid lies outside the grid")
        z, y, x = place
        start, layer_bytes = position + _SUBGRID.size, 8 * len(y) * len(x)
        position = start + len(z) * layer_bytes
        low, high = max(z.start, layers.start), min(z.stop, layers.stop)
        if position > header.file_size:
            raise UnusableError(f"{_DAMAGED}: a subgrid runs past its end")
        if low < high:
            stream.seek(start + (low - z.start) * layer_bytes)
            block = np.frombuffer(stream.read((high - low) * layer_bytes), ">f8")
            where = np.s_[
                low - layers.start : high - layers.start, y.start : y.stop, x.start : x.stop
            ]
            values[where], filled[where] = block.reshape(high - low, len(y), len(x)), True
    if position != header.file_size or not filled.all():
        raise UnusableError(f"{_DAMAGED}: its subgrids overlap or leave gaps")
    return values


class _Run(NamedTuple):
    crs: str
    origin: tuple[float, float] | None  # x and y of the south-west corner
    start: float | None  # the time of file number 0
    step: int | None
    layer: int | None


def _run_of(path: str) -> _Run | None:
    """What the parflow.toml beside this file says; None if there is none."""
    folder = path[: max(path.rfind("/"), path.rfind("\\")) + 1]
    try:
        with open_binary(folder + _RUN_FILE) as stream:
            return _parse(stream.read(_LARGEST))
    except FileNotFoundError:
        return None
    except TransientError:
        raise
    except (ValueError, SmgridError, pyproj.exceptions.CRSError) as error:
        raise UnusableError(
            f"correct the {_RUN_FILE} beside it: {str(error).rstrip('.')}"
        ) from None


@lru_cache(maxsize=8)
def _parse(content: bytes) -> _Run:
    given = tomllib.loads(content.decode("utf-8-sig"))
    if unknown := given.keys() - _Run._fields:
        raise ValueError(f"{min(unknown)!r} is not one of {', '.join(_Run._fields)}")
    if "crs" not in given:
        raise ValueError('it needs a projection, such as crs = "EPSG:32614"')
    origin, layer = given.get("origin"), given.get("layer")
    if origin is not None and not _is_pair(origin):
        raise ValueError("origin must be [x, y]")
    if layer is not None and type(layer) is not int:
        raise ValueError("layer must be a whole number")
    step = parse_duration("step", given["step"]) if "step" in given else None
    if step is not None and step <= 0:
        raise ValueError("step must be positive")
    return _Run(
        pyproj.CRS(given["crs"]).to_wkt(),
        None if origin is None else (float(origin[0]), float(origin[1])),
        parse_period("start", given["start"])[0] if "start" in given else None,
        step,
        layer,
    )


def _is_pair(value: Any) -> bool:
    numbers = isinstance(value, list) and all(type(each) in (int, float) for each in value)
    return numbers and len(value) == 2 and all(map(math.isfinite, value))


def _is_companion(path: str) -> bool:
    return os.path.basename(path) == _RUN_FILE or path.endswith(".pfb.dist")


def _variable_of(path: str, names: Mapping[str, str]) -> str | None:
    meant = [variable for variable, pattern in names.items() if matches_name(path, pattern)]
    if len(meant) > 1:
        raise UnusableError(f"{option('variable')} makes it both {' and '.join(meant)}; keep one")
    return meant[0] if meant else None


def _scan(stream: IO[bytes], path: str, request: Request) -> tuple[Grid | None, list[Image]]:
    if _is_companion(path):
        return None, []
    header = _read_header(stream)
    if (run := _run_of(path)) is None:
        raise UnusableError(_NO_PLACE)
    if (variable := _variable_of(path, request.names)) is None:
        part = _NUMBER.sub("", os.path.basename(path)).removesuffix(".pfb").rpartition(".")[2]
        example = option("variable", {"NAME": part})
        raise NothingWantedError(f"a ParFlow file does not say what it holds; add {example}")

    units, change = units_of(variable, request.units)
    start, end = STATIC
    timing: Any = "static"
    if (seconds := _time(path, run, variable)) is not None:
        start, end, timing = seconds, seconds, _WEATHER.get(variable, "state")
    if variable in _WEATHER:
        if not run.step or change.running:
            raise UnusableError(f"its {variable} must cover one step, given in {_RUN_FILE}")
        start -= run.step
        change = change._replace(scale=change.scale * (run.step if change.per_second else 1))
    placement = _placement(header, run)
    layer = (placement, _layer(path, header, run, variable), change)
    where = (path, NAME, layer, placement.grid, start, end, "", ())
    return placement.grid, [Image(*where, variable=variable, timing=timing, units=units)]


def _time(path: str, run: _Run, variable: str) -> float | None:
    """None for a static map."""
    numbered = _NUMBER.search(path)
    if not numbered and variable not in MEASURED:
        return None
    if run.start is None or (numbered and run.step is None):
        raise UnusableError(
            f'a ParFlow file has no time; add start = "2020-01-01" and step = "1h" to {_RUN_FILE}'
        )
    seconds = run.start + (int(numbered[1]) * run.step if numbered and run.step else 0)
    if abs(seconds) > _LAST_SECOND:
        raise UnusableError(f"its time is centuries away; check start and step in {_RUN_FILE}")
    return seconds


def _layer(path: str, header: _Header, run: _Run, variable: str) -> int:
    """The top layer. The user must choose if the layers may be hours or different variables."""
    count = header.shape[0]
    if count == 1:
        return 0
    if run.layer is None and (variable in _WEATHER or path.endswith(".C.pfb")):
        raise UnusableError(f"it has {count} layers; choose one with layer = N in {_RUN_FILE}")
    layer = -1 if run.layer is None else run.layer
    if not -count <= layer < count:
        raise UnusableError(f"it has {count} layers, and no layer {layer}; correct {_RUN_FILE}")
    return layer % count


def _centres(header: _Header, origin: tuple[float, ...]) -> list[np.ndarray]:
    """Along z, y and x."""
    axes = zip(origin, header.shape, header.spacing, strict=True)
    return [corner + (np.arange(count) + 0.5) * step for corner, count, step in axes]


def _placement(header: _Header, run: _Run) -> Placement:
    if run.origin is None and not any(header.origin[1:]):
        raise UnusableError(f"its corner is at 0, 0; give the true origin = [x, y] in {_RUN_FILE}")
    if min(header.spacing[1:]) < 1e-9:
        raise UnusableError("its header gives its cells no size")
    _, y, x = _centres(header, (0, *run.origin[::-1]) if run.origin else header.origin)
    try:
        return place(y, x, run.crs, header.spacing[1 if y.size == 1 else 2])
    except IrregularError as error:
        raise UnusableError(f"{error}; check crs and origin in {_RUN_FILE}") from None


def _load(stream: IO[bytes], image: Image, window: Grid) -> np.ndarray:
    placement, layer, change = image.layer
    (whole,) = _read_layers(stream, _read_header(stream), range(layer, layer + 1))
    values = placement.read(window, lambda *at: whole[at])
    return converted(values, image.variable, change).astype(np.float32)


def read_unplaced(
    files: list[str], names: Mapping[str, str], units: Mapping[str, str], box: object
) -> xr.Dataset | None:
    """All layers in the model's own coordinates; None unless these are .pfb files with no place."""
    files = [path for path in files if not _is_companion(path)]
    headers = []
    for path in files:
        try:
            with errors_of(path), open_binary(path) as stream:
                if _header_of(stream.read(100)) is None or _run_of(path) is not None:
                    return None
                headers.append(_read_header(stream))
        except GranuleError:
            return None  # the scan will say what is wrong
    if not files:
        return None
    if box is not None:
        raise GranuleError(files[0], _NO_PLACE)
    if len(names) > 1 or units.keys() - (names.keys() or {"values"}):
        raise SmgridError(f"With no {_RUN_FILE}, name one variable, and give units only for that.")
    variable, pattern = next(iter(names.items()), ("values", "*"))
    chosen = {
        path: each for path, each in zip(files, headers, strict=True) if matches_name(path, pattern)
    }
    if not chosen:
        raise SmgridError(f"No file's name matches {pattern!r}, such as {files[0]}.")
    if len({header[:3] for header in chosen.values()}) > 1:
        raise SmgridError("These ParFlow files are on different grids. Read each kind alone.")
    header = next(iter(chosen.values()))
    if len(chosen) * header.file_size > 8 * MOST_CELLS:
        raise SmgridError(f"These ParFlow files hold over {MOST_CELLS:,} values. Read fewer.")

    blocks = []
    for path, own in chosen.items():
        with errors_of(path), open_binary(path) as stream:
            ours, change = units_of(variable, units)
            if change.per_second or change.running:
                raise UnusableError(f"a rate needs the step, from a {_RUN_FILE} beside it")
            values = _read_layers(stream, own, range(own.shape[0]))
            blocks.append(converted(values, variable, change))
    coords: dict[str, Any] = dict(zip("zyx", _centres(header, header.origin), strict=True))
    coords["file"] = [os.path.basename(path) for path in chosen]
    attrs = {"units": ours} if ours else {}
    stack = xr.Dataset({variable: (("file", *"zyx"), np.stack(blocks), attrs)}, coords)
    stack = stack.transpose("y", "x", "z", "file")
    return stack.squeeze("file") if len(blocks) == 1 else stack


READER = Reader(
    NAME,
    _scan,
    _load,
    sniff=lambda path, head: _header_of(head) is not None or _is_companion(path),
    open=open_binary,
    named=True,
)
