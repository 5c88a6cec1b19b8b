"""CF attributes, from the tables that the methods keep."""

from collections.abc import Mapping
from enum import IntEnum, IntFlag
from typing import Any

import numpy as np


def described(table: Mapping[str, tuple[str, str]]) -> dict[str, dict[str, Any]]:
    """From each variable's units and description."""
    return {name: {"units": units, "long_name": text} for name, (units, text) in table.items()}


def coded(codes: type[IntEnum] | type[IntFlag], text: str) -> dict[str, Any]:
    """For a uint8 variable that holds one of ``codes``, or if they are flags any of them."""
    kind = "flag_masks" if issubclass(codes, IntFlag) else "flag_values"
    meanings = " ".join(name.lower() for name in codes.__members__)
    return {"long_name": text, kind: np.array(list(codes), np.uint8), "flag_meanings": meanings}
