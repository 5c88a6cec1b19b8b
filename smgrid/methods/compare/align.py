"""Bring named datasets to one set of places, one step and one unit."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError, option
from smgrid.cube.blocks import by_pixel, map_kernel
from smgrid.cube.blocks import rows as as_rows
from smgrid.cube.schema import check_range, recorded
from smgrid.grids.geometry import Geometry
from smgrid.grids.slots import Slots
from smgrid.methods.compare.places import Target, window_of
from smgrid.methods.validation.sampling import in_time_order, with_places
from smgrid_kernels.means import step_means

REFERENCE = "reference"
SATURATION = "degree_of_saturation"
_DEEPEST_SENSOR = 0.1 + 1e-6  # m


def moisture_of(name: str, dataset: xr.Dataset) -> xr.DataArray:
    """The soil moisture or the degree of saturation, checked. Messages call it ``name``."""
    variable = SATURATION if "soil_moisture" not in dataset and SATURATION in dataset else None
    named = dataset.copy()
    named.encoding = {"source": name}
    named = with_places(named, variable or "soil_moisture", "product")
    series = in_time_order(named, ["soil_moisture", SATURATION])
    if "depth_to" in series.coords and series["depth_to"].ndim == 1:
        deep = (series["depth_to"] > _DEEPEST_SENSOR).values
        if deep.all():
            raise SmgridError(f"{name} has no sensor within 10 cm of the surface.")
        series = series.isel({series["depth_to"].dims[0]: ~deep})
    moisture = series[variable or "soil_moisture"]
    if variable and (units := moisture.attrs.get("units", "%")) not in ("%", "percent"):
        raise SmgridError(f"{name}: {SATURATION} is in {units!r}, but must be in '%'.")
    checked = not variable and not recorded(dataset, "gapfill")
    return moisture.assign_attrs(checked=checked)


def target_of(series: Mapping[str, xr.DataArray], onto: str | None, max_km: float) -> Target:
    """The places of ``onto``. By default they are any points, or else the coarsest grid."""
    if onto is not None and onto not in series:
        raise SmgridError(f"{option('onto')} names {onto!r}, which is none of {', '.join(series)}.")
    cells = {name: Geometry.of(each) for name, each in series.items()}
    if onto is None and (points := [name for name in series if not cells[name].is_grid]):
        onto = REFERENCE if REFERENCE in points else points[0]
    onto = onto or max(series, key=lambda name: cells[name].cell_size)
    leading = _within_the_others(onto, series) if cells[onto].is_rectilinear else series[onto]
    return Target.of(leading, max_km, onto)


def _within_the_others(owner: str, series: Mapping[str, xr.DataArray]) -> xr.DataArray:
    """The part of the grid that the reference covers, or else that all the products cover."""
    whole = Target.of(grid := series[owner], 0, owner)
    rows, columns = (np.ones(grid[axis].size, bool) for axis in ("lat", "lon"))
    for name in [REFERENCE] if REFERENCE in series else series:
        if Geometry.of(series[name]).is_grid:
            across, along = whole.reach(series[name], name)
            rows, columns = rows & across, columns & along
    return window_of(grid, rows, columns)


@dataclass(frozen=True)
class Steps:
    """The time steps of a comparison. A step runs from its time stamp to the next one."""

    slots: Slots
    numbers: range

    @classmethod
    def of(cls, series: Mapping[str, xr.DataArray], slots: Slots, period: range) -> "Steps":
        """The steps in ``period`` that the reference spans, or else that all products span."""
        spans = {name: _numbers(each, slots)[[0, -1]] for name, each in series.items()}
        first, last = period.start, period.stop - 1
        for name in [REFERENCE] if REFERENCE in series else series:
            first, last = max(first, spans[name][0]), min(last, spans[name][1])
        apart = [name for name, (start, end) in spans.items() if start > last or end < first]
        if first > last or apart:
            named = series if first > last else dict.fromkeys([*apart, REFERENCE])
            periods = "; ".join(f"{name} runs {_period(series[name])}" for name in named)
            raise SmgridError(f"The products do not overlap in time, within the period: {periods}.")
        products = [span for name, span in spans.items() if name != REFERENCE]
        first = max(first, min(start for start, _ in products))
        return cls(slots, range(first, min(last, max(end for _, end in products)) + 1))

    def means(self, series: xr.DataArray, name: str) -> xr.DataArray:
        """The mean of the values in each step."""
        numbers = _numbers(series, self.slots) - self.numbers.start
        inside = slice(*np.searchsorted(numbers, [0, len(self.numbers)]))
        if inside.start == inside.stop:
            raise SmgridError(f"{name} has no time in the period that is compared.")
        mean = map_kernel(
            _means,
            by_pixel(series.isel(time=inside)),
            {"mean": (np.float32, "step")},
            sizes={"step": len(self.numbers)},
            numbers=numbers[inside],
            count=len(self.numbers),
            checked=name if series.attrs.get("checked") else None,
        )["mean"]
        places = {key: c.variable for key, c in series.coords.items() if "time" not in c.dims}
        return mean.rename(step="time").assign_coords(places)


def _numbers(series: xr.DataArray, slots: Slots) -> np.ndarray:
    # Rounded, since times decoded from fractions of a day are off by microseconds.
    seconds = np.rint((series["time"].values - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
    return ((seconds - slots.offset) // slots.step).astype(np.int64)


def _period(series: xr.DataArray) -> str:
    return "from {} to {}".format(*np.datetime_as_string(series["time"].values[[0, -1]], "D"))


def _means(values: np.ndarray, numbers: np.ndarray, count: int, checked: str | None) -> np.ndarray:
    if checked:
        check_range("soil_moisture", values, checked)
    series = as_rows(values, values.shape[:-1], numbers.size)
    means = np.full((len(series), count), np.nan, np.float32)
    step_means(series, numbers.astype(np.uint64), means)
    return means.reshape(*values.shape[:-1], count)
