"""What SMAP and IMERG would make of the simulated world."""

import numpy as np

from smgrid.grids._grid import Grid
from smgrid.grids._slots import DAY, HOUR
from smgrid.synthetic._world import State, World

# SMAP repeats its track after 117 orbits in 8 days, with a swath of 1,000 km.
_ORBIT = 8 * DAY / 117
_HALF_SWATH_DEGREES = 500 / 111.3
_RETRIEVAL_NOISE = 0.012
LOCAL_HOURS = {"AM": 6, "PM": 18}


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
    """A satellite's mm for the step: storms of the wrong size and strength, some of them missed."""
    error = world.storms.draw(np.random.default_rng([world.seed, 2, state.seconds]))
    return world.rain(grid, 0.97 * state.storms + 0.24 * error)
