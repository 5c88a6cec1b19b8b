"""Means and totals by day, week, month or year, in UTC."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from smgrid.core.errors import SmgridError, option
from smgrid.core.variables import DAY_MEAN, WEATHER
from smgrid.cube.blocks import by_pixel, map_kernel, rows, shaped
from smgrid.cube.schema import check_cube, source_of, step_days
from smgrid_kernels.means import sum_periods

PERIODS = {"day": "D", "week": "W-SUN", "month": "M", "year": "Y"}  # a week ends with Sunday
BOUNDS = "time_bounds"
ROUNDING = 1e-6  # of a share
_DAY = 86_400
# A value speaks for the time within three steps of it, but for no more than half of the three
# days in which SMAP returns.
_NEAR_STEPS, _NEAR_SECONDS = 3, 1.5 * _DAY


def is_total(array: xr.DataArray) -> bool:
    return array.name == "precipitation" or "time: sum" in str(array.attrs.get("cell_methods"))


@dataclass(frozen=True)
class Calendar:
    """The periods that a record reaches, and what each variable's slots stand for, in seconds."""

    edges: np.ndarray
    step: int
    spans: Mapping[str, tuple[np.ndarray, np.ndarray]]  # an instant begins where it ends

    @classmethod
    def of(cls, data: xr.Dataset, names: list[str], period: str) -> "Calendar":
        if (bounds := stated_bounds(data)) is not None:
            begin, end = _seconds(bounds.transpose("time", ...).values).T
            step, spans = int((end - begin).min()), dict.fromkeys(names, (begin, end))
        else:
            check_cube(data)
            step, end = round(step_days(data) * _DAY), _seconds(data["time"].values)
            spans = {name: (end - _length(data[name], step), end) for name in names}
        first = min(int(begin[0]) for begin, _ in spans.values())
        last = max(int(end[-1] - (end[-1] > begin[-1])) for begin, end in spans.values())
        ends = (pd.Timestamp(each, unit="s").to_period(PERIODS[period]) for each in (first, last))
        periods = pd.period_range(next(ends), next(ends) + 1)
        edges = _seconds(periods.start_time.values)
        if step > np.diff(edges).max():
            raise SmgridError(
                f"{source_of(data)} has a value every {step / _DAY:g} days, so it has none for "
                f"each {period}. Choose a longer {option('period')}."
            )
        # The first slot's rain may have fallen in the last hours of the period before the record.
        before = bounds is None and first > edges[0] and end[0] >= edges[1] and edges.size > 2
        return cls(edges[1:] if before else edges, step, spans)

    def coordinates(self) -> dict[str, tuple]:
        times = self.edges.astype("datetime64[s]").astype("datetime64[ns]")
        attrs = {"standard_name": "time", "long_name": "start of the period", "bounds": BOUNDS}
        return {
            "time": ("time", times[:-1], attrs),
            BOUNDS: (("time", "side"), np.column_stack([times[:-1], times[1:]])),
        }

    def reduce(
        self, array: xr.DataArray, coverage: xr.DataArray | None, least: float | None
    ) -> tuple[xr.DataArray, xr.DataArray]:
        """Each period's value and coverage. ``coverage`` is that of the slots, if it is known."""
        total = is_total(array)
        results = map_kernel(
            _reduce_block,
            by_pixel(array, *([] if coverage is None else [coverage])),
            dict.fromkeys(("value", "coverage"), (np.float32, "period")),
            sizes={"period": self.edges.size - 1},
            entries=self._entries(*self.spans[str(array.name)], total),
            total=total,
            least=least,
        )
        value, covered = (each.rename(period="time") for each in results.values())
        return value, covered

    def _entries(self, begin: np.ndarray, end: np.ndarray, total: bool) -> tuple[np.ndarray, ...]:
        """What ``sum_periods`` takes. A slot that lies across an edge is shared by its length."""
        instants, opens, closes = (begin == end).all(), self.edges[:-1], self.edges[1:]
        first = np.searchsorted(end, opens, "left" if instants else "right")
        counts = np.searchsorted(begin, closes) - first
        starts, period = np.r_[0, np.cumsum(counts)], np.repeat(np.arange(opens.size), counts)
        slots = first[period] + np.arange(period.size) - starts[period]
        begin, end, opens, closes = begin[slots], end[slots], opens[period], closes[period]
        near = min(_NEAR_STEPS * self.step, _NEAR_SECONDS)
        if instants:  # a period's slots are counted beyond the ends of the record too
            share = 1 / ((end - opens) // self.step - (end - closes) // self.step)
            factor, near = np.ones(slots.size) if total else share, max(near, self.step)
        else:
            overlap = np.minimum(end, closes) - np.maximum(begin, opens)
            share = overlap / (closes - opens)
            factor = overlap / (end - begin) if total else share
        reach = (
            np.clip((at - opens) / (closes - opens), 0, 1) for at in (begin - near, end + near)
        )
        return starts, slots, np.column_stack([factor, share, *reach])


def stated_bounds(data: xr.Dataset) -> xr.DataArray | None:
    """The time bounds, if this is the result of an earlier ``aggregate``."""
    return data[BOUNDS] if BOUNDS in data.coords and data[BOUNDS].ndim == 2 else None


def _seconds(times: np.ndarray) -> np.ndarray:
    return times.astype("datetime64[s]").astype(np.int64)


def _length(array: xr.DataArray, step: int) -> int:
    """Of the interval that ends at each stamp; 0 for a value at an instant."""
    if DAY_MEAN.items() <= array.attrs.items() and step >= _DAY:
        return _DAY
    said = "ends at the time stamp" in str(array.attrs.get("long_name"))
    return step if said or array.name in WEATHER or is_total(array) else 0


def _reduce_block(
    values: np.ndarray,
    coverage: np.ndarray | None = None,
    *,
    entries: tuple[np.ndarray, ...],
    total: bool,
    least: float | None,
) -> tuple[np.ndarray, ...]:
    starts, slots, table = (np.require(each, requirements=["C", "W"]) for each in entries)
    pixels, length = values.shape[:-1], values.shape[-1]

    def summed(series: np.ndarray, table: np.ndarray) -> np.ndarray:
        series = rows(series, pixels, length)
        sum_periods(
            series, starts, slots, table, out := np.empty((3, len(series), starts.size - 1))
        )
        return out

    sums, known, near = summed(values, table)
    covered = known
    if coverage is not None:
        by_share = np.ascontiguousarray(table[:, [1, 1, 2, 3]])
        covered = summed(np.where(np.isnan(values), np.nan, coverage), by_share)[0]
    if least is not None:
        enough = (known > 0) & (covered >= least - ROUNDING)
    else:
        enough = known >= 1 - ROUNDING if total else near >= 0.5 - ROUNDING
    result = np.divide(sums, known, out=np.full(sums.shape, np.nan), where=enough)
    return shaped(pixels, result.astype(np.float32), covered.astype(np.float32))
