"""Boxes of longitude and latitude, as users give them."""

from collections.abc import Sequence
from typing import NamedTuple

from smgrid.core.errors import SmgridError


class Box(NamedTuple):
    west: float
    south: float
    east: float
    north: float

    def __str__(self) -> str:
        return ",".join(f"{round(edge, 2):g}" for edge in self)

    def grown(self, by: float) -> "Box":
        return Box(
            self.west - by, max(self.south - by, -90), self.east + by, min(self.north + by, 90)
        )

    def holds(self, lat: float, lon: float) -> bool:
        return self.south <= lat <= self.north and self.west <= lon <= self.east


# The outer edges of rows 192 to 476 and columns 583 to 1226 of the 9 km grid.
CONUS = Box(-125.570539, 24.364334, -65.446058, 49.649709)


def parse_box(value: str | Sequence[float] | None) -> Box | None:
    """From ``"conus"``, ``"W,S,E,N"`` or four numbers."""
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
    if not (-180 <= box.west < box.east <= 180 and -90 <= box.south < box.north <= 90):
        raise SmgridError(
            f"The box {box} is not west,south,east,north with west < east, from -180 to 180, and "
            "south < north, from -90 to 90. A box cannot cross the date line."
        )
    return box
