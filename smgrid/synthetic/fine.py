"""The simulated world at 3 km: terrain, emission, and radar swaths that return every 12 days.

No radiometer sees 3 km. SMAP/Sentinel-1 splits the coarse brightness temperature by the radar, and
retrieves soil moisture with a roughness that it looks up by land cover. So its scenes also show
the roughness of fields and the slope of the ground, which change the radar's echo and last for
weeks. The scenes here are made in that way, or else by an imaginary radiometer.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr

from smgrid.core.units import DAY
from smgrid.core.variables import VARIABLES
from smgrid.grids.grid import EASE, GRID_MAPPING, Grid, coordinates
from smgrid.synthetic.granules import SIMULATED
from smgrid.synthetic.world import STEP, Pattern, World
from smgrid_kernels.emission import emit, retrieve

_FACTOR, _REPEAT_DAYS = 3, 12
_SWATH_DEGREES, _TRACK_DEGREES = 1.2, 0.7  # so that neighbouring tracks overlap
_COARSE_NOISE, _FINE_NOISE = 1.0, 3.0  # K
_SPECKLE = 0.02  # 0.1 dB, after averaging over 3 km
_TILLAGE = 0.12  # 0.5 dB
_PER_SLOPE = 3.0  # the echo changes by about 0.2 dB for each degree
_CANOPY = 1.0  # the share of VH that is taken from VV, to remove the canopy's echo
_SURFACE = ("surface_temperature", "vegetation_opacity", "albedo", "roughness", "clay_fraction")


def simulated_pair(
    grid: Grid, first_day: str, days: int, *, by_radar: bool = True, noisy: bool = True
) -> tuple[xr.Dataset, xr.Dataset]:
    """Daily coarse and fine cubes at 12 UTC, for a window of the 9 km grid.

    Without ``noisy``, the scenes are the same but for the noise that they alone have.
    """
    rows, cols = (range(_FACTOR * r.start, _FACTOR * r.stop) for r in (grid.rows, grid.cols))
    world = World(small := EASE["3km"].window(rows, cols))
    random = np.random.default_rng([world.seed, 5])

    def field(degrees: float) -> np.ndarray:
        pattern = Pattern(small, degrees)
        return pattern.on(small, pattern.draw(random))

    hollows, unmapped, crops = field(0.05), field(0.04), field(0.04) > 0.3
    elevation = 400 + 150 * field(0.8) - 25 * hollows
    leaves = world.vegetation * np.where(crops, 1.3, 0.7) * np.exp(0.15 * field(0.04))
    clay = 0.2 + 3 * (world.porosity - 0.45) + 0.02 * field(0.05)
    roughness = 0.12 + 0.04 * crops

    start = int(np.datetime64(f"{first_day}T12", "s").astype(int))
    states = list(world.run(start - DAY, days * DAY // STEP))
    per_day = DAY // STEP
    truth = np.stack([state.moisture for state in states[per_day - 1 :: per_day]], -1)
    truth = truth * np.exp(0.1 * hollows + 0.07 * unmapped)[..., None]
    rain = np.stack([world.rain(small, state.storms) for state in states], -1)
    rain = rain.reshape(*small.shape, days, per_day).sum(-1)
    warmth = 293 + random.normal(0, 3, days) - (0.0065 * elevation)[..., None] - 12 * truth
    opacity = 0.13 * leaves[..., None] * (1 + 0.3 * np.sin(np.arange(days) / 40))
    parts = (warmth, opacity, 0.05, roughness[..., None], clay[..., None], 40.0)
    surface = np.stack(np.broadcast_arrays(*parts), -1).astype(float)
    brightness = _apply(emit, truth, surface)

    seen = _swaths(small, days)
    # Tillage and stones vary from field to field, and slopes that face the radar are brighter.
    tillage = np.exp(_TILLAGE * field(0.03))
    facing = np.exp(-_PER_SLOPE * np.gradient(elevation, axis=1) / 3000)
    through = np.exp(-2 * opacity)
    per_moisture = 0.45 * through * (roughness / 0.12 * tillage * facing)[..., None]
    vv = 0.06 * (1 - through) + per_moisture * (truth + 0.045)
    vh = 0.02 * (1 - through) + 0.04 * vv
    vv, vh = (v * random.normal(1, _SPECKLE * noisy, v.shape) for v in (vv, vh))
    coarse_surface, coarse_brightness = _coarsened(surface), _coarsened(brightness)
    coarse_brightness += random.normal(0, _COARSE_NOISE, coarse_brightness.shape)
    brightness += random.normal(0, _FINE_NOISE * noisy, truth.shape)
    if by_radar:
        wetter = _apply(emit, truth + 0.01, surface) - _apply(emit, truth, surface)
        beta = _coarsened(wetter / 0.01) / _coarsened(per_moisture)
        soil = vv - _CANOPY * vh
        split = _repeated(beta) * (soil - _repeated(_coarsened(soil)))
        brightness = _repeated(coarse_brightness) + split / (1 - 0.04 * _CANOPY)
    fine_brightness, vv, vh = (np.where(seen, each, np.nan) for each in (brightness, vv, vh))
    cloudless = np.where(
        random.random(truth.shape) < 0.6, warmth + random.normal(0, 1, truth.shape), np.nan
    )
    fine = {
        "soil_moisture": _apply(retrieve, fine_brightness, surface),
        "brightness_temperature": fine_brightness,
        "backscatter_vv": vv,
        "backscatter_vh": vh,
        "land_surface_temperature": cloudless,
        "elevation": elevation,
        "clay": clay,
        "leaf_area": leaves,
        "land_cover": crops,
    }

    surface, brightness = coarse_surface, coarse_brightness
    coarse = dict(zip((*_SURFACE, "incidence_angle"), np.moveaxis(surface, -1, 0), strict=True))
    coarse |= {"brightness_temperature": brightness, "precipitation": _coarsened(rain)}
    coarse["soil_moisture"] = _apply(retrieve, brightness, surface)
    times = (start + DAY * np.arange(days)).astype("datetime64[s]").astype("datetime64[ns]")
    return _cube(coarse, grid, times), _cube(fine, small, times)


def _swaths(grid: Grid, days: int) -> np.ndarray:
    """Each track comes five days after its western neighbour."""
    across = grid.lon + 0.2 * (grid.lat[:, None] - 40)
    seen = np.zeros((*grid.shape, days), bool)
    first, last = (int(edge // _TRACK_DEGREES) for edge in (across.min(), across.max()))
    for track in range(first - 2, last + 1):
        inside = np.abs(across - track * _TRACK_DEGREES - _SWATH_DEGREES / 2) < _SWATH_DEGREES / 2
        seen[..., 5 * track % _REPEAT_DAYS :: _REPEAT_DAYS] |= inside[..., None]
    return seen


def _apply(kernel: Callable, values: np.ndarray, surface: np.ndarray) -> np.ndarray:
    result = np.empty(values.size)
    kernel(values.ravel().astype(float), surface.reshape(-1, surface.shape[-1]), result)
    return result.reshape(values.shape)


def _coarsened(values: np.ndarray) -> np.ndarray:
    rows, cols = (size // _FACTOR for size in values.shape[:2])
    return values.reshape(rows, _FACTOR, cols, _FACTOR, *values.shape[2:]).mean(axis=(1, 3))


def _repeated(values: np.ndarray) -> np.ndarray:
    return values.repeat(_FACTOR, 0).repeat(_FACTOR, 1)


def _cube(fields: dict[str, np.ndarray], grid: Grid, times: np.ndarray) -> xr.Dataset:
    variables = {
        name: (
            ("y", "x", "time")[: values.ndim],
            values.astype(np.float32),
            VARIABLES.get(name, {}) | {"grid_mapping": GRID_MAPPING},
        )
        for name, values in fields.items()
    }
    return xr.Dataset(variables, coordinates(grid) | {"time": times}, {"comment": SIMULATED})
