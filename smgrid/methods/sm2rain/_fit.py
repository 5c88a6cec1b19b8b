"""Calibration on NumPy blocks: each pixel alone, or several as one."""

from dataclasses import dataclass

import numpy as np

from smgrid.core._options import check_choice, check_number
from smgrid.cube._schema import check_range
from smgrid.methods.sm2rain._block import Block, Setting
from smgrid.methods.sm2rain._schema import PARAMETERS, Status
from smgrid.parallel._mapping import rows, shaped
from smgrid_kernels._sm2rain_fit import fit

FEWEST_WINDOWS = 30
COLUMNS = len(PARAMETERS) + 1  # and the RMSE


@dataclass(frozen=True)
class Model:
    window: int
    equation: str
    filter: str | None

    def __post_init__(self) -> None:
        check_number("window", self.window, whole=True, least=1)
        check_choice("equation", self.equation, ("simple", "full"))
        if self.filter is not None:
            check_choice("filter", self.filter, ("constant", "variable"))

    @property
    def free(self) -> np.ndarray:
        return np.array([self.equation == "full", bool(self.filter), self.filter == "variable"])

    @property
    def names(self) -> list[str]:
        return [*PARAMETERS[:3], *np.array(PARAMETERS[3:])[self.free].tolist()]


def fit_each(*arrays: np.ndarray, model: Model, setting: Setting) -> tuple[np.ndarray, ...]:
    """From the forcing and the rain: each pixel's parameters and RMSE, range, and status."""
    block, known, rain = _prepared(arrays, setting)
    status = np.full(len(rain), Status.FITTED, np.uint8)
    low, high = block.ranges.T
    most = np.fmax.reduce(rain, axis=1)
    status[np.isnan(most)] = Status.TOO_SHORT
    status[np.isnan(most) & block.frozen.any(axis=1)] = Status.ALL_FROZEN
    status[np.isnan(known)] = Status.NO_RAIN_DATA
    status[low == high] = Status.CONSTANT
    status[np.isnan(high)] = Status.NO_DATA

    wanted = np.flatnonzero(status == Status.FITTED)
    table = np.full((len(rain), COLUMNS), np.nan)
    table[wanted], windows = _fit(
        block, rain, np.column_stack([wanted, wanted + 1]), model, setting
    )
    status[wanted[np.isnan(table[wanted, 0])]] = Status.NEVER_RISES
    status[wanted[most[wanted] <= 0]] = Status.NO_RAIN
    status[wanted[windows < FEWEST_WINDOWS]] = Status.TOO_SHORT
    table[status != Status.FITTED] = np.nan
    return shaped(block.pixels, table, block.ranges, status)


def fit_together(*arrays: np.ndarray, model: Model, setting: Setting) -> np.ndarray:
    """One parameter vector for all the pixels, each of which could be fitted alone."""
    block, _, rain = _prepared(arrays, setting)
    return _fit(block, rain, np.array([[0, len(rain)]]), model, setting)[0][0, :-1]


def _prepared(arrays: tuple, setting: Setting) -> tuple[Block, np.ndarray, np.ndarray]:
    """The block; each pixel's most rain; and its rain, NaN where that cannot be used."""
    moisture, temperature, flag, lat, rain = arrays
    block = Block.of(moisture, temperature, flag, lat, setting)
    rain = rows(rain, block.pixels, rain.shape[-1])
    known = check_range("precipitation", rain, setting.source)[1]
    unusable = block.unusable | np.isnan(block.moisture)
    return block, known, np.where(unusable, np.float32(np.nan), rain)


def _fit(
    block: Block, rain: np.ndarray, groups: np.ndarray, model: Model, setting: Setting
) -> tuple[np.ndarray, np.ndarray]:
    table, windows = np.full((len(groups), COLUMNS), np.nan), np.zeros(len(groups), int)
    series = (block.moisture, rain, block.demand, block.ranges)
    fit(*series, groups, model.free, int(model.window), setting.step_days, table, windows)
    return table, windows
