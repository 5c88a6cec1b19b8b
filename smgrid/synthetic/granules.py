"""The simulated world as a cube, or as granules laid out like NASA's own.

The arrays in a granule cover the globe, but only the chunks over the simulated region are stored.
"""

from collections.abc import Iterator
from datetime import UTC, datetime
from functools import cache
from io import BytesIO
from itertools import islice
from pathlib import Path

import h5py
import numpy as np
import xarray as xr

from smgrid.core.units import DAY, HOUR
from smgrid.core.variables import VARIABLES
from smgrid.grids.grid import (
    EASE,
    GRID_MAPPING,
    LATTICES,
    TENTH_DEGREE,
    Grid,
    cells_under,
    coordinates,
)
from smgrid.grids.slots import Slots
from smgrid.parallel.tasks import run_tasks, task
from smgrid.synthetic.world import (
    LOCAL_HOURS,
    STEP,
    State,
    World,
    estimate_rain,
    overpass_times,
    retrieve,
)

SIMULATED = "Simulated by smgrid. Not an observation."
_SMAP_EPOCH = datetime(2000, 1, 1, 12, tzinfo=UTC).timestamp()
_IMERG = {
    "V06B": ("precipitationCal", datetime(1970, 1, 1, tzinfo=UTC)),
    "V07B": ("precipitation", datetime(1980, 1, 6, tzinfo=UTC)),
}
_IMERG_FILL = np.float32(-9999.9)
_GZIP = {"compression": "gzip", "compression_opts": 2}
_STEPS_A_DAY = DAY // STEP
_HALF_HOUR = HOUR // 2
_DAYS_A_TASK = 15
_SNOW_BIT, _FROZEN_BIT = 1 << 5, 1 << 8


def sample() -> xr.Dataset:
    """A small simulated cube in memory, to try things on. None of its values is real.

    Returns
    -------
    xarray.Dataset
        Six by ten cells of the 9 km grid in Iowa, in 12-hour slots for 200 days from 15 January
        2020. It has ``soil_moisture`` with SMAP's gaps and noise, ``precipitation``,
        ``porosity``, and ``truth``: the simulated soil moisture itself. It is always the same.

    Examples
    --------
    >>> cube = smgrid.sample()
    >>> cube["soil_moisture"].shape
    (6, 10, 400)
    """
    grid = EASE["9km"].window(range(270, 276), range(900, 910))
    return simulated_cube(World(grid), "2020-01-15", 200)


def simulated_cube(world: World, first_day: str, days: int) -> xr.Dataset:
    """A 12-hourly cube, made with no granules. Its ``truth`` is the soil moisture itself."""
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
        coordinates(world.grid) | {"time": slots.times(range(first, first + steps))},
        {"comment": SIMULATED},
    ).assign(porosity=(("y", "x"), world.porosity))
    for variable in cube.data_vars.values():
        like = "soil_moisture" if variable.name == "truth" else str(variable.name)
        variable.attrs = VARIABLES[like] | {"grid_mapping": GRID_MAPPING}
    return cube.transpose("y", "x", "time")


def write_granules(
    world: World, folder: Path, first_day: str, days: int, *, joined: bool = False
) -> None:
    """A SMAP L3 file for each day in ``folder/smap``, and 48 of IMERG in ``folder/imerg``.

    If ``joined``, a day's half hours are one file, which has only the world's own cells.
    """
    for product in ("smap", "imerg"):
        (folder / product).mkdir(parents=True, exist_ok=True)
    length = _DAYS_A_TASK * (5 if joined else 1)
    tasks = [
        task(_write_days, world, folder.absolute(), first_day, range(days)[first:][:length], joined)
        for first in range(0, days, length)
    ]
    run_tasks("Simulating granules", tasks)


