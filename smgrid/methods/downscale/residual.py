"""``residual``: learn what the fine values have beyond the smooth surface.

A linear model comes first, and the regressor learns what it leaves. Each is tested on blocks of
cells that it was not trained on, and counts only as far as it did well there. Features are
details, which are zero on average nearby, so two regions' models leave no step between them.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from smgrid.methods.downscale import smooth
from smgrid.methods.downscale.regions import BRIGHTNESS, RADAR, RAIN, Features, Region, window

SMOOTH, _DIFFERENCE, _OFFSET = "smooth", "difference", "offset"
CLASSES = "land_cover"  # the one feature that holds classes, not amounts
_BLOCK_CELLS, _FOLDS = 5, 4  # the side of a block in coarse cells, and the linear model's folds
_RIDGE = 1e-3
_RECENT_DAYS = 3.0

# Takes the training features, their target and the wanted features.
Regression = Callable[[Features, np.ndarray, Features], np.ndarray]


def with_surface(region: Region) -> Region:
    moisture = _by_day(smooth.moisture_surface, region.coarse_maps("soil_moisture"), region)
    return replace(region, fine=region.fine | {SMOOTH: moisture})


def with_details(region: Region) -> Region:
    """With the surface, and each input as its detail. The differences' means are the offset."""
    region = with_surface(region)
    fine = dict(region.fine)
    difference = fine["soil_moisture"] - fine[SMOOTH]
    amounts = {_DIFFERENCE: difference}
    for name in (BRIGHTNESS, *RADAR, *region.ancillaries):
        if name == CLASSES and fine[name].ndim == 1:
            kinds = np.unique(fine[name][~np.isnan(fine[name])])
            amounts |= {f"{name} {kind:g}": np.float32(fine[name] == kind) for kind in kinds}
        elif name in fine and name not in ("lat", "lon", CLASSES):
            amounts[name] = fine[name]
    for name, values in amounts.items():
        fine[f"{name} detail"] = _by_day(smooth.detail_of, region.as_map(values), region)
    fine[_OFFSET] = difference - fine[f"{_DIFFERENCE} detail"]
    for name in {BRIGHTNESS, *RAIN} & region.coarse.keys():
        level = region.coarse[name].repeat(region.factor**2, axis=0)
        fine[f"coarse {name} slope"] = (
            _by_day(smooth.surface, region.coarse_maps(name), region) - level
        )
    return replace(region, fine=fine)


def _by_day(function: Callable, maps: np.ndarray, region: Region) -> np.ndarray:
    """``function`` of each map that has a value, as (cell, time) or (cell,)."""
    if maps.ndim == 2:
        return region.as_cells(function(maps, region.factor))
    result = np.full((region.size, maps.shape[2]), np.nan, np.float32)
    for day in np.flatnonzero(~np.isnan(np.fmax.reduce(maps, axis=(0, 1)))):
        result[:, day] = region.as_cells(function(maps[..., day].copy(), region.factor))
    return result


