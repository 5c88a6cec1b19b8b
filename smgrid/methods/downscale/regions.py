"""A coarse and a fine cube on the same days, and the features of one region's cells."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError, option
from smgrid.core.variables import RETRIEVAL_INPUTS
from smgrid.cube.schema import check_cube, check_range, source_of, step_days

BRIGHTNESS = "brightness_temperature"
RADAR = ("backscatter_vv", "backscatter_vh")
OBSERVED = ("soil_moisture", BRIGHTNESS, *RADAR)
RAIN = tuple(f"rain_{days}_days_ago" for days in range(3))
# These come with a scene and are absent in its gaps, so they cannot be ancillaries.
_OF_THE_SCENE = (*OBSERVED, *RETRIEVAL_INPUTS, "retrieval_count", "acquisition_time", "flag")
Features = dict[str, np.ndarray]
_STALE_DAYS = 14  # how long an ancillary's value is used, as for temperature under cloud


@dataclass(frozen=True)
class Nest:
    """Two cubes on (y, x, time), with one time axis. ``fine`` also has the ancillaries."""

    coarse: xr.Dataset
    fine: xr.Dataset
    factor: int
    step_days: float
    ancillaries: tuple[str, ...]

    @classmethod
    def of(cls, coarse: xr.Dataset, fine: xr.Dataset, every_slot: bool) -> "Nest":
        for cube in (coarse, fine):
            check_cube(cube)
            if not {"y", "x"} <= set(cube.indexes) or "soil_moisture" not in cube:
                raise SmgridError(
                    f"{source_of(cube)} must have soil_moisture on y and x, or on lat and lon."
                )
        names = f"{source_of(fine)} and {source_of(coarse)}"
        factor, (coarse, fine) = _nested(coarse, fine, names)
        days = step_days(coarse)
        coarse, fine = (_with_past_rain(cube) for cube in (coarse, fine))
        if days < 1 and not every_slot:
            coarse, days = _mornings(coarse, days), 1.0
        if not np.isin(fine["time"], coarse["time"]).any():
            raise SmgridError(
                f"{names} share no slot. Ingest both for the same dates, and with the same "
                f"{option('step')} and {option('offset')}."
            )
        # From the first scene, which may be history for the coarse cube's first days.
        step = np.timedelta64(round(days * 86400), "s")
        first, last = coarse["time"].values[[0, -1]]
        before = max((first - fine["time"].values[0]) // step, 0)
        times = np.arange(first - before * step, last + step, step)
        ancillaries = [
            str(name)
            for name, array in fine.data_vars.items()
            if {"y", "x"} <= set(array.dims) <= {"y", "x", "time"}
            and array.dtype.kind in "fiu"
            and not ("time" in array.dims and name in _OF_THE_SCENE)
            and not str(name).endswith(("_coverage", "_count"))
        ]
        coarse, fine = (
            cube.reindex(time=times).transpose("y", "x", ...) for cube in (coarse, fine)
        )
        return cls(coarse, fine, factor, days, tuple(sorted(ancillaries)))


def _nested(coarse: xr.Dataset, fine: xr.Dataset, names: str) -> tuple[int, list[xr.Dataset]]:
    """How many fine cells span a coarse one, and both cubes cut to the cells that they share."""
    factors, cuts = set(), []
    for axis in "yx":
        large, small = coarse[axis].values.astype(float), fine[axis].values.astype(float)
        if min(large.size, small.size) < 2:
            raise SmgridError(f"{names} must each span two or more cells along {axis}.")
        size, width = ((each[-1] - each[0]) / (each.size - 1) for each in (small, large))
        factor = round(width / size)
        # Where each coarse cell's first fine one is, along the fine axis.
        starts = (large - small[0]) / size - (factor - 1) / 2
        if (
            factor < 2
            or np.abs(starts - starts[0].round() - factor * np.arange(large.size)).max() > 0.05
        ):
            raise SmgridError(
                f"The grids of {names} do not nest: along {axis}, cells of {abs(size):g} must fill "
                f"those of {abs(width):g} exactly, in the same direction. Give the coarse cube "
                "first, and ingest both on EASE grids."
            )
        starts = starts.round().astype(int)
        if not (whole := np.flatnonzero((starts >= 0) & (starts + factor <= small.size))).size:
            raise SmgridError(f"{names} do not overlap by a whole coarse cell.")
        factors.add(factor)
        cuts.append(
            [slice(whole[0], whole[-1] + 1), slice(starts[whole[0]], starts[whole[-1]] + factor)]
        )
    if len(factors) > 1:
        raise SmgridError(f"The grids of {names} nest by different factors along y and x.")
    return factors.pop(), [
        cube.isel(y=y, x=x) for cube, y, x in zip((coarse, fine), *cuts, strict=True)
    ]


def _with_past_rain(cube: xr.Dataset) -> xr.Dataset:
    """Rain as the totals of the three days that end at each stamp."""
    if "precipitation" not in cube or cube.sizes["time"] < 2:
        return cube.drop_vars("precipitation", errors="ignore")
    rain, per_day = cube["precipitation"].variable, max(round(1 / step_days(cube)), 1)
    total = sum((rain.shift(time=lag) for lag in range(1, per_day)), rain)
    past = {name: total.shift(time=days * per_day) for days, name in enumerate(RAIN)}
    return cube.drop_vars("precipitation").assign(past)


def _mornings(cube: xr.Dataset, days: float) -> xr.Dataset:
    """The slot of each day that is nearest SMAP's descending pass, at 6 in local time."""
    if "lon" not in cube.variables:
        raise SmgridError(f"{source_of(cube)} has no lon, so its morning slots are unknown.")
    per_day, dates = round(1 / days), cube["time"].dt
    local = (dates.hour + dates.minute / 60).values[:per_day] + np.median(cube["lon"].values) / 15
    return cube.isel(time=slice(int(np.abs((local + 6) % 24 - 12).argmin()), None, per_day))


