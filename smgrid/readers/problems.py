"""How a reader reports an unusable file, or values that cannot be true."""

import ast
import os
import re
import shlex
import subprocess
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from smgrid.core.errors import SmgridError, either, option, spelled, typed_arguments, warn
from smgrid.core.variables import LIMITS, VARIABLES

UNKNOWN = "not in a format that smgrid reads"
_OFFER = re.compile(r"\b(units|variable)=(\{'\w+': '[^'\\]*'\})")  # as ``option`` writes it
ROUNDING_MM = 0.05  # by which packing can take rain below zero, or make a running total fall


class GranuleError(SmgridError):
    """One file is unusable, and the others may be fine."""

    def __init__(self, path: str, reason: str) -> None:
        super().__init__(path, reason)
        self.path, self.reason, self.text = path, reason, f"{path}: {reason}."
        self.mended = ""  # the command that settles the reason


class UnusableError(Exception):
    """A reader raises this with the reason alone, and ``errors_of`` adds the path."""

    mended = ""  # the command that settles the reason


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
        text = bad[0].text.removesuffix(bad[0].mended) + more + ("" if hopeless else hint)
        raise SmgridError(text + bad[0].mended) from None


class Problems:
    """All that is wrong with one file, so that the user hears of it at once.

    A fault stops the reading. A doubt is only a warning, unless there is a fault too.
    """

    def __init__(self, path: str, time_units: str = "") -> None:
        self.path, self.time_units = path, time_units
        self.faults: list[str] = []
        self.doubts: list[str] = []

    @contextmanager
    def noted(self) -> Iterator[None]:
        """A fault ends only this block."""
        try:
            yield
        except UnusableError as error:
            self.faults.append(str(error))

    def error(self) -> UnusableError:
        reasons = list(dict.fromkeys((*self.faults, *self.doubts)))
        listed = f"it has {len(reasons)} problems:" + ".".join(f"\n- {each}" for each in reasons)
        error = UnusableError(listed if reasons[1:] else reasons[0])
        error.mended = self._mended(reasons)
        return error

    def tell(self) -> None:
        if self.faults:
            raise self.error()
        if doubts := list(dict.fromkeys(self.doubts)):
            warn(f"{self.path}: {'; '.join(doubts)}.{self._mended(doubts)}")

    def _mended(self, reasons: list[str]) -> str:
        """The user's command, with the first option that each reason offers in full."""
        options: dict[str, dict[str, str]] = {}
        for reason in reasons:
            for keyword, offered in _OFFER.findall(spelled(reason, for_shell=False))[:1]:
                ((role, value),) = ast.literal_eval(offered).items()
                if re.search("NAME|UNITS|DEPTH", value):
                    continue
                own = options.setdefault(keyword, {})
                if (keyword, role) == ("units", "time"):
                    value = ",".join(filter(None, (own.get(role, self.time_units), value)))
                own[role] = value
        if not options:
            return ""
        flags = [
            word
            for keyword, own in options.items()
            for role, value in own.items()
            for word in (f"--{keyword}", f"{role}={value}")
        ]
        typed = typed_arguments or ["gapfill", self.path, "-o", "filled.csv"]
        join = subprocess.list2cmdline if os.name == "nt" else shlex.join
        keywords = ", ".join(f"{keyword}={own!r}" for keyword, own in options.items())
        start = "\n" if reasons[1:] else " "
        shell = f"run:{start}{join(['smgrid', *typed, *flags])}"
        which = "the first choice" if any(" | " in each for each in reasons) else "that"
        return f"{start}If {which} is true of your file, {either(shell, f'add: {keywords}')}"


@contextmanager
def errors_of(path: object) -> Iterator[None]:
    """Within this block, any trouble with the file becomes a ``GranuleError`` that names it."""
    try:
        yield
    except UnusableError as error:
        named = GranuleError(str(path), str(error))
        named.text, named.mended = named.text + error.mended, error.mended
        raise named from None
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
