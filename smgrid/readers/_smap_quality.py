"""Which SMAP retrievals to keep."""

from collections.abc import Callable

import numpy as np

from smgrid.core._errors import SmgridError

_FLAG_FILL = 65534  # its lowest bit is clear, so it would pass as recommended


def _any_bit(*bits: int) -> Callable[[np.ndarray], np.ndarray]:
    mask = sum(1 << bit for bit in bits)

    def failed(flags: np.ndarray) -> np.ndarray:
        if flags.dtype.kind == "f":  # as xarray saves them
            flags = np.nan_to_num(flags, nan=_FLAG_FILL).astype(np.uint16)
        return (flags & mask != 0) | (flags == _FLAG_FILL)

    return failed


def _not_below(limit: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda values: ~((values >= 0) & (values < np.float32(limit)))  # unknown fails too


# For each level, its rules in order: what they remove, the field, and the test of failure.
RULES: dict[str, list[tuple[str, str, Callable[[np.ndarray], np.ndarray]]]] = {
    "paper": [
        ("retrieval not attempted or failed", "retrieval_qual_flag", _any_bit(1, 2)),
        ("vegetation water of 7 kg m-2 or more", "vegetation_water_content", _not_below(7)),
        ("open water of 1% or more", "static_water_body_fraction", _not_below(0.01)),
        ("snow, ice or frozen ground", "surface_flag", _any_bit(5, 6, 8)),
    ],
    "recommended": [("not recommended", "retrieval_qual_flag", _any_bit(0))],
    "all": [],
}


def check_quality(quality: str) -> None:
    if quality not in RULES:
        raise SmgridError(f"There is no quality {quality!r}; choose from {', '.join(RULES)}.")
