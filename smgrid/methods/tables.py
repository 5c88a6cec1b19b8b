"""Plain tables of numbers that a method is given, such as maps or parameters.

Tables of soil moisture and weather have a reader of their own, which also knows their units.
"""

import os
from typing import Any

import pandas as pd

from smgrid.core.errors import SmgridError
from smgrid.core.paths import open_binary
from smgrid.cube.normalise import normalised


def is_csv(given: object) -> bool:
    return isinstance(given, str | os.PathLike) and os.fspath(given).lower().endswith(".csv")


def as_frame(given: Any) -> pd.DataFrame:
    """A DataFrame or a CSV file, with positions in ``lat`` and ``lon``, and ``time`` in UTC."""
    try:
        if isinstance(given, pd.DataFrame):
            frame = given.reset_index(drop=not any(given.index.names))
        else:
            with open_binary(os.fspath(given)) as file:
                frame = pd.read_csv(file)
        if "time" in frame:
            frame["time"] = pd.to_datetime(frame["time"], utc=True, format="ISO8601")
            frame["time"] = frame["time"].dt.tz_localize(None).dt.as_unit("ns")
    except (OSError, ValueError) as error:
        source = "The table" if isinstance(given, pd.DataFrame) else given
        cause = getattr(error, "strerror", None) or str(error).splitlines()[0]
        raise SmgridError(f"{source} cannot be read: {cause.rstrip('.')}.") from error
    return normalised(frame.to_xarray()).to_dataframe().reset_index(drop=True)
