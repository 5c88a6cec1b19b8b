"""Whether a pixel is filled, or why not."""

from enum import IntEnum


class Status(IntEnum):
    FITTED = 0
    NO_DATA = 1
    TOO_FEW_DRY_DOWNS = 2
    CONSTANT = 3
    NO_RAIN_DATA = 4
    NO_PARAMETERS = 5
    TOO_FEW_RETRIEVALS = 6
    NOT_CONVERGED = 7
