"""Boxes of longitude and latitude, as users give them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from smgrid.core.errors import SmgridError

_ROUNDING = 1e-9  # degrees


class Box(NamedTuple):
    """In degrees. It runs east from ``west``, so it crosses the date line if ``west > east``."""

    west: float
    south: float
    east: float
    north: float

    def __str__(self) -> str:
        return ",".join(f"{round(edge, 2):g}" for edge in self)

    @property
    def crosses_date_line(self) -> bool:
        return self.west > self.east

    @property
    def width(self) -> float:
        return self.east - self.west + 360 * self.crosses_date_line

    def grown(self, by: float) -> "Box":
        sideways = 0 if self.crosses_date_line and self.width + 2 * by >= 360 else by
        south, north = max(self.south - by, -90), min(self.north + by, 90)
        return Box(self.west - sideways, south, self.east + sideways, north)

    def holds(self, lat: ArrayLike, lon: ArrayLike) -> np.ndarray:
        """Whether each place is inside or on an edge. Longitudes may run from 0 to 360."""
        lat, east_of_edge = np.asarray(lat), (np.asarray(lon, float) - self.west + _ROUNDING) % 360
        return (
            (lat >= self.south) & (lat <= self.north) & (east_of_edge <= self.width + 2 * _ROUNDING)
        )

    def overlaps(self, other: "Box") -> bool:
        """Whether the two share more than an edge."""
        height = min(self.north, other.north) - max(self.south, other.south)
        turns = (-360, 0, 360) if self.crosses_date_line or other.crosses_date_line else (0,)
        width = max(
            min(self.west + self.width, other.west + turn + other.width)
            - max(self.west, other.west + turn)
            for turn in turns
        )
        return min(width, height) > 1e-6


# The outer edges of rows 192 to 476 and columns 583 to 1226 of the 9 km grid.
CONUS = Box(-125.570539, 24.364334, -65.446058, 49.649709)


def parse_box(value: str | Sequence[float] | None) -> Box | None:
    """From ``"conus"``, ``"W,S,E,N"`` or four numbers. Longitudes may run from 0 to 360."""
    if value is None:
        return None
    if isinstance(value, str) and value.strip().lower() == "conus":
        return CONUS
    try:
        box = Box(*map(float, value.split(",") if isinstance(value, str) else value))
    except (TypeError, ValueError):
        raise SmgridError(
            f"The box {value!r} is neither 'conus' nor west,south,east,north in degrees."
        ) from None
    on_globe = -180 <= box.west <= 360 and box.east >= -180 and 0 < box.width <= 360
    if not (on_globe and -90 <= box.south < box.north <= 90):
        raise SmgridError(
            f"The box {box} is not west,south,east,north, with two different longitudes from -180 "
            "to 180, and south < north, from -90 to 90."
        )
    if box.west > box.east and box.width > 180:
        swapped = box._replace(west=box.east, east=box.west)
        onward = box._replace(east=box.east + 360)
        raise SmgridError(
            f"The box {box}, read as west,south,east,north, would go more than half way round the "
            f"globe. If west and east are swapped, give {swapped}. If not, give {onward}."
        )
    if box.width == 360:
        return box._replace(west=-180.0, east=180.0)
    west = box.west - 360 * (box.west >= 180)
    return box._replace(west=west, east=box.east - 360 * math.ceil((box.east - 180) / 360))