def _write_days(world: World, folder: Path, first_day: str, days: range, joined: bool) -> None:
    rain_grid = cells_under(TENTH_DEGREE, world.grid)
    # Each task runs the world from its beginning, which costs little beside writing the files.
    for midnight, states in islice(_days(world, first_day, days.stop), days.start, None):
        random = np.random.default_rng([world.seed, 3, midnight])
        passes = {name: _overpass(world, midnight, states, name, random) for name in LOCAL_HOURS}
        write_smap_l3(folder / "smap", midnight, world.grid, passes)
        rates = []
        for state in states:
            depth = estimate_rain(world, rain_grid, state)
            shares = random.dirichlet(np.ones(STEP // _HALF_HOUR))
            rates += [np.round(2 * share * depth, 2) for share in shares]
        if joined:
            _write_imerg_day(folder / "imerg", midnight, rain_grid, np.array(rates))
        for index, rate in enumerate([] if joined else rates):
            write_imerg(folder / "imerg", midnight + index * _HALF_HOUR, rain_grid, rate)


def _write_imerg_day(folder: Path, midnight: int, window: Grid, rates: np.ndarray) -> None:
    day = datetime.fromtimestamp(midnight, UTC)
    path = folder / f"3B-HHR.MS.MRG.3IMERG.{day:%Y%m%d}-S000000-E235959.V07B.SUB.HDF5"
    with h5py.File(path, "w") as file:
        file.attrs["FileHeader"] = np.bytes_(f"FileName={path.name};\nComment={SIMULATED};\n")
        file["Grid/lat"], file["Grid/lon"] = window.lat.astype("f4"), window.lon.astype("f4")
        file["Grid/time"] = midnight + _HALF_HOUR * np.arange(len(rates))
        file["Grid/time"].attrs["units"] = np.bytes_("seconds since 1970-01-01 00:00:00 UTC")
        values = rates.transpose(0, 2, 1).astype("f4")
        rain = file.create_dataset("Grid/precipitation", data=values, chunks=values.shape, **_GZIP)
        rain.attrs["units"] = np.bytes_("mm/hr")
        rain.attrs["DimensionNames"] = np.bytes_("time,lon,lat")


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
    not_recommended = (surface > 0) | (world.vegetation > 5) | (world.water > 0.05)
    moisture = retrieve(world, then("moisture"), random)
    return {
        "soil_moisture": np.where(surface > 0, 0.05, moisture),  # ice looks like dry soil
        "tb_time_seconds": seconds,
        "retrieval_qual_flag": not_recommended.astype(np.uint16),
        "surface_flag": surface,
        "vegetation_water_content": world.vegetation,
        "static_water_body_fraction": world.water,
        "bulk_density": 2.65 * (1 - world.porosity),
    }


def write_smap_l3(
    folder: Path,
    midnight: int,
    window: Grid,
    passes: dict[str, dict[str, np.ndarray]],
    release: str = "R19240_001",
) -> Path:
    """``passes`` gives fields for "AM" and "PM" by SMAP's names, with times in seconds since 1970.

    A cell whose ``tb_time_seconds`` is NaN is off the swath.
    """
    lattice = LATTICES[window.name]
    product = "SMAP_L3_SM_P_E" if lattice.dx < 10_000 else "SMAP_L3_SM_P"
    path = folder / f"{product}_{datetime.fromtimestamp(midnight, UTC):%Y%m%d}_{release}.h5"
    with h5py.File(path, "w") as file:
        file.attrs["comment"] = SIMULATED
        for overpass, fields in passes.items():
            group = file.create_group(f"Soil_Moisture_Retrieval_Data_{overpass}")
            end = "_pm" if overpass == "PM" else ""
            unseen = np.isnan(fields["tb_time_seconds"])
            for name, values in fields.items():
                dtype, fill, off_swath = "f4", -9999.0, -9999.0
                if name.endswith("_flag"):
                    dtype, fill, off_swath = "u2", 65534, 7 if "qual" in name else 65534
                elif name == "tb_time_seconds":
                    dtype, values = "f8", values - _SMAP_EPOCH
                dataset = group.create_dataset(
                    name + end, lattice.shape, dtype, chunks=(58, 241), fillvalue=off_swath, **_GZIP
                )
                dataset.attrs["_FillValue"] = np.array(fill, dtype)
                if not unseen.all():
                    stored = np.where(unseen | np.isnan(values), off_swath, values)
                    dataset[window.within(lattice)] = stored.astype(dtype)
            group["soil_moisture" + end].attrs["units"] = np.bytes_("cm**3/cm**3")
    return path


def write_imerg(
    folder: Path,
    start: int,
    window: Grid,
    rate: np.ndarray,
    version: str = "V07B",
    chunks: tuple[int, int] = (100, 100),
) -> Path:
    """The half hour from ``start``. ``rate`` is on (lat, lon), in mm an hour; NaN is missing."""
    name, epoch = _IMERG[version]
    begin, last = (datetime.fromtimestamp(start + lag, UTC) for lag in (0, 1799))
    period = f"{begin:%Y%m%d-S%H%M%S}-E{last:%H%M%S}.{begin.hour * 60 + begin.minute:04}"
    path = folder / f"3B-HHR.MS.MRG.3IMERG.{period}.{version}.HDF5"
    path.write_bytes(_empty_imerg(version, chunks))
    with h5py.File(path, "r+") as file:
        file.attrs["FileHeader"] = np.bytes_(f"FileName={path.name};\nComment={SIMULATED};\n")
        file["Grid/time"][0] = start - int(epoch.timestamp())
        rows, cols = window.within(TENTH_DEGREE)
        file[f"Grid/{name}"][0, cols, rows] = np.where(np.isnan(rate), _IMERG_FILL, rate).T
    return path


@cache
def _empty_imerg(version: str, chunks: tuple[int, int]) -> bytes:
    name, epoch = _IMERG[version]
    image = BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        group = file.create_group("Grid")
        for axis, centres in (("lat", TENTH_DEGREE.lat), ("lon", TENTH_DEGREE.lon)):
            group.create_dataset(axis, data=centres.astype("f4"), shuffle=True, **_GZIP)
        time = group.create_dataset("time", data=[0], dtype="i4")
        time.attrs["units"] = np.bytes_(f"seconds since {epoch:%Y-%m-%d %H:%M:%S} UTC")
        time.attrs["calendar"] = np.bytes_("julian")
        rain = group.create_dataset(
            name, (1, 3600, 1800), "f4", chunks=(1, *chunks), fillvalue=_IMERG_FILL, **_GZIP
        )
        rain.attrs["units"], rain.attrs["_FillValue"] = np.bytes_("mm/hr"), _IMERG_FILL
        rain.attrs["DimensionNames"] = np.bytes_("time,lon,lat")
    return image.getvalue()
