"""What the gap-filling methods share: their options, checks on the cube, and its arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError, either, option
from smgrid.core.options import ThresholdSet, threshold
from smgrid.cube.blocks import rows, timeless
from smgrid.cube.schema import check_cube, check_range, recorded, source_of
from smgrid.grids.geometry import differing_coordinates
from smgrid_kernels.water_balance import mark_frozen

FREEZING = np.float32(273.15)


@dataclass(frozen=True)
class Options(ThresholdSet):
    """Described in the docstring of ``gapfill``."""

    owner = "gapfill"

    min_run: int = threshold(3, least=3)
    max_gap_days: float = threshold(7.0)
    max_rain: float = threshold(0.1)
    min_limbs: int = threshold(10, least=2)
    floor: float = threshold(0.02, least=0, below=1)
    min_delta_z: float = threshold(20.0, above=0)
    max_delta_z: float = threshold(1000.0)
    lowess_span: float = threshold(0.65, above=0, most=1)
    lowess_passes: int = threshold(3)
    long_gap_days: float = threshold(7.0)
    dct_smoothing: float = threshold(1e-6, least=1e-9, most=1000)
    dct_tile: int = threshold(32)
    dct_margin: int = threshold(8)

    def __post_init__(self) -> None:
        for upper, lower in (("max_delta_z", "min_delta_z"), ("dct_tile", "dct_margin")):
            if (high := getattr(self, upper)) <= (low := getattr(self, lower)):
                raise SmgridError(f"{upper} must be above {lower}, which is {low:g}, not {high:g}.")


def check_inputs(cube: xr.Dataset, method: str, uses_rain: bool) -> None:
    check_cube(cube)
    source = source_of(cube)
    if recorded(cube, "gapfill"):
        raise SmgridError(f"{source} is already gap-filled. Give the cube that it was made from.")
    if "soil_moisture" not in cube:
        remedy = f"Give an input that has it, or {_naming('soil_moisture')}"
        if "degree_of_saturation" in cube:
            remedy = "Multiply its degree_of_saturation by a porosity to get one"
            for used in recorded(cube, "ingest").get("inputs", {}).values():
                if name := used.get("variables", {}).get("degree_of_saturation"):
                    remedy += f": {name} is wetness, a share of saturation, and not m3 m-3"
        raise SmgridError(f"{source} has no soil_moisture. {remedy}.")
    if uses_rain and "precipitation" not in cube:
        raise SmgridError(
            f"{source} has no precipitation, which {method} needs. Give rain with the soil "
            f"moisture, {_naming('precipitation')}, or choose linear or dct, which need no rain."
        )
    dims = set(cube["soil_moisture"].dims)
    names = ["soil_moisture", "air_temperature"] + ["precipitation", "porosity"] * uses_rain
    for name in names:
        static = name == "porosity"
        if name in cube and (("time" in cube[name].dims) == static or set(cube[name].dims) - dims):
            wanted = "but not time" if static else "time among them"
            raise SmgridError(
                f"{source}: {name} has dimensions {cube[name].dims}; it needs those of "
                f"soil_moisture, {wanted}."
            )


def _naming(variable: str) -> str:
    where = either("when it is read", "in smgrid.open_cube() or smgrid.ingest()")
    return f"name its column or variable with {option('variable', {variable: 'NAME'})} {where}"


def inputs_of(cube: xr.Dataset) -> tuple[xr.DataArray, ...]:
    """Soil moisture, rain, porosity and temperature, with NaN for an absent optional one."""
    porosity = cube.get("porosity", xr.DataArray(np.float32(np.nan)))
    return cube["soil_moisture"], cube["precipitation"], porosity, temperature_of(cube)


def temperature_of(cube: xr.Dataset) -> xr.DataArray:
    return cube["air_temperature"] if "air_temperature" in cube else timeless()


def check_earlier(product: xr.Dataset, moisture: xr.DataArray, needed: Sequence[str]) -> None:
    """Raise unless ``product`` has a status and the ``needed`` maps, for the same pixels."""
    source = source_of(product)
    if missing := [name for name in (*needed, "status") if name not in product]:
        raise SmgridError(
            f"{source} has no {missing[0]}. As parameters, give a product of the same method."
        )
    status, places = product["status"], moisture.isel(time=0, drop=True)
    sizes = dict(status.sizes), dict(places.sizes)
    if sizes[0] != sizes[1]:
        fault = "{} and {}".format(*sizes)
    elif different := differing_coordinates(places, status):
        fault = f"their coordinates differ ({', '.join(different)})"
    else:
        return
    raise SmgridError(
        f"{source} is for other pixels than the cube: {fault}. Select the same in both."
    )


def checked_rows(
    moisture: np.ndarray,
    rain: np.ndarray,
    porosity: np.ndarray,
    temperature: np.ndarray,
    source: str,
) -> tuple[np.ndarray, ...]:
    """Check a block's ranges, and give it with one row for each pixel.

    Returns moisture, rain and porosity, then each pixel's lowest and highest retrieval and its
    highest rain.
    """
    pixels, steps = moisture.shape[:-1], moisture.shape[-1]
    moisture, rain = rows(moisture, pixels, steps), rows(rain, pixels, steps)
    porosity = rows(porosity[..., None], pixels, 1)[:, 0]
    extremes = check_range("soil_moisture", moisture, source)
    most_rain = check_range("precipitation", rain, source)[1]
    check_range("porosity", porosity, source)
    check_range("air_temperature", temperature, source)
    return moisture, rain, porosity, *extremes, most_rain


def whole_steps(days: float, step_days: float) -> int:
    return int(min(days / step_days + 1e-9, 2**31))


def flag_frozen(flags: np.ndarray, temperature: np.ndarray, pixels: tuple[int, ...]) -> None:
    """Set the frozen bit in (pixel, time) ``flags``, wherever there is a value."""
    if temperature.shape[-1] == flags.shape[-1] or (temperature < FREEZING).any():
        mark_frozen(rows(temperature, pixels, flags.shape[-1]), FREEZING, flags)
