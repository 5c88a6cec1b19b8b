"""Check the options that a method takes. Each error names the option and its value."""

import math
import operator
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, ClassVar, Self

from smgrid.core.errors import SmgridError

_BOUNDS = {
    "least": (operator.ge, "{:g} or more"),
    "above": (operator.gt, "above {:g}"),
    "most": (operator.le, "at most {:g}"),
    "below": (operator.lt, "below {:g}"),
}


def check_number(name: str, value: Any, *, whole: bool = False, **bounds: float) -> None:
    """Raise unless it is finite and within ``bounds``: least, above, most or below."""
    if not (
        isinstance(value, Integral if whole else Real)
        and math.isfinite(value)
        and all(_BOUNDS[kind][0](value, bound) for kind, bound in bounds.items())
    ):
        limits = " and ".join(_BOUNDS[kind][1].format(bound) for kind, bound in bounds.items())
        kind = "a whole number" if whole else "a number"
        raise SmgridError(f"{name} must be {kind}, {limits}, not {shown(value)}.")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise SmgridError(f"There is no {name} {shown(value)}; choose from {', '.join(choices)}.")


def shown(value: object) -> str:
    """A value for a message: text and numbers as they are, and anything else by its type."""
    if isinstance(value, str):
        return repr(str(value))
    return str(value) if isinstance(value, Real | None) else f"of type {type(value).__name__}"


def threshold(default: float, **bounds: float) -> Any:
    """A field of a ``ThresholdSet``, with bounds as for ``check_number``; by default 0 or more."""
    return field(default=default, metadata=bounds or {"least": 0})


@dataclass(frozen=True)
class ThresholdSet:
    """The numbers that the public function ``owner`` takes as ``**options``."""

    owner: ClassVar[str]

    @classmethod
    def parse(cls, given: Mapping[str, float]) -> Self:
        known = {each.name: each for each in fields(cls)}
        values: dict[str, float] = {}
        for name, value in given.items():
            if name not in known:
                raise SmgridError(f"{cls.owner} has no option {name!r}; it has {', '.join(known)}.")
            whole = known[name].type is int
            check_number(name, value, whole=whole, **known[name].metadata)
            values[name] = int(value) if whole else float(value)
        return cls(**values)
