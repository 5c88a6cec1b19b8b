"""One region's series in memory, and the features of any of its cells on any day."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from smgrid.cube._schema import check_range
from smgrid.methods.downscale._nest import RADAR, RAIN

_STALE_DAYS = 14  # for an ancillary, such as surface temperature under cloud


@dataclass(frozen=True)
class Region:
    """Fine arrays are (cell, time) or (cell,), with the cells of each coarse one side by side."""

    shape: tuple[int, int]  # in coarse cells
    factor: int
    fine: dict[str, np.ndarray]
    coarse: dict[str, np.ndarray]
    ancillaries: tuple[str, ...]
    step_days: float

    @classmethod
    def of(
        cls,
        coarse: xr.Dataset,
        fine: xr.Dataset,
        ancillaries: tuple[str, ...],
        step_days: float,
    ) -> "Region":
        rows, columns = coarse.sizes["y"], coarse.sizes["x"]
        factor, sizes = fine.sizes["y"] // rows, {axis: fine.sizes[axis] for axis in "yx"}
        places = [axis for axis in ("lat", "lon") if axis in fine.variables]
        small = {}
        for name in dict.fromkeys([*map(str, fine.data_vars), *places]):
            variable = fine[name].variable
            values = variable.set_dims(sizes | dict(variable.sizes)).values.astype(np.float32)
            nested = values.reshape(rows, factor, columns, factor, -1).swapaxes(1, 2)
            small[name] = nested.reshape(-1, *values.shape[2:])
        large = {
            str(name): array.values.astype(np.float32).reshape(rows * columns, -1)
            for name, array in coarse.data_vars.items()
        }
        check_range("soil_moisture", small["soil_moisture"], "The fine cube")
        if (large["soil_moisture"] > 1).sum() > np.isfinite(large["soil_moisture"]).sum() / 2:
            # Only if most are, since a water balance can pass 1 after a storm.
            check_range("soil_moisture", large["soil_moisture"], "The coarse cube")
        for name in set(RADAR) & small.keys():
            large[name] = _mean(small[name].reshape(rows * columns, factor**2, -1), axis=1)
        return cls((rows, columns), factor, small, large, (*ancillaries, *places), step_days)

    def as_map(self, cells: np.ndarray) -> np.ndarray:
        nested = cells.reshape(*self.shape, self.factor, self.factor).swapaxes(1, 2)
        return nested.reshape(self.shape[0] * self.factor, -1)

    def steps(self, days: float) -> int:
        return max(int(days / self.step_days + 1e-9), 1)

    def of_parent(self, name: str, cells: np.ndarray, days: np.ndarray | int) -> np.ndarray:
        series = self.coarse[name]
        return series[cells // self.factor**2, np.minimum(days, series.shape[1] - 1)]

    def radar_history(
        self, cells: np.ndarray, days: np.ndarray, steps: int
    ) -> dict[str, np.ndarray]:
        """Mao et al.'s Table 2, from the steps before each day and never that day."""
        features = {}
        for name in RADAR:
            small = _window(self.fine[name], cells, days - 1, steps)
            large = _window(self.coarse[name], cells // self.factor**2, days - 1, steps)
            mean, parent, short = _mean(small), _mean(large), name.removeprefix("backscatter_")
            features[f"{short} mean"], features[f"{short} coarse mean"] = mean, parent
            features[f"{short} spread"] = np.sqrt(_mean((small - mean[:, None]) ** 2))
            features[f"{short} contrast"] = mean - parent
        return features

    def land(self, cells: np.ndarray, days: np.ndarray) -> dict[str, np.ndarray]:
        """The ancillaries. One that changes gives its latest value, up to 14 days old."""
        features = {}
        for name in self.ancillaries:
            values = self.fine[name]
            if values.ndim == 1:
                features[name] = values[cells]
            else:
                steps = 1 if name in RAIN else 1 + self.steps(_STALE_DAYS)
                recent = _window(values, cells, days, steps)
                features[name] = recent[np.arange(cells.size), (~np.isnan(recent)).argmax(axis=1)]
        for name in (name for name in RAIN if name in self.coarse and name not in features):
            features[name] = self.of_parent(name, cells, days)
        return features

    def days_since_cover(self, day: int, steps: int) -> np.ndarray:
        """For each cell, the steps back to its latest earlier value; 0 if over ``steps``."""
        seen = ~np.isnan(self.fine["soil_moisture"][:, max(day - steps, 0) : day][:, ::-1])
        return (seen.argmax(axis=1) + 1) * seen.any(axis=1) if day else np.zeros(len(seen), int)


def _window(series: np.ndarray, cells: np.ndarray, last: np.ndarray, steps: int) -> np.ndarray:
    """Each cell's values from its ``last`` step backwards."""
    when = last[:, None] - np.arange(min(steps, series.shape[1]))
    return np.where(when >= 0, series[cells[:, None], np.maximum(when, 0)], np.float32(np.nan))


def _mean(values: np.ndarray, axis: int = -1) -> np.ndarray:
    known = ~np.isnan(values)
    count = known.sum(axis=axis)
    return np.where(known, values, 0).sum(axis=axis) / np.where(count, count, np.nan).astype("f4")
