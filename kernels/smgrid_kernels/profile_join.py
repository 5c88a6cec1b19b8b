"""Join the soil model's stores with a smoothed surface series, and average them into layers.

The model is scaled to the level and the spread of the series. What the two then differ by
corrects the top store at once, and the lower stores through exponential filters.
"""

import numpy as np

from smgrid_kernels.jit import inlined, kernel
from smgrid_kernels.water_balance import (
    DRY_DOWN,
    FILLED,
    FROZEN,
    LONG_GAP,
    OBSERVED,
    RAIN_MISSING,
    RETRIEVAL_REPLACED,
    SATURATED,
)

MODEL_ALONE = DRY_DOWN  # the byte is full, and a profile has no dry-downs
# The columns of what ``compare`` gives.
MEAN, MODEL_MEAN, VARIANCE, MODEL_VARIANCE, COVARIANCE = 0, 1, 4, 5, 6
CHANGE, MODEL_CHANGE, JOINT_CHANGE = 7, 8, 9  # mean products of changes between retrievals
# The columns of ``terms``, which has a row for each store.
OFFSET, SCALE, AT_ONCE, GAIN, DAYS = range(5)

_THAWED = 2.0  # °C; from here down to 0, the series counts for less and less
_RAIN_MEMORY_DAYS = 5.0
_FEWEST = 10


@inlined
def _thaw(warmth: float) -> float:
    """Sensors take ice for dry soil, so a frozen surface says nothing of the water below."""
    return 1.0 if np.isnan(warmth) else min(max(warmth / _THAWED, 0.0), 1.0)


@kernel
def compare(
    moisture: np.ndarray, smoothed: np.ndarray, stores: np.ndarray, warmth: np.ndarray
) -> np.ndarray:
    """The moments of the series and the model, at each pixel's retrievals on thawed soil.

    A record with hardly any of those uses the frozen ones too.
    """
    moments = np.full((moisture.shape[0], JOINT_CHANGE + 1), np.nan)
    for pixel in range(moisture.shape[0]):
        if np.isnan(smoothed[pixel, 0]):
            continue
        sums = moments[pixel]
        for coldest in (_THAWED, -np.inf):
            sums[:], count, last, last_top = 0.0, 0, 0.0, 0.0
            for t in range(moisture.shape[1]):
                if np.isnan(moisture[pixel, t]) or warmth[pixel, t] < coldest:
                    continue
                seen, top = float(smoothed[pixel, t]), float(stores[0, pixel, t])
                count += 1
                sums[MEAN] += seen
                for k in range(3):
                    sums[MODEL_MEAN + k] += stores[k, pixel, t]
                sums[VARIANCE] += seen * seen
                sums[MODEL_VARIANCE] += top * top
                sums[COVARIANCE] += seen * top
                # The smoother knows the rain, so only the retrievals themselves can test it.
                if count > 1:
                    change, model_change = moisture[pixel, t] - last, top - last_top
                    sums[CHANGE] += change * change
                    sums[MODEL_CHANGE] += model_change * model_change
                    sums[JOINT_CHANGE] += change * model_change
                last, last_top = float(moisture[pixel, t]), top
            if count >= _FEWEST:
                break
        for column in range(sums.size):
            sums[column] /= count
        sums[VARIANCE] = max(sums[VARIANCE] - sums[MEAN] ** 2, 0.0)
        sums[MODEL_VARIANCE] = max(sums[MODEL_VARIANCE] - sums[MODEL_MEAN] ** 2, 0.0)
        sums[COVARIANCE] -= sums[MEAN] * sums[MODEL_MEAN]
    return moments


@kernel
def join(
    moisture: np.ndarray,
    smoothed: np.ndarray,
    rain: np.ndarray,
    warmth: np.ndarray,
    step_days: float,
    terms: np.ndarray,
    weight: np.ndarray,
    limits: np.ndarray,
    stores: np.ndarray,
    flags: np.ndarray,
) -> None:
    """Turn ``stores`` into the means to 5, 30 and 100 cm, and the smoother's flags into ours.

    A ``weight`` of 1 keeps the readings as they are, and one of 0 gives the model alone.
    """
    for pixel in range(moisture.shape[0]):
        if np.isnan(weight[pixel]):
            flags[pixel] = 0
            continue
        own, low, high = terms[pixel], limits[pixel, 0], limits[pixel, 1]
        alone, exact = weight[pixel] == 0, weight[pixel] == 1
        to_top, to_middle, to_deep = 1 - np.exp(-step_days / own[:, DAYS])
        in_top = in_middle = in_deep = unknown = correction = 0.0
        for t in range(moisture.shape[1]):
            top = own[0, OFFSET] + own[0, SCALE] * stores[0, pixel, t]
            flag = RAIN_MISSING if np.isnan(rain[pixel, t]) else 0
            unknown += ((flag > 0) - unknown) * step_days / _RAIN_MEMORY_DAYS
            if alone:
                flag |= MODEL_ALONE | FILLED
                flag |= 0 if np.isnan(moisture[pixel, t]) else RETRIEVAL_REPLACED
            else:
                flag |= flags[pixel, t] & (RAIN_MISSING | LONG_GAP)
                seen, difference = moisture[pixel, t], smoothed[pixel, t] - top
                # Where rain is unknown, the model has nothing to set against the series.
                trust = weight[pixel] + (1 - weight[pixel]) * unknown
                correction = trust * _thaw(warmth[pixel, t]) * difference
                in_top += (correction - in_top) * to_top
                in_middle += (correction - in_middle) * to_middle
                in_deep += (correction - in_deep) * to_deep
                top += difference if exact else own[0, AT_ONCE] * correction + own[0, GAIN] * in_top
                if np.isnan(seen):
                    flag |= FILLED
                elif exact:
                    top, flag = seen, flag | OBSERVED
                else:
                    flag |= FILLED | RETRIEVAL_REPLACED
            middle = own[1, OFFSET] + own[1, SCALE] * stores[1, pixel, t] + own[1, GAIN] * in_middle
            middle += own[1, AT_ONCE] * correction
            deep = own[2, OFFSET] + own[2, SCALE] * stores[2, pixel, t] + own[2, GAIN] * in_deep
            if not flag & OBSERVED:
                flag |= SATURATED if top > high else 0
                top = min(max(top, low), high)
            middle, deep = min(max(middle, low), high), min(max(deep, low), high)
            stores[0, pixel, t] = top
            stores[1, pixel, t] = (5 * top + 25 * middle) / 30
            stores[2, pixel, t] = (5 * top + 25 * middle + 70 * deep) / 100
            flags[pixel, t] = flag | (FROZEN if warmth[pixel, t] < 0 else 0)
