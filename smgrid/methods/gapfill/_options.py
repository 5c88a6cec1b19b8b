"""The water balance's flows, and every method's thresholds."""

from dataclasses import dataclass
from typing import NamedTuple

from smgrid._errors import SmgridError
from smgrid.methods._numbers import checked_numbers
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

_BALANCE = ("min_run", "max_gap_days", "max_rain", "min_limbs", "min_delta_z", "max_delta_z")
# The thresholds that each method uses.
THRESHOLDS = {
    **{
        name: (*_BALANCE, *("lowess_span", "lowess_passes") * flow.lowess, "floor", "long_gap_days")
        for name, flow in FLOWS.items()
    },
    "smoother": ("floor", "long_gap_days"),
    "linear": ("long_gap_days",),
    "dct": ("long_gap_days", "dct_smoothing", "dct_tile", "dct_margin"),
}


@dataclass(frozen=True)
class Options:
    """Described in docs/gap-filling.md."""

    min_run: int = 3
    max_gap_days: float = 7.0
    max_rain: float = 0.1
    min_limbs: int = 10
    floor: float = 0.02
    min_delta_z: float = 20.0
    max_delta_z: float = 1000.0
    lowess_span: float = 0.65
    lowess_passes: int = 3
    long_gap_days: float = 7.0
    dct_smoothing: float = 1e-6
    dct_tile: int = 32
    dct_margin: int = 8

    @classmethod
    def parse(cls, given: dict[str, float]) -> "Options":
        return cls(**checked_numbers(cls, given, "gapfill"))

    def __post_init__(self) -> None:
        rules = {
            "min_run must be 3 or more": self.min_run >= 3,
            "min_limbs must be 2 or more": self.min_limbs >= 2,
            "floor must be below 1": self.floor < 1,
            "min_delta_z must lie between 0 and max_delta_z": (
                0 < self.min_delta_z < self.max_delta_z
            ),
            "lowess_span must be above 0 and at most 1": 0 < self.lowess_span <= 1,
            "dct_smoothing must be from 1e-9 to 1000": 1e-9 <= self.dct_smoothing <= 1000,
            "dct_tile must be above dct_margin": self.dct_tile > self.dct_margin,
        }
        for rule, holds in rules.items():
            if not holds:
                raise SmgridError(f"{rule}.")
