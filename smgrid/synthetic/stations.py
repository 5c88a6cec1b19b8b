"""Made-up stations in the simulated world, written as ISMN writes a download."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np

from smgrid.core.units import DAY
from smgrid.synthetic.world import STEP, World

NETWORK = "SIMULATED"
_DEPTH = 0.05  # m
# A probe samples one spot, which is wetter or drier than its pixel and has weather of its own.
_OFFSET, _GAIN, _WANDER, _NOISE = 0.025, 0.15, 0.012, 0.002
_WANDER_MEMORY = 0.97  # from one step to the next


class Sensor(NamedTuple):
    station: str
    lat: float
    lon: float
    depth: float
    values: np.ndarray  # NaN where nothing was recorded
    flags: np.ndarray
    code: str = "sm"


def write_stations(world: World, path: Path, first_day: str, days: int, count: int = 24) -> None:
    """A zip of ``count`` good stations with rain gauges, and a few that validation must refuse."""
    start = int(np.datetime64(first_day, "s").astype(int))
    steps = days * DAY // STEP
    times = (start + STEP * np.arange(1, steps + 1)).astype("datetime64[s]")
    stamps = [t.replace("-", "/").replace("T", " ") for t in np.datetime_as_string(times, "m")]
    period = "_".join(stamp[:10].replace("/", "") for stamp in (stamps[0], stamps[-1]))
    with ZipFile(path, "w", ZIP_DEFLATED) as archive:
        for sensor in _sensors(world, start, steps, count):
            station, depth = sensor.station, sensor.depth
            name = f"{NETWORK}_{NETWORK}_{station}_{sensor.code}_{depth:f}_{depth:f}_Imaginary"
            place = f"{sensor.lat:.5f} {sensor.lon:.5f} 0.0 {depth:.4f} {depth:.4f}"
            lines = [f"{NETWORK} {NETWORK} {station} {place} Imaginary"]
            lines += [
                f"{stamp} {value:.4f} {flag} M"
                for stamp, value, flag in zip(stamps, sensor.values, sensor.flags, strict=True)
                if not np.isnan(value)
            ]
            archive.writestr(f"{NETWORK}/{station}/{name}_{period}.stm", "\n".join(lines) + "\n")


def _sensors(world: World, start: int, steps: int, count: int) -> Iterator[Sensor]:
    random, grid = np.random.default_rng([world.seed, 4]), world.grid
    land = np.flatnonzero(world.water == 0)
    cells = np.unravel_index(random.choice(land, count, replace=False), grid.shape)
    truth, rain, frozen = np.empty((3, steps, count))
    for step, state in enumerate(world.run(start, steps)):
        truth[step], frozen[step] = state.moisture[cells], state.frozen[cells]
        rain[step] = world.rain(grid, state.storms)[cells]
    probes, good = _probes(truth, random), np.full(steps, "G")
    flags = np.where(frozen, "D01", "G")

    for i, (row, column) in enumerate(zip(*cells, strict=True)):
        lat, lon = random.uniform(-0.02, 0.02, 2) + np.array([grid.lat[row], grid.lon[column]])
        sensor = Sensor(f"Nowhere-{i + 1:02}", lat, lon, _DEPTH, probes[:, i], flags[:, i])
        yield sensor
        yield sensor._replace(code="p", depth=0.0, values=rain[:, i], flags=good)
    yield sensor._replace(station="Nowhere-Deep", depth=0.5)
    yield sensor._replace(station="Nowhere-Far", lat=-sensor.lat)
    yield sensor._replace(station="Nowhere-Stuck", values=np.full(steps, 0.2))
    brief = np.where(np.arange(steps) >= steps - 10 * DAY // STEP, sensor.values, np.nan)
    yield sensor._replace(station="Nowhere-Brief", values=brief)


def _probes(truth: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """What a probe reads in each pixel of the (step, station) ``truth``."""
    wander = random.standard_normal(truth.shape)
    for step in range(1, len(truth)):
        fresh = (1 - _WANDER_MEMORY**2) ** 0.5 * wander[step]
        wander[step] = _WANDER_MEMORY * wander[step - 1] + fresh
    mean, (offset, gain) = truth.mean(0), random.standard_normal((2, truth.shape[1]))
    spot = mean + _OFFSET * offset + np.exp(_GAIN * gain) * (truth - mean) + _WANDER * wander
    return np.clip(spot + _NOISE * random.standard_normal(truth.shape), 0.01, 0.6)