def training_rows(
    region: Region, day: int, steps: int, training: str, most: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Observed cells and their days. The day itself gets up to half of the rows first."""
    first = day if training == "spatial" else max(day - steps, 0)
    stop = day if training == "temporal" else day + 1
    cells, days = np.nonzero(~np.isnan(region.fine[_OFFSET][:, first:stop]))
    order = random.permutation(cells.size)
    today = days[order] + first == day
    chosen = order[np.argsort(~(today & (today.cumsum() <= most // 2)), kind="stable")[:most]]
    return cells[chosen], days[chosen] + first


def predicted(
    region: Region,
    rows: tuple[np.ndarray, np.ndarray],
    gap: np.ndarray,
    day: int,
    steps: int,
    regression: Regression,
) -> np.ndarray:
    """The difference from the surface, in the ``gap`` cells. ``rows`` are the training rows."""
    cells, days = np.r_[rows[0], gap], np.r_[rows[1], np.full(gap.size, day)]
    count, surface = rows[0].size, region.fine[SMOOTH][cells, days]
    target = (region.fine["soil_moisture"][rows] - surface[:count]).astype(float)
    details = _details(region, cells, days, steps)
    # Soils differ more, or less, from their neighbours as they get wetter.
    wetness = (surface - surface[:count].mean()) / (surface[:count].std() or 1)
    table = np.column_stack(
        [*details.values(), *(v * wetness.clip(-2, 2) for v in details.values())]
    )
    blocks, diagonal = region.blocks_of(rows[0], _BLOCK_CELLS)

    unseen, found = _linear(table[:count], target, diagonal % _FOLDS, table[count:])
    share = _earned(unseen, target, blocks)
    left, found = target - share * unseen, share * found

    features = details | {"smooth soil moisture": surface}
    unseen, more = np.zeros(count), np.zeros(gap.size)
    for half in (diagonal % 2 == 0, diagonal % 2 == 1):
        if min(half.sum(), (~half).sum()) < count // 5:
            return found
        known = {name: values[:count][half] for name, values in features.items()}
        wanted = {name: np.r_[v[:count][~half], v[count:]] for name, v in features.items()}
        values = regression(known, left[half], wanted)
        unseen[~half], more = values[: -gap.size], more + values[-gap.size :] / 2
    parents = cells // region.factor**2
    unseen = _within(unseen, parents[:count] * (day + 1) + days[:count])
    return found + _earned(unseen, left, blocks) * _within(more, parents[count:])


def _details(region: Region, cells: np.ndarray, days: np.ndarray, steps: int) -> Features:
    """The features. Those of the scenes come from earlier days alone. What is unknown is zero."""
    fine, features = region.fine, {}
    level = region.of_parent("soil_moisture", cells, days)
    features["coarse soil moisture slope"] = fine[SMOOTH][cells, days] - level
    features |= {name: fine[name][cells, days] for name in sorted(fine) if name.endswith(" slope")}
    scenes = [_OFFSET, *(f"{name} detail" for name in (_DIFFERENCE, BRIGHTNESS, *RADAR))]
    for name in (name for name in scenes if name in fine):
        past = window(fine[name], cells, days - 1, steps)
        known, past = ~np.isnan(past), np.nan_to_num(past, copy=False)
        # One value more than there are, so that a mean of few counts for less.
        features[f"past {name}"] = past.sum(axis=1) / (known.sum(axis=1) + 1)
        if name in scenes[:2]:
            fading = np.exp(-np.arange(steps, dtype=np.float32) * region.step_days / _RECENT_DAYS)
            features[f"recent {name}"] = (past * fading).sum(axis=1) / (
                (known * fading).sum(axis=1) + 1
            )
    others = tuple(name for name in fine if name.endswith(" detail") and name not in scenes)
    features |= region.latest(others, cells, days)
    return {name: np.nan_to_num(values) for name, values in features.items()}


def _linear(
    known: np.ndarray, target: np.ndarray, folds: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Ridge regression: each fold's predictions from the others, and their mean for ``wanted``."""
    known = known.astype(float)
    scale = np.sqrt((known**2).mean(axis=0))
    # A feature that the training rows hardly have would be extrapolated without bound.
    scale = np.maximum(scale, np.sqrt((wanted.astype(float) ** 2).mean(axis=0)))
    scale[scale == 0] = 1
    known /= scale
    # einsum, as the sums of BLAS depend on its number of threads.
    both = np.column_stack([known, target])
    sums = [np.einsum("ij,ik->jk", both[folds == f], both[folds == f]) for f in range(_FOLDS)]
    unseen, mean = np.zeros(target.size), np.zeros(scale.size)
    for fold in range(_FOLDS):
        rest = np.sum([each for other, each in enumerate(sums) if other != fold], axis=0)
        ridge = (_RIDGE * target.size + scale.size) * np.eye(scale.size)
        slopes = np.linalg.solve(rest[:-1, :-1] + ridge, rest[:-1, -1])
        unseen[folds == fold] = (known[folds == fold] * slopes).sum(axis=1)
        mean += slopes / _FOLDS
    return unseen, (wanted * (mean / scale)).sum(axis=1)


def _earned(unseen: np.ndarray, target: np.ndarray, blocks: np.ndarray) -> float:
    """The share of a prediction to use: its best slope on unseen blocks, less what chance gives."""
    products, squares = np.bincount(blocks, unseen * target), np.bincount(blocks, unseen**2)
    if products.sum() <= 0 or np.count_nonzero(squares) < 3:
        return 0.0
    slope = products.sum() / squares.sum()
    variance = ((products - slope * squares) ** 2).sum() / squares.sum() ** 2
    return float(np.clip(slope - 4 * variance / slope, 0, 1))


def _within(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Less the mean of each group."""
    index = np.unique(groups, return_inverse=True)[1]
    return values - (np.bincount(index, values) / np.bincount(index))[index]
