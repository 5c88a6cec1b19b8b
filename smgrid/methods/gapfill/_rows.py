"""What the methods share on a block of NumPy arrays, with time last."""

import numpy as np

from smgrid.cube._schema import check_range
from smgrid.parallel._mapping import rows
from smgrid_kernels._water_balance import FROZEN

FREEZING = np.float32(273.15)


def checked_rows(
    moisture: np.ndarray,
    rain: np.ndarray,
    porosity: np.ndarray,
    temperature: np.ndarray,
    source: str,
) -> tuple[np.ndarray, ...]:
    """Moisture, rain and porosity by pixel; then the lowest and highest retrieval and most rain."""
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
    if (frozen := temperature < FREEZING).any():
        block = flags.reshape(*pixels, flags.shape[-1])
        block |= (frozen & (block > 0)) * np.uint8(FROZEN)
