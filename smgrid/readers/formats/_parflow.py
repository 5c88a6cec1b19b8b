"""ParFlow output. A .pfb file has no names, units, time or place, so the user gives them."""

import os
import re
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
import xarray as xr

from smgrid.core._errors import SmgridError
from smgrid.core._locations import open_binary
from smgrid.core._variables import MEASURED
from smgrid.grids._grid import Grid
from smgrid.grids._placement import IrregularError, Placement, place
from smgrid.readers._ancillary import MOST_CELLS, converted, is_meant, units_of
from smgrid.readers._image import STATIC, Image, Reader, Request
from smgrid.readers._problems import GranuleError, NothingWantedError, UnusableError, blamed, flag
from smgrid.readers.formats._parflow_bytes import Header, header_of, read_header, read_layers
from smgrid.readers.formats._parflow_run import FILE_NAME, Run, run_of

NAME = "ParFlow"
_NO_PLACE = f'a ParFlow file has no place; put a {FILE_NAME} beside it, with crs = "EPSG:..."'
_NUMBER = re.compile(r"\.(\d{5,7})(?:\.C)?\.pfb$")
_WEATHER = {"precipitation": "total", "air_temperature": "mean"}
_LAST_SECOND = 9e9  # near the end of NumPy's nanosecond times


def _is_companion(path: str) -> bool:
    return os.path.basename(path) == FILE_NAME or path.endswith(".pfb.dist")


def _variable_of(path: str, names: Mapping[str, str]) -> str | None:
    meant = [variable for variable, pattern in names.items() if is_meant(path, pattern)]
    if len(meant) > 1:
        raise UnusableError(f"--variable makes it both {' and '.join(meant)}; keep one")
    return meant[0] if meant else None


def _scan(stream: IO[bytes], path: str, request: Request) -> tuple[Grid | None, list[Image]]:
    if _is_companion(path):
        return None, []
    header = read_header(stream)
    if (run := run_of(path)) is None:
        raise UnusableError(_NO_PLACE)
    if (variable := _variable_of(path, request.names)) is None:
        part = _NUMBER.sub("", os.path.basename(path)).removesuffix(".pfb").rpartition(".")[2]
        example = flag("variable", "NAME", part)
        raise NothingWantedError(f"a ParFlow file does not say what it holds; add {example}")

    units, change = units_of(variable, request.units)
    start, end = STATIC
    timing: Any = "static"
    if (seconds := _time(path, run, variable)) is not None:
        start, end, timing = seconds, seconds, _WEATHER.get(variable, "state")
    if variable in _WEATHER:
        if not run.step or change.running:
            raise UnusableError(f"its {variable} must cover one step, given in {FILE_NAME}")
        start -= run.step
        change = change._replace(scale=change.scale * (run.step if change.per_second else 1))
    placement = _placement(header, run)
    layer = (placement, _layer(path, header, run, variable), change)
    where = (path, NAME, layer, placement.grid, start, end, "", ())
    return placement.grid, [Image(*where, variable=variable, timing=timing, units=units)]


def _time(path: str, run: Run, variable: str) -> float | None:
    """None for a static map."""
    numbered = _NUMBER.search(path)
    if not numbered and variable not in MEASURED:
        return None
    if run.start is None or (numbered and run.step is None):
        raise UnusableError(
            f'a ParFlow file has no time; add start = "2020-01-01" and step = "1h" to {FILE_NAME}'
        )
    seconds = run.start + (int(numbered[1]) * run.step if numbered and run.step else 0)
    if abs(seconds) > _LAST_SECOND:
        raise UnusableError(f"its time is centuries away; check start and step in {FILE_NAME}")
    return seconds


def _layer(path: str, header: Header, run: Run, variable: str) -> int:
    """The top, unless the layers may be hours, or the land model's variables."""
    count = header.shape[0]
    if count == 1:
        return 0
    if run.layer is None and (variable in _WEATHER or path.endswith(".C.pfb")):
        raise UnusableError(f"it has {count} layers; choose one with layer = N in {FILE_NAME}")
    layer = -1 if run.layer is None else run.layer
    if not -count <= layer < count:
        raise UnusableError(f"it has {count} layers, and no layer {layer}; mend {FILE_NAME}")
    return layer % count


def _centres(header: Header, origin: tuple[float, ...]) -> list[np.ndarray]:
    """Along z, y and x."""
    axes = zip(origin, header.shape, header.spacing, strict=True)
    return [corner + (np.arange(count) + 0.5) * step for corner, count, step in axes]


def _placement(header: Header, run: Run) -> Placement:
    if run.origin is None and not any(header.origin[1:]):
        raise UnusableError(f"its corner is at 0, 0; give the true origin = [x, y] in {FILE_NAME}")
    if min(header.spacing[1:]) < 1e-9:
        raise UnusableError("its header gives its cells no size")
    _, y, x = _centres(header, (0, *run.origin[::-1]) if run.origin else header.origin)
    try:
        return place(y, x, run.crs, header.spacing[1 if y.size == 1 else 2])
    except IrregularError as error:
        raise UnusableError(f"{error}; check crs and origin in {FILE_NAME}") from None


def _load(stream: IO[bytes], image: Image, window: Grid) -> np.ndarray:
    placement, layer, change = image.layer
    (whole,) = read_layers(stream, read_header(stream), range(layer, layer + 1))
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
            with blamed(path), open_binary(path) as stream:
                if header_of(stream.read(100)) is None or run_of(path) is not None:
                    return None
                headers.append(read_header(stream))
        except GranuleError:
            return None  # the scan will say what is wrong
    if not files:
        return None
    if box is not None:
        raise GranuleError(files[0], _NO_PLACE)
    if len(names) > 1 or units.keys() - (names.keys() or {"values"}):
        raise SmgridError(f"With no {FILE_NAME}, name one variable, and give units only for that.")
    variable, pattern = next(iter(names.items()), ("values", "*"))
    chosen = {
        path: each for path, each in zip(files, headers, strict=True) if is_meant(path, pattern)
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
        with blamed(path), open_binary(path) as stream:
            ours, change = units_of(variable, units)
            if change.per_second or change.running:
                raise UnusableError(f"a rate needs the step, from a {FILE_NAME} beside it")
            values = read_layers(stream, own, range(own.shape[0]))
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
    sniff=lambda path, head: header_of(head) is not None or _is_companion(path),
    open=open_binary,
    named=True,
)
