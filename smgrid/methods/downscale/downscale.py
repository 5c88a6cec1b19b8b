"""``downscale``: check the two cubes, and make one task for each region and run of days."""

import re
from collections import defaultdict
from itertools import pairwise, product

import dask
import dask.array
import numpy as np
import xarray as xr
from sklearn.base import BaseEstimator

from smgrid.core.errors import SmgridError, option, warn
from smgrid.core.options import check_choice, check_number
from smgrid.core.variables import VARIABLES, coded
from smgrid.cube.normalise import as_given, normalised
from smgrid.cube.runs import IN_RUNS
from smgrid.cube.schema import RAIN_IN_FILL, provenance, source_of
from smgrid.grids.slots import Moment, Slots
from smgrid.ingestion.inputs import CubeLike, as_dataset
from smgrid.methods.downscale import holdout
from smgrid.methods.downscale.holdout import BASELINES
from smgrid.methods.downscale.models import (
    FEWEST_ROWS,
    Flag,
    Importances,
    Settings,
    regressor_named,
)
from smgrid.methods.downscale.regions import BRIGHTNESS, OBSERVED, RADAR, RAIN, Nest
from smgrid.methods.downscale.single_channel import LIMITS, check_inputs
from smgrid.methods.downscale.tasks import Job, downscale_run

METHODS = (
    "two-layer",
    "one-layer",
    "one-layer-radar",
    "repeat",
    "active-passive",
    "smooth",
    "residual",
)
_LONGEST_RUN, _FEWEST_TASKS = 128, 8  # steps in one task, which bound its memory
_FLAG = coded(Flag, "where each value comes from, and why; 0 where there is none")