@dataclass(frozen=True)
class Region:
    """Fine arrays are (cell, time) or (cell,), with the cells of each coarse one side by side."""

    shape: tuple[int, int]  # in coarse cells
    factor: int
    fine: dict[str, np.ndarray]
    coarse: dict[str, np.ndarray]
    ancillaries: tuple[str, ...]
    step_days: float
    own: tuple[slice, slice] = (slice(None), slice(None))  # the fine cells that are not its margin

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
            # Only if most values are above 1, since a water balance can pass 1 in a storm.
            check_range("soil_moisture", large["soil_moisture"], "The coarse cube")
        for name in set(RADAR) & small.keys():
            large[name] = _mean(small[name].reshape(rows * columns, factor**2, -1), axis=1)
        return cls((rows, columns), factor, small, large, (*ancillaries, *places), step_days)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1] * self.factor**2

    def as_map(self, cells: np.ndarray) -> np.ndarray:
        nested = cells.reshape(*self.shape, self.factor, self.factor, -1).swapaxes(1, 2)
        return nested.reshape(self.shape[0] * self.factor, -1, *cells.shape[1:])

    def as_cells(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.shape[0], self.factor, -1, self.factor).swapaxes(1, 2).ravel()

    def coarse_maps(self, name: str) -> np.ndarray:
        return self.coarse[name].reshape(*self.shape, -1)

    def is_own(self) -> np.ndarray:
        inside = np.zeros(np.multiply(self.shape, self.factor), bool)
        inside[self.own] = True
        return self.as_cells(inside)

    def blocks_of(self, cells: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
        """The square of ``side`` coarse cells that each is in, and its row plus column."""
        rows, columns = np.divmod(cells // self.factor**2, self.shape[1])
        return rows // side * self.shape[1] + columns // side, rows // side + columns // side

    def steps(self, days: float) -> int:
        return max(int(days / self.step_days + 1e-9), 1)

    def of_parent(self, name: str, cells: np.ndarray, days: np.ndarray | int) -> np.ndarray:
        series = self.coarse[name]
        return series[cells // self.factor**2, np.minimum(days, series.shape[1] - 1)]

    def radar_history(
        self, cells: np.ndarray, days: np.ndarray, steps: int
    ) -> dict[str, np.ndarray]:
        """The features of Mao et al.'s Table 2, from the steps before each day only."""
        features = {}
        for name in RADAR:
            small = window(self.fine[name], cells, days - 1, steps)
            large = window(self.coarse[name], cells // self.factor**2, days - 1, steps)
            mean, parent, short = _mean(small), _mean(large), name.removeprefix("backscatter_")
            features[f"{short} mean"], features[f"{short} coarse mean"] = mean, parent
            features[f"{short} spread"] = np.sqrt(_mean((small - mean[:, None]) ** 2))
            features[f"{short} contrast"] = mean - parent
        return features

    def land(self, cells: np.ndarray, days: np.ndarray) -> Features:
        """The ancillaries, and the rain."""
        features = self.latest(self.ancillaries, cells, days)
        for name in (name for name in RAIN if name in self.coarse and name not in features):
            features[name] = self.of_parent(name, cells, days)
        return features

    def latest(self, names: tuple[str, ...], cells: np.ndarray, days: np.ndarray) -> Features:
        """A variable that changes gives its latest value, up to 14 days old."""
        features = {}
        for name in names:
            values = self.fine[name]
            if values.ndim == 1:
                features[name] = values[cells]
            else:
                steps = 1 if name.startswith(RAIN) else 1 + self.steps(_STALE_DAYS)
                recent = window(values, cells, days, steps)
                features[name] = recent[np.arange(cells.size), (~np.isnan(recent)).argmax(axis=1)]
        return features

    def steps_since_seen(self, day: int, steps: int) -> np.ndarray:
        """For each cell, the steps back to its latest earlier value; 0 if over ``steps``."""
        seen = ~np.isnan(self.fine["soil_moisture"][:, max(day - steps, 0) : day][:, ::-1])
        return (seen.argmax(axis=1) + 1) * seen.any(axis=1) if day else np.zeros(len(seen), int)


def window(series: np.ndarray, cells: np.ndarray, last: np.ndarray, steps: int) -> np.ndarray:
    """Each cell's values from its ``last`` step backwards. Those before the first are NaN."""
    values = np.full((cells.size, steps), np.nan, np.float32)
    for step in np.unique(last[last >= 0]):
        rows, first = np.flatnonzero(last == step), max(step - steps + 1, 0)
        values[rows, : step + 1 - first] = series[cells[rows], first : step + 1][:, ::-1]
    return values


def _mean(values: np.ndarray, axis: int = -1) -> np.ndarray:
    known = ~np.isnan(values)
    count = known.sum(axis=axis)
    return np.where(known, values, 0).sum(axis=axis) / np.where(count, count, np.nan).astype("f4")
