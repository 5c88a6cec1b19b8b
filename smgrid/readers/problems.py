"""How a reader reports an unusable file, or values that cannot be true."""

import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from smgrid.core.errors import SmgridError, option
from smgrid.core.variables import LIMITS, VARIABLES

UNKNOWN = "not in a format that smgrid reads"
ROUNDING_MM = 0.05  # by which packing can take rain below zero, or make a running total fall


class GranuleError(SmgridError):
    """One file is unusable, and the others may be fine."""

    def __init__(self, path: str, reason: str) -> None:
        super().__init__(path, reason)
        self.path, self.reason, self.text = path, reason, f"{path}: {reason}."


class UnusableError(Exception):
    """A reader raises this with the reason alone, and ``errors_of`` adds the path."""


class NothingWantedError(UnusableError):
    """A good file has no variable that is wanted. It is an error only if no file has one."""


OnBad = Callable[[GranuleError], None]


def refuse(error: GranuleError) -> None:
    raise error


def check_bad(bad: list[GranuleError], skip_bad: bool, hopeless: bool) -> None:
    """Raise for the first bad file, unless they may be skipped and others are left to read."""
    if bad and (hopeless or not skip_bad):
        others = len({error.path for error in bad}) - 1
        more = f" {others} more cannot be read either." if others else ""
        hint = f" {option('skip_bad', True)} goes on without {'them' if others else 'it'}."
        raise SmgridError(bad[0].text + more + ("" if hopeless else hint)) from None


@contextmanager
def errors_of(path: object) -> Iterator[None]:
    """Within this block, any trouble with the file becomes a ``GranuleError`` that names it."""
    try:
        yield
    except UnusableError as error:
        raise GranuleError(str(path), str(error)) from None
    except PermissionError as error:
        raise GranuleError(str(path), "no permission to read it") from error
    except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        reason = f"the file is damaged or truncated; download it again ({cause})"
        raise GranuleError(str(path), reason) from error


def impossible(variable: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """The rule that removes values which cannot be true."""
    low, high = LIMITS[variable]
    rule = f"outside {low:g} to {high:g} {VARIABLES[variable]['units']}"
    return {rule: (values < low) | (values > high)}


def check_possible(variable: str, name: str, values: np.ndarray, tolerated: float) -> None:
    """Raise if more than the share ``tolerated`` is impossible, as the units must be wrong."""
    (odd,) = impossible(variable, values).values()
    if np.count_nonzero(odd) > tolerated * np.count_nonzero(~np.isnan(values)):
        raise UnusableError(
            f"{name} holds values such as {np.sort(values[odd])[odd.sum() // 2]:.6g}, which cannot "
            f"be {variable} in {VARIABLES[variable]['units']}; state its units with "
            + option("units", {variable: "UNITS"})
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
