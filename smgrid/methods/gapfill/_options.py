"""The water balance's flows, and every method's thresholds."""

from dataclasses import dataclass
from typing import NamedTuple

from smgrid.core._errors import SmgridError
from smgrid.core._options import ThresholdSet, threshold
from smgrid_kernels._water_balance import RESET_ALL, RESET_DRY_DOWNS, RESET_FIRST


class Flow(NamedTuple):
    lowess: bool  # else the loss function is a quantile line
    resets: int


FLOWS = {
    "plo": Flow(True, RESET_FIRST),
    "pld": Flow(True, RESET_DRY_DOWNS),
    "pqo": Flow(False, RESET_FIRST),
    "pqd": Flow(False, RESET_DRY_DOWNS),
    "pqf": Flow(False, RESET_ALL),
}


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
