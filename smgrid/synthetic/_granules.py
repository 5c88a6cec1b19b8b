"""The simulated world as a folder of granules, or straight as a cube."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import xarray as xr

from smgrid.core._variables import VARIABLES
from smgrid.grids._coordinates import GRID_MAPPING, coordinates
from smgrid.grids._grid import TENTH_DEGREE, Grid, cells_under
from smgrid.grids._slots import DAY, HOUR, Slots
from smgrid.parallel._tasks import run_tasks, task
from smgrid.synthetic._formats import SIMULATED, write_imerg, write_smap_l3
from smgrid.synthetic._sensors import LOCAL_HOURS, estimate_rain, overpass_times, retrieve
from smgrid.synthetic._world import STEP, State, World

_STEPS_A_DAY = DAY // STEP
_HALF_HOUR = HOUR // 2
_DAYS_A_TASK = 15
_SNOW_BIT, _FROZEN_BIT = 1 << 5, 1 << 8


def write_granules(world: World, folder: Path, first_day: str, days: int) -> None:
    """A SMAP L3 file for each day in ``folder/smap``, and 48 of IMERG in ``folder/imerg``."""
    for product in ("smap", "imerg"):
        (folder / product).mkdir(parents=True, exist_ok=True)
    tasks = [
        task(_write_days, world, folder.absolute(), first_day, range(days)[first:][:_DAYS_A_TASK])
        for first in range(0, days, _DAYS_A_TASK)
    ]
    run_tasks("Simulating granules", tasks)


def _write_days(world: World, folder: Path, first_day: str, days: range) -> None:
    rain_grid = cells_under(TENTH_DEGREE, world.grid)
    # Each task runs the world from its beginning, which costs little beside writing the files.
    for midnight, states in islice(_days(world, first_day, days.stop), days.start, None):
        random = np.random.default_rng([world.seed, 3, midnight])
        passes = {name: _overpass(world, midnight, states, name, random) for name in LOCAL_HOURS}
        write_smap_l3(folder / "smap", midnight, world.grid, passes)
        for state in states:
            depth = estimate_rain(world, rain_grid, state)
            for index, share in enumerate(random.dirichlet(np.ones(STEP // _HALF_HOUR))):
                start = state.seconds - STEP + index * _HALF_HOUR
                write_imerg(folder / "imerg", start, rain_grid, np.round(2 * share * depth, 2))


def _days(world: World, first_day: str, days: int) -> Iterator[tuple[int, list[State]]]:
    start = int(np.datetime64(first_day, "s").astype(int))
    states = world.run(start, days * _STEPS_A_DAY)
    for day in range(days):
        yield start + day * DAY, list(islice(states, _STEPS_A_DAY))


def _overpass(
    world: World, midnight: int, states: list[State], name: str, random: np.random.Generator
) -> dict[str, np.ndarray]:
    seconds = overpass_times(world.grid, midnight, name)
    nearest = np.rint(np.nan_to_num(seconds - midnight) / STEP).astype(int) - 1
    nearest = nearest.clip(0, len(states) - 1)

    def then(field: str) -> np.ndarray:
        return np.choose(nearest, [getattr(state, field) for state in states])

    surface = then("snowy") * _SNOW_BIT | then("frozen") * _FROZEN_BIT
    doubtful = (surface > 0) | (world.vegetation > 5) | (world.water > 0.05)
    moisture = retrieve(world, then("moisture"), random)
    return {
        "soil_moisture": np.where(surface > 0, 0.05, moisture),  # ice looks like dry soil
        "tb_time_seconds": seconds,
        "retrieval_qual_flag": doubtful.astype(np.uint16),
        "surface_flag": surface,
        "vegetation_water_content": world.vegetation,
        "static_water_body_fraction": world.water,
        "bulk_density": 2.65 * (1 - world.porosity),
    }


def simulated_cube(world: World, first_day: str, days: int) -> xr.Dataset:
    """A 12-hourly cube with no files between, and with ``truth``: the soil moisture itself."""
    slots, steps = Slots(DAY // 2, 0), 2 * days
    first = int(np.datetime64(first_day, "s").astype(int)) // slots.step + 1
    moisture, rain, truth = np.full((3, steps, *world.grid.shape), np.nan, np.float32)
    usable = (world.vegetation < 7) & (world.water < 0.01)
    for day, (midnight, states) in enumerate(_days(world, first_day, days)):
        for half, part in enumerate((states[: len(states) // 2], states[len(states) // 2 :])):
            rain[2 * day + half] = sum(estimate_rain(world, world.grid, state) for state in part)
            truth[2 * day + half] = part[-1].moisture
        random = np.random.default_rng([world.seed, 3, midnight])
        for name in LOCAL_HOURS:
            fields = _overpass(world, midnight, states, name, random)
            seconds = fields["tb_time_seconds"]
            cells = np.nonzero(usable & ~np.isnan(seconds) & (fields["surface_flag"] == 0))
            numbers = slots.nearest(seconds[cells]) - first
            rows, cols, numbers = (each[numbers >= 0] for each in (*cells, numbers))
            moisture[numbers, rows, cols] = fields["soil_moisture"][rows, cols]

    series = {"soil_moisture": moisture, "precipitation": rain, "truth": truth}
    cube = xr.Dataset(
        {name: (("time", "y", "x"), values) for name, values in series.items()},
        _coordinates(world.grid, slots, range(first, first + steps)),
        {"comment": SIMULATED},
    ).assign(porosity=(("y", "x"), world.porosity))
    for variable in cube.data_vars.values():
        like = "soil_moisture" if variable.name == "truth" else str(variable.name)
        variable.attrs = VARIABLES[like] | {"grid_mapping": GRID_MAPPING}
    return cube.transpose("y", "x", "time")


def _coordinates(grid: Grid, slots: Slots, numbers: range) -> dict:
    return coordinates(grid) | {"time": slots.times(numbers)}
