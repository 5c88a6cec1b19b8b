"""The list of sensors, and why each one that is left out is."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from smgrid.core._errors import SmgridError
from smgrid.cube._schema import source_of

NAMES = ("network", "station", "sensor")
NUMBERS = {"lat": "degrees_north", "lon": "degrees_east", "depth_from": "m", "depth_to": "m"}


class Sensors:
    """``table`` has a row for each sensor, and ``kept`` the rows that are still in."""

    def __init__(self, stations: xr.Dataset) -> None:
        dims = [dim for dim in stations["soil_moisture"].dims if dim != "time"]
        if len(dims) != 1:
            raise SmgridError(
                f"{source_of(stations)} is a grid, but stations need dimensions (location, time). "
                "Are the products and the stations swapped?"
            )
        self.dim = dims[0]

        def column(name: str, default: object) -> np.ndarray:
            given = name in stations.variables and set(stations[name].dims) <= {self.dim}
            values = stations[name].values if given else np.asarray(default)
            return np.broadcast_to(values, stations.sizes[self.dim])

        labels = {"network": "", "station": stations[self.dim].values, "sensor": ""}
        self.table = pd.DataFrame(
            {name: [_text(cell) for cell in column(name, labels[name])] for name in NAMES}
            | {name: column(name, np.nan).astype(float) for name in (*NUMBERS, "values_removed")}
            | {"reason": "", "detail": ""},
        )
        self.kept = np.arange(len(self.table))

    def __getitem__(self, name: str) -> np.ndarray:
        return self.table[name].to_numpy()[self.kept]

    def name(self, row: int) -> str:
        return " ".join(filter(None, self.table.loc[row, list(NAMES)]))

    def leave_out(self, bad: np.ndarray, reason: str, detail: Callable[[int], str]) -> None:
        """Give a reason to those of ``kept`` that are ``bad`` and have none yet."""
        fresh = np.flatnonzero(bad & (self["reason"] == ""))
        if fresh.size:
            self.table.loc[self.kept[fresh], "reason"] = reason
            self.table.loc[self.kept[fresh], "detail"] = [detail(int(i)) for i in fresh]

    def narrow(self) -> np.ndarray:
        """Drop from ``kept`` those with a reason, and give the positions of the rest in it."""
        rest = np.flatnonzero(self["reason"] == "")
        self.kept = self.kept[rest]
        if not rest.size:
            lines = [
                f"\n  {len(rows):,} left out: {reason} "
                f"({self.name(rows.index[0])}: {rows['detail'].iloc[0]})"
                for reason, rows in self.table.groupby("reason", sort=False)
            ]
            raise SmgridError(f"No station can be scored.{''.join(lines)}")
        return rest

    def coordinates(self) -> dict[str, tuple]:
        return _variables(self.table.loc[self.kept], NAMES, "location", "")

    def left_out(self) -> dict[str, tuple]:
        rows = self.table.drop(index=self.kept)
        return _variables(rows, (*NAMES, "reason", "detail"), "left_out", "left_out_")


def _variables(rows: pd.DataFrame, texts: tuple[str, ...], dim: str, prefix: str) -> dict:
    return {prefix + name: (dim, np.array(rows[name].tolist(), str)) for name in texts} | {
        prefix + name: (dim, rows[name].to_numpy(), {"units": units})
        for name, units in NUMBERS.items()
    }


def _text(cell: object) -> str:
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