def downscale(
    coarse: CubeLike,
    fine: CubeLike,
    method: str = "two-layer",
    *,
    regressor: str | BaseEstimator = "forest",
    training: str = "both",
    history_days: float = 30,
    keep_mean: bool = False,
    start: Moment | None = None,
    end: Moment | None = None,
    every_slot: bool = False,
    region_cells: int = 192,
    max_rows: int = 20_000,
    seed: int = 0,
    importances: bool = False,
    score: bool = True,
) -> xr.Dataset:
    """Fill the gaps of a fine product from a coarse one, after Mao et al. (2019).

    Lazy if either input is, and eager if not, with the same numbers. A few scenes are scored at
    once. See docs/downscaling.md.

    Parameters
    ----------
    coarse
        A Dataset or a path, with ``soil_moisture`` (m3 m-3) on y and x, or lat and lon, and time.
        ``two-layer`` also needs ``brightness_temperature`` (K), and ``active-passive`` needs all
        the inputs of ``single_channel``. ``precipitation`` (mm) is used if present.
    fine
        A Dataset or a path, with ``soil_moisture`` that has gaps, on a grid that nests in the
        coarse one. ``two-layer`` needs its ``brightness_temperature``. The methods that use radar
        need ``backscatter_vv`` and ``backscatter_vh`` (linear). Any other maps are ancillaries.
    method
        ``residual`` measures best: it learns what the scenes have beyond ``smooth``, a surface that
        keeps each coarse mean. The paper's are ``two-layer``; ``one-layer``, or ``one-layer-radar``
        with radar history; ``repeat``, the coarse value; and ``active-passive``, from that day's
        radar.
    regressor
        ``forest``, ``linear``, ``xgboost``, or any scikit-learn regressor.
    training
        ``spatial`` (the cells observed that day), ``temporal`` (the missing cells, on the last
        day that they were observed), or ``both``.
    history_days
        How many days to look back for radar, and for a cell's last observation.
    keep_mean
        Shift the unobserved values so that each coarse cell keeps its mean.
    start, end
        The period to give, as ISO dates. Earlier days still serve as history.
    every_slot
        Use all the slots of a day, and not only the morning's.
    region_cells
        A model is trained for each day and each square of up to so many fine cells a side.
    max_rows
        The most rows that one model is trained on.
    seed
        Decides which rows those are, and seeds the regressor.
    importances
        Also give each feature's mean ``importance``, if the regressor has them. The result is
        then in memory.
    score
        Hide blocks of up to eight scenes, and score the method there beside ``repeat`` and
        ``smooth``. The scores are under ``holdout`` in the attribute ``smgrid_downscale``.

    Returns
    -------
    xarray.Dataset
        ``soil_moisture`` (m3 m-3) on the fine grid, with observed values unchanged; and ``flag``,
        which says where each value comes from.

    Raises
    ------
    SmgridError
        For a bad option, grids that do not nest or share no slot, or a variable that is missing.

    Warns
    -----
    UserWarning
        If ``repeat`` or ``smooth`` scored better than the method.

    Examples
    --------
    >>> fine = smgrid.sample()[["soil_moisture"]].isel(time=slice(300, 304))
    >>> coarse = fine.coarsen(y=2, x=2).mean()
    >>> gappy = fine.where(fine["x"] > fine["x"][4])  # hide the western half
    >>> product = smgrid.downscale(coarse, gappy, "repeat", every_slot=True)
    >>> bool(product["soil_moisture"].count() > gappy["soil_moisture"].count())
    True
    """
    check_choice("method", method, METHODS)
    check_choice("training", training, ("spatial", "temporal", "both"))
    check_number("history_days", history_days, least=1, most=3660)
    check_number("region_cells", region_cells, whole=True, least=8)
    check_number("max_rows", max_rows, whole=True, least=FEWEST_ROWS)
    check_number("seed", seed, whole=True, least=0)
    settings = Settings(
        method, regressor_named(regressor), training, history_days, bool(keep_mean), max_rows
    )
    given = as_dataset(fine)
    coarse, fine = _on_y_and_x(as_dataset(coarse)), _on_y_and_x(given)
    nest = Nest.of(coarse, fine, every_slot)
    coarse_names, fine_names = _needed(nest, settings, source_of(coarse), source_of(fine))
    days = _days(nest, coarse, start, end)
    job = Job(nest, nest.coarse[coarse_names], nest.fine[fine_names], settings, seed)
    rows, columns = (_spans(nest.coarse.sizes[axis], region_cells // nest.factor) for axis in "yx")
    areas = {
        (i, j): job.area(y, x, i, j)
        for (i, y), (j, x) in product(enumerate(rows), enumerate(columns))
    }
    length = int(np.clip(len(days) * len(areas) // _FEWEST_TASKS, 1, _LONGEST_RUN))
    runs = [days[first : first + length] for first in range(0, len(days), length)]
    blocks, shares = np.empty((2, len(rows), len(columns), len(runs)), object), []
    for ((i, j), area), (k, run) in product(areas.items(), enumerate(runs)):
        task = job.task(downscale_run, area, run)
        shape = (*(each.stop - each.start for each in area.own), len(run))
        for part, dtype in enumerate((np.float32, np.uint8)):
            blocks[part, i, j, k] = dask.array.from_delayed(task[part], shape, dtype)
        shares.append(task[2])

    record: dict = {
        "coarse": source_of(coarse),
        "fine": source_of(fine),
        "method": method,
        "regressor": regressor if isinstance(regressor, str) else repr(regressor),
        "training": training,
        "ancillaries": [*nest.ancillaries, *(n for n in coarse_names if n in RAIN)],
        "history_days": float(history_days),
        "keep_mean": bool(keep_mean),
        "region_cells": int(region_cells),
        "max_rows": int(max_rows),
        "seed": int(seed),
    }
    if score:
        record["holdout"] = holdout.record_of(job.trials([*areas.values()], days))
    result = _named_as(given, _labelled(blocks, nest, days, coarse, record))
    if importances:
        result, shares = dask.compute(result, shares)
        result = result.assign(
            importance=_mean_importance([each for run in shares for each in run])
        )
    elif not any(array.chunks for array in (*job.coarse.values(), *job.fine.values())):
        result = result.compute()
    result.encoding[IN_RUNS] = True
    if score and (warning := holdout.loss_warning(method, record["holdout"])):
        warn(warning)
    return result


def _is_geographic(cube: xr.Dataset) -> bool:
    return {"lat", "lon"} <= set(cube.indexes) & set(cube.dims)


def _on_y_and_x(given: xr.Dataset) -> xr.Dataset:
    """The cube, normalised. The axes of a latitude and longitude grid become y and x."""
    cube = normalised(given)
    if _is_geographic(cube):
        cube = cube.assign_coords(y=cube["lat"], x=cube["lon"]).swap_dims(lat="y", lon="x")
        cube.encoding = given.encoding
    return cube


def _named_as(given: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """The result with the user's names for its coordinates. Its dimensions keep their order."""
    if _is_geographic(normalised(given)):
        result = result.swap_dims(y="lat", x="lon").drop_vars(["y", "x"])
    return as_given(result, given.coords.to_dataset())


def _needed(nest: Nest, settings: Settings, coarse: str, fine: str) -> tuple[list[str], list[str]]:
    """The variables that the method needs from the coarse cube, and from the fine cube."""
    large, small = ["soil_moisture"], ["soil_moisture"]
    if settings.method == "active-passive":
        check_inputs(nest.coarse, "The active-passive method")
        large, small = [*large, *LIMITS], [*small, *RADAR]
    elif settings.method == "two-layer":
        large, small = [*large, BRIGHTNESS], list(OBSERVED)
    elif settings.uses_history:
        small += RADAR
    elif settings.method == "residual":
        large += [BRIGHTNESS] * (BRIGHTNESS in nest.coarse)
        small = [name for name in OBSERVED if name in nest.fine]
    elif settings.method in BASELINES:
        return large, small
    for cube, names, source in ((nest.coarse, large, coarse), (nest.fine, small, fine)):
        if missing := [name for name in names if name not in cube]:
            raise SmgridError(
                f"{source} has no {' or '.join(missing)}, which {settings.method} needs. Ingest it "
                f"with {option('retrieval_inputs', True)}, or choose the method residual."
            )
    rain = [name for name in RAIN if name in nest.coarse and name not in nest.ancillaries]
    return large + rain, small + list(nest.ancillaries)


def _days(nest: Nest, coarse: xr.Dataset, start: Moment | None, end: Moment | None) -> range:
    times, period = nest.fine["time"].values, Slots(1, 0).between(start, end)
    seconds = times.astype("datetime64[s]").astype(np.int64)
    inside = (
        (seconds >= period.start) & (seconds < period.stop) & (times >= coarse["time"].values[0])
    )
    if not (found := np.flatnonzero(inside)).size:
        first, last = np.datetime_as_string(coarse["time"].values[[0, -1]], "D")
        raise SmgridError(
            f"{source_of(coarse)} runs from {first} to {last}, so it has no day from "
            f"{start or 'its start'} to {end or 'its end'}."
        )
    return range(found[0], found[-1] + 1)


def _spans(size: int, most: int) -> list[slice]:
    """Cut an axis into parts of about equal length, so that no region is very narrow."""
    edges = np.linspace(0, size, -(-size // max(most, 1)) + 1).round().astype(int).tolist()
    return [slice(*pair) for pair in pairwise(edges)]


def _labelled(
    blocks: np.ndarray, nest: Nest, days: range, coarse: xr.Dataset, record: dict
) -> xr.Dataset:
    template = nest.fine["soil_moisture"].isel(time=slice(days.start, days.stop))
    located = {key: template.attrs[key] for key in ("grid_mapping",) if key in template.attrs}
    marks = dict(located)
    if earlier := coarse["soil_moisture"].attrs.get(RAIN_IN_FILL):
        marks[RAIN_IN_FILL] = earlier
    elif set(RAIN) & set(record["ancillaries"]) and re.search("layer|residual", record["method"]):
        marks[RAIN_IN_FILL] = f"{record['method']} downscaling"
    moisture, flag = (dask.array.block(each.tolist()) for each in blocks)
    variables = {
        "soil_moisture": (("y", "x", "time"), moisture, VARIABLES["soil_moisture"] | marks),
        "flag": (("y", "x", "time"), flag, _FLAG | located),
    }
    coords = dict(template.coords) | {
        name: nest.fine[name] for name in located.values() if name in nest.fine
    }
    comment = {
        key: cube.attrs[key]
        for cube in (coarse, nest.fine)
        for key in cube.attrs.keys() & {"comment"}
    }
    return xr.Dataset(variables, coords, comment | provenance(downscale=record))


def _mean_importance(shares: list[Importances]) -> xr.DataArray:
    totals: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    trained = sum(map(bool, shares))
    for each in shares:
        for (learns, name), share in each.items():
            totals[learns][name] += share / trained
    names = sorted({name for own in totals.values() for name in own})
    table = [[own.get(name, np.nan) for name in names] for own in totals.values()]
    coords = {"learns": np.array(list(totals), str), "feature": np.array(names, str)}
    return xr.DataArray(np.reshape(table, (len(totals), len(names))), coords, list(coords))
