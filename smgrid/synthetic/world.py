"""A simulated landscape and its weather, and what SMAP and IMERG would measure of them.

The soil is deliberately unlike the water balance that smgrid fits: two layers, a canopy that
intercepts rain, infiltration that slows as the soil wets, power-law drainage, evaporation that
follows the season and the hour, and winters with snow and frozen ground.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from smgrid.core.units import DAY, HOUR
from smgrid.grids.box import parse_box
from smgrid.grids.grid import EASE, Grid, cells_in

STEP = 3 * HOUR
_STORM_DEGREES = 1.5
_STORM_MEMORY = 0.8  # correlation of the storm field from one step to the next
_TOP_MM, _DEEP_MM = 70.0, 500.0
_RESIDUAL = 0.03
# SMAP repeats its track after 117 orbits in 8 days, with a swath of 1,000 km.
_ORBIT = 8 * DAY / 117
_HALF_SWATH_DEGREES = 500 / 111.3
_RETRIEVAL_NOISE = 0.012
LOCAL_HOURS = {"AM": 6, "PM": 18}


class Pattern:
    """Smooth random fields of unit variance, which can be sampled on any grid in a region."""

    def __init__(self, region: Grid, degrees: float) -> None:
        box, self._degrees = region.box, degrees
        self._lats = np.arange(box.south - 2 * degrees, box.north + 3 * degrees, degrees)
        self._lons = np.arange(box.west - 2 * degrees, box.east + 3 * degrees, degrees)
        self._weights: dict[Grid, tuple[np.ndarray, ...]] = {}

    def draw(self, random: np.random.Generator) -> np.ndarray:
        return random.standard_normal((self._lats.size, self._lons.size), np.float32)

    def on(self, grid: Grid, nodes: np.ndarray) -> np.ndarray:
        if grid not in self._weights:
            self._weights[grid] = self._bell(grid.lat, self._lats), self._bell(grid.lon, self._lons)
        by_row, by_col = self._weights[grid]
        return by_row @ nodes @ by_col.T

    def _bell(self, places: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        distance = np.minimum(np.abs(places[:, None] - nodes) / self._degrees, 6)
        weights = np.exp(-(distance**2))
        return (weights / np.linalg.norm(weights, axis=1, keepdims=True)).astype(np.float32)


@dataclass(frozen=True)
class State:
    """The world at the end of a step."""

    seconds: int
    storms: np.ndarray  # nodes, for World.rain
    moisture: np.ndarray
    frozen: np.ndarray
    snowy: np.ndarray


class World:
    """The soils, plants and lakes of a region. The same seed gives the same world."""

    def __init__(self, grid: Grid, seed: int = 0) -> None:
        self.grid, self.seed = grid, seed
        random = np.random.default_rng([seed, 0])
        soils, lakes = Pattern(grid, 0.6), Pattern(grid, 0.2)
        clay = np.tanh(0.7 * soils.on(grid, soils.draw(random)))
        self.porosity = 0.45 + 0.04 * clay
        self._conductivity = 60 * np.exp(-clay)  # mm a day at saturation
        self._exponent = 7 + 2 * clay
        self.vegetation = 2.5 * np.exp(0.4 * soils.on(grid, soils.draw(random)))  # kg m-2
        self.water = np.clip(lakes.on(grid, lakes.draw(random)) - 2.2, 0, 1)
        self.storms = Pattern(grid, _STORM_DEGREES)

    @classmethod
    def in_box(cls, box: str) -> "World":
        """On the 9 km grid, in a box given as "west,south,east,north"."""
        return cls(cells_in(EASE["9km"], parse_box(box)))

    def rain(self, grid: Grid, storms: np.ndarray) -> np.ndarray:
        """The mm that fall in a step, on any grid. The west is drier."""
        threshold = (1.45 - 0.35 * np.tanh((grid.lon + 98) / 6)).astype(np.float32)
        excess = np.maximum(self.storms.on(grid, storms) - threshold, 0)
        return excess * (3 + 4 * excess)

    def run(self, start: int, steps: int) -> Iterator[State]:
        """The states after each of ``steps`` steps from ``start``, in seconds since 1970."""
        random = np.random.default_rng([self.seed, 1])
        storms, spell = self.storms.draw(random), 0.0
        lat = self.grid.lat[:, None].astype(np.float32)
        top, deep = np.full((2, *self.grid.shape), 0.45, np.float32)  # saturation, 0 to 1
        snow, span = np.zeros_like(top), self.porosity - _RESIDUAL
        days, lon = STEP / DAY, float(self.grid.lon.mean())
        for seconds in range(start + STEP, start + (steps + 1) * STEP, STEP):
            fresh = (1 - _STORM_MEMORY**2) ** 0.5 * self.storms.draw(random)
            storms = _STORM_MEMORY * storms + fresh
            spell = 0.97 * spell + float(random.normal())
            summer = -float(np.cos(2 * np.pi * (seconds / DAY - 15) / 365.25))
            solar_hour = (seconds / HOUR + lon / 15) % 24
            daylight = 1 - float(np.cos(2 * np.pi * (solar_hour - 2) / 24))
            celsius = 12 + 0.9 * (40 - lat) + 14 * summer + spell

            frozen = np.broadcast_to(celsius < 0, top.shape)
            snow += self.rain(self.grid, storms)
            water = np.where(frozen, 0, np.minimum(snow, 5 * celsius * days + 50 * (celsius > 4)))
            snow -= water
            throughfall = np.maximum(water - 0.1 * self.vegetation, 0)
            room = (1 - top) * span * _TOP_MM
            soaked = room * -np.expm1(-0.6 * throughfall / (room + 1e-3))
            demand = np.maximum(0.8 + 0.16 * celsius, 0) * daylight * days
            drained = self._conductivity * days * top**self._exponent + 2 * days * (top - deep)
            change = soaked - 0.45 * demand * top - drained
            top = np.clip(top + ~frozen * change / (span * _TOP_MM), 0.01, 1)
            change = drained + 0.3 * (throughfall - soaked) - 0.7 * demand * deep - 3 * deep**6
            deep = np.clip(deep + change / (span * _DEEP_MM), 0.05, 1)
            yield State(seconds, storms, _RESIDUAL + span * top, frozen, snow > 2)


def overpass_times(grid: Grid, midnight: int, overpass: str) -> np.ndarray:
    """When each cell is seen on this UTC day's morning or evening passes; NaN off the swaths."""
    lat, seen = grid.lat[:, None], np.full(grid.shape, np.nan)
    heading = 1 if overpass == "PM" else -1  # northwards in the evening
    for orbit in range(int(midnight // _ORBIT) - 1, int((midnight + DAY) // _ORBIT) + 2):
        crossing = (orbit + 0.25 * heading) * _ORBIT
        seconds = crossing + heading * lat / 360 * _ORBIT
        track = 15 * (LOCAL_HOURS[overpass] - crossing / HOUR) - 0.2 * heading * lat
        aside = np.abs((grid.lon - track + 180) % 360 - 180) * np.cos(np.radians(lat))
        today = (seconds >= midnight) & (seconds < midnight + DAY)
        seen = np.where((aside < _HALF_SWATH_DEGREES) & today, seconds, seen)
    return seen


def retrieve(world: World, moisture: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Retrievals: noisier under more vegetation, and never below SMAP's floor."""
    spread = _RETRIEVAL_NOISE * (0.6 + 0.16 * world.vegetation)
    return np.maximum(moisture + spread * random.standard_normal(moisture.shape, np.float32), 0.02)


def estimate_rain(world: World, grid: Grid, state: State) -> np.ndarray:
    """The mm that a satellite sees in a step. It misjudges storms, and misses some."""
    error = world.storms.draw(np.random.default_rng([world.seed, 2, state.seconds]))
    return world.rain(grid, 0.97 * state.storms + 0.24 * error)
