"""Check the numeric options that a method takes as keywords."""

import math
from dataclasses import fields
from numbers import Integral, Real
from typing import Any

from smgrid._errors import SmgridError


def checked_numbers(options: type, given: dict[str, float], method: str) -> dict[str, Any]:
    """``given`` in the types of the dataclass ``options``, if all are known and zero or more."""
    kinds = {field.name: field.type for field in fields(options)}
    values: dict[str, Any] = {}
    for name, value in given.items():
        if name not in kinds:
            raise SmgridError(f"{method} has no option {name!r}; it has {', '.join(kinds)}.")
        whole = kinds[name] is int
        if not isinstance(value, Integral if whole else Real) or not 0 <= value < math.inf:
            kind = "a whole number" if whole else "a number"
            raise SmgridError(f"{name} must be {kind}, zero or more, not {value!r}.")
        values[name] = int(value) if whole else float(value)
    return values
