"""The place and times of a ParFlow run, which the user writes in a file beside its output."""

import math
import tomllib
from functools import lru_cache
from typing import Any, NamedTuple

import pyproj

from smgrid.core._errors import PassingError, SmgridError
from smgrid.core._locations import open_binary
from smgrid.grids._slots import parse_duration, parse_period
from smgrid.readers._problems import UnusableError

FILE_NAME = "parflow.toml"
_LARGEST = 65536


class Run(NamedTuple):
    crs: str
    origin: tuple[float, float] | None  # x and y of the south-west corner
    start: float | None  # the time of file number 0
    step: int | None
    layer: int | None


def run_of(path: str) -> Run | None:
    """What the file beside this one says; None if there is none."""
    folder = path[: max(path.rfind("/"), path.rfind("\\")) + 1]
    try:
        with open_binary(folder + FILE_NAME) as stream:
            return _parse(stream.read(_LARGEST))
    except FileNotFoundError:
        return None
    except PassingError:
        raise
    except (ValueError, SmgridError, pyproj.exceptions.CRSError) as error:
        raise UnusableError(f"mend the {FILE_NAME} beside it: {str(error).rstrip('.')}") from None


@lru_cache(maxsize=8)
def _parse(content: bytes) -> Run:
    given = tomllib.loads(content.decode("utf-8-sig"))
    if unknown := given.keys() - Run._fields:
        raise ValueError(f"{min(unknown)!r} is not one of {', '.join(Run._fields)}")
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
    return Run(
        pyproj.CRS(given["crs"]).to_wkt(),
        None if origin is None else (float(origin[0]), float(origin[1])),
        parse_period("start", given["start"])[0] if "start" in given else None,
        step,
        layer,
    )


def _is_pair(value: Any) -> bool:
    numbers = isinstance(value, list) and all(type(each) in (int, float) for each in value)
    return numbers and len(value) == 2 and all(map(math.isfinite, value))
