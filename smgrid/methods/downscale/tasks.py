"""The Dask tasks of ``downscale``: one for each region and run of days, and its trials."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from dask.tokenize import tokenize
from distributed import futures_of

from smgrid.cube.blocks import culled
from smgrid.methods.downscale import holdout
from smgrid.methods.downscale.holdout import BASELINES, FEWEST_CELLS
from smgrid.methods.downscale.models import (
    Importances,
    Settings,
    downscale_day,
    prepared,
)
from smgrid.methods.downscale.regions import Nest, Region
from smgrid.methods.downscale.smooth import MARGIN
from smgrid.parallel.tasks import run_tasks

_TRIALS, _TRIAL_REGIONS = 8, 4  # the scenes that are held out in part, and over how many regions


@dataclass(frozen=True)
class Area:
    """One region's part of the cubes, with any margin. ``own`` is its fine cells within that."""

    coarse: xr.Dataset
    fine: xr.Dataset
    own: tuple[slice, slice]
    index: tuple[int, int]
    token: str


@dataclass(frozen=True)
class Job:
    nest: Nest
    coarse: xr.Dataset
    fine: xr.Dataset
    settings: Settings
    seed: int

    def area(self, y: slice, x: slice, *index: int) -> Area:
        factor, margin = self.nest.factor, MARGIN * (self.settings.method in ("smooth", "residual"))
        wide = {
            d: slice(max(s.start - margin, 0), s.stop + margin) for d, s in (("y", y), ("x", x))
        }
        cells = {d: slice(s.start * factor, s.stop * factor) for d, s in wide.items()}
        rows, columns = (
            slice((s.start - w.start) * factor, (s.stop - w.start) * factor)
            for s, w in zip((y, x), wide.values(), strict=True)
        )
        coarse, fine = self.coarse.isel(wide), self.fine.isel(cells)
        token = tokenize(coarse, fine)
        return Area(culled(coarse), culled(fine), (rows, columns), (index[0], index[1]), token)

    def task(self, function: Callable, area: Area, days: range) -> Delayed:
        """``function`` of the region, read for these days and their history."""
        reach = 2 * self.settings.history_days + 15  # a training day's history, or an ancillary's
        reach *= self.settings.method not in BASELINES
        kept = slice(max(days.start - int(reach / self.nest.step_days), 0), days.stop)
        seconds = self.fine["time"].values[days].astype("datetime64[s]").astype(np.int64)
        seeds: dict[int, tuple[int, ...]] = {
            d - kept.start: (self.seed, *area.index, abs(int(s)))
            for d, s in zip(days, seconds, strict=True)
        }
        fixed = (
            function,
            area.own,
            self.nest.ancillaries,
            self.nest.step_days,
            self.settings,
            seeds,
        )
        name = f"downscale-{tokenize(area.token, kept, *fixed)}"
        if futures_of([area.coarse, area.fine]):  # only the scheduler can give persisted chunks
            parts = area.coarse.isel(time=kept), area.fine.isel(time=kept)
            return dask.delayed(partial(_on_region, *fixed, slice(None)))(
                *parts, dask_key_name=name
            )
        # The task reads its own chunks. Shared by all runs, they would stay in memory, whole.
        given = partial(_on_region, *fixed, kept, area.coarse, area.fine)
        return dask.delayed(given, name=name)(dask_key_name=name)

    def trials(self, areas: list[Area], days: range) -> list[dict[str, np.ndarray]]:
        """From scenes that are spread over the period, or else are the last before it."""
        each = _TRIALS // min(len(areas), _TRIAL_REGIONS)
        tasks: list[Delayed] = []
        first = max(days.start - int(self.settings.history_days / self.nest.step_days), 0)
        for number in np.random.default_rng(self.seed).permutation(len(areas)):
            if len(tasks) >= _TRIALS:
                break
            area = areas[number]
            seen = area.fine["soil_moisture"][area.own].notnull().sum(["y", "x"]).values
            known = area.coarse["soil_moisture"].notnull().any(["y", "x"]).values
            usable = first + np.flatnonzero(((seen >= FEWEST_CELLS) & known)[first : days.stop])
            usable = usable[usable >= min(days.start, usable.max(initial=0))]
            parts = np.array_split(usable, each)
            chosen = [int(part[part.size // 2]) for part in parts if part.size]
            tasks += [self.task(_trial, area, range(day, day + 1)) for day in chosen]
        return run_tasks("Scoring", tasks[:_TRIALS])


def _on_region(
    function: Callable,
    own: tuple[slice, slice],
    ancillaries: tuple[str, ...],
    step_days: float,
    settings: Settings,
    seeds: dict[int, tuple[int, ...]],
    kept: slice,
    *cubes: xr.Dataset,
) -> Any:
    coarse, fine = (cube.isel(time=kept).compute(scheduler="sync") for cube in cubes)
    region = replace(Region.of(coarse, fine, ancillaries, step_days), own=own)
    del coarse, fine
    return function(region, settings, seeds)


def downscale_run(
    region: Region, settings: Settings, seeds: dict[int, tuple[int, ...]]
) -> tuple[np.ndarray, np.ndarray, tuple[Importances, ...]]:
    region = prepared(region, settings.method)
    days = (downscale_day(region, day, settings, own) for day, own in seeds.items())
    *series, importances = zip(*days, strict=True)
    moisture, flags = (region.as_map(np.stack(each, -1))[region.own] for each in series)
    return moisture, flags, importances


def _trial(region: Region, settings: Settings, seeds: dict) -> dict[str, np.ndarray]:
    ((day, own),) = seeds.items()
    return holdout.errors_on(region, day, settings, own)
