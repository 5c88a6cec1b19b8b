"""Values that cannot be true: strays, or a sign that the units are wrong."""

from collections.abc import Mapping

import numpy as np

from smgrid.core._variables import LIMITS, VARIABLES
from smgrid.readers._problems import UnusableError

ROUNDING_MM = 0.05  # by which packing can take rain below zero, or make a running total fall


def impossible(variable: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """The rule that removes values which cannot be true."""
    low, high = LIMITS[variable]
    rule = f"outside {low:g} to {high:g} {VARIABLES[variable]['units']}"
    return {rule: (values < low) | (values > high)}


def check_possible(variable: str, name: str, values: np.ndarray, tolerated: float) -> None:
    """Stray values are removed later, but more than a share of them means that units are wrong."""
    (odd,) = impossible(variable, values).values()
    if np.count_nonzero(odd) > tolerated * np.count_nonzero(~np.isnan(values)):
        raise UnusableError(
            f"{name} holds values such as {np.sort(values[odd])[odd.sum() // 2]:.6g}, which cannot "
            f"be {variable} in {VARIABLES[variable]['units']}; state its units with --units "
            f"{variable}=UNITS"
        )


def screened(
    values: np.ndarray, failed: Mapping[str, np.ndarray], among: np.ndarray | bool
) -> tuple[np.ndarray, dict[str, int]]:
    """Which values pass, and how many each rule removed from those left before it."""
    kept = among & ~np.isnan(values)
    removed = {}
    for rule, mask in failed.items():
        removed[rule] = int(np.count_nonzero(kept & mask))
        kept &= ~mask
    return kept, removed
