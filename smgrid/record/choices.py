"""What a build chooses for a place: its sources, its slots and its period."""

import hashlib
import time

import numpy as np

from smgrid.core.errors import SmgridError, option, warn
from smgrid.core.options import check_choice
from smgrid.grids.box import Box
from smgrid.grids.grid import cells_in
from smgrid.grids.slots import Moment, Slots, parse_period, show, slots_for_passes
from smgrid.readers.area import LATTICE, Area

RAINS = ("imerg", "imerg-daily", "nldas")
TEMPERATURE = "merra2"
_NLDAS = Box(-125, 25, -67, 53)
_SMAP_BEGINS = parse_period("start", "2015-03-31")[0]
_NEAR_HOURS = 2.5


def sources_for(area: Area, rain: str) -> list[str]:
    """The products to fetch. Raises if the rain does not cover the place."""
    check_choice("rain", rain, RAINS)
    if rain != "nldas":
        return ["smap", rain, TEMPERATURE]
    covers = "NLDAS-2 covers only 125°W to 67°W and 25°N to 53°N"
    if area.sites is not None:
        outside = [*area.sites.name[~_NLDAS.holds(area.sites.lat, area.sites.lon)]]
    else:
        outside = [f"the box {box}" for box in area.boxes if not box.overlaps(_NLDAS)]
    if outside:
        raise SmgridError(f"{covers}, and so not {outside[0]}. Use {option('rain', 'imerg')}.")
    corners = np.array([[(box.south, box.west), (box.north, box.east)] for box in area.boxes])
    if area.sites is None and not _NLDAS.holds(*corners.T).all():
        warn(f"{covers}. The cells beyond that get no rain, and are not filled.")
    return ["smap", rain]


def slots_for(area: Area) -> tuple[Slots, float]:
    """The slots, and the most hours between one of SMAP's passes and its slot."""
    if area.sites is not None:
        lon = area.sites.lon.to_numpy()
    else:
        lon = np.concatenate([cells_in(LATTICE, box).lon for box in area.boxes])
    return slots_for_passes(lon, _NEAR_HOURS)


def period_of(start: Moment, end: Moment | None, slots: Slots) -> tuple[float, float]:
    """The first and the last second, within the time in which there can be retrievals."""
    if start is None:
        raise SmgridError(f"Give the first day, as in {option('start', '2020-01-01')}.")
    slots.between(start, end)  # raises if they are no dates, or are out of order
    now = float(int(time.time()))
    first = max(parse_period("start", start)[0], _SMAP_BEGINS)
    last = now if end is None else min(parse_period("end", end)[1], now)
    if first > now:
        raise SmgridError(f"The start, {start}, is in the future.")
    if last < _SMAP_BEGINS:
        raise SmgridError(f"The end, {end}, is before SMAP's first day, {show(_SMAP_BEGINS)[:10]}.")
    if len(slots.stamped(first, last + 1)) < 2:
        raise SmgridError("The period is shorter than a day. A fit needs several months.")
    return first, last


def digest_of(area: Area) -> str:
    """A mark that is the same for the same place, wherever its file lies."""
    text = repr([[round(edge, 5) + 0.0 for edge in box] for box in area.boxes])
    if area.sites is not None:
        text += repr(area.sites.to_numpy().tolist())
    elif area.shape is not None:
        text += repr(area.shares(area.window).round(3).tobytes())
    return hashlib.sha256(text.encode()).hexdigest()[:16]
