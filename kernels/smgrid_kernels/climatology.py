"""Each value beside its pixel's values at the same time of year: mid-rank, anomaly and class.

Days are counted in years of 365 days. A value's window is the days of the year within ``reach``
of its own, across the year's end. Its sample is the base period's values in that window.
"""

import numpy as np

from smgrid_kernels.jit import kernel

YEAR = 365
FEWEST_YEARS = 3
CLASS_LIMITS = (30.0, 20.0, 10.0, 5.0, 2.0)  # the highest percentile of D0 to D4
UNKNOWN, NO_DROUGHT = -2, -1
COMPLETE, NO_DATA, TOO_FEW_YEARS, PARTIAL, CONSTANT = range(5)

_BITS = 11  # of a value, for each of the three passes of the sort
_DIGITS = 1 << _BITS
_LANES = 32  # a loop over a multiple of this many counts is all vector instructions


@kernel
def compare_with_base(
    values: np.ndarray,
    days: np.ndarray,
    first: int,
    stop: int,
    reach: int,
    percentiles: np.ndarray,
    anomalies: np.ndarray,
    classes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Fill the three results, and give each pixel's status and the mean years in its samples.

    ``values`` are float32 on (pixel, slot), and slots ``first`` to ``stop`` are the base period.
    ``days`` count from a 1 January. A result that is not wanted has no slots.
    """
    pixels, slots = values.shape
    status, base_years = np.empty(pixels, np.uint8), np.empty(pixels, np.float32)
    day_of_year = (days % YEAR).astype(np.uint16)
    keys, spare = np.empty(slots, np.uint64), np.empty(slots, np.uint64)
    for pixel in range(pixels):
        series = values[pixel]
        years = _years(series[first:stop], days[first:stop], reach)
        sizes, means = _samples(series[first:stop], day_of_year[first:stop], years, reach)
        status[pixel], base_years[pixel] = _status(series, day_of_year, years)
        if anomalies.shape[1]:
            anomaly = anomalies[pixel]
            for slot in range(slots):
                difference = series[slot] - means[day_of_year[slot]]
                anomaly[slot] = difference if np.isfinite(difference) else np.nan
        if percentiles.shape[1]:
            percentile = percentiles[pixel]
            percentile[:] = np.nan
            if status[pixel] != NO_DATA and status[pixel] != TOO_FEW_YEARS:
                ascending = _sorted(series, keys, spare)
                _mid_ranks(ascending, day_of_year, first, stop, reach, sizes, percentile)
            if classes.shape[1]:
                _classify(percentile, classes[pixel])
    return status, base_years


@kernel
def _years(base: np.ndarray, days: np.ndarray, reach: int) -> np.ndarray:
    """For each day of the year, how many years have a value in its window.

    One winter is one year, although its window lies in two calendar years.
    """
    years = np.zeros(YEAR, np.int64)
    earliest, latest, counted = -1, -1, 0
    for slot in range(base.size):
        if days[slot] != latest and np.isfinite(base[slot]):
            latest = days[slot]
            earliest = latest if earliest < 0 else earliest
            day, end = max(counted, latest + YEAR - reach), latest + YEAR + reach
            while day <= end:
                years[np.uint32(day) % np.uint32(YEAR)] += 1
                day += 1
            counted = day
    # The two ends of a record of just two years fall in one window, and are no third year.
    if latest - earliest < (FEWEST_YEARS - 1) * YEAR + reach:
        for day in range(YEAR):
            years[day] = 0
    return years


@kernel
def _samples(
    base: np.ndarray, day_of_year: np.ndarray, years: np.ndarray, reach: int
) -> tuple[np.ndarray, np.ndarray]:
    """The size and the mean of each day's sample. Both are NaN where the years are too few."""
    counts, totals = np.zeros(YEAR), np.zeros(YEAR)
    for slot in range(base.size):
        if np.isfinite(base[slot]):
            counts[day_of_year[slot]] += 1
            totals[day_of_year[slot]] += base[slot]
    sizes, means = np.empty(YEAR), np.empty(YEAR)
    count, total = 0.0, 0.0
    for day in range(-reach - 1, reach):  # a negative index is a day before the year's end
        count, total = count + counts[day], total + totals[day]
    for day in range(YEAR):
        enters, leaves = day + reach - YEAR, day - reach - 1
        count += counts[enters] - counts[leaves]
        total += totals[enters] - totals[leaves]
        sizes[day] = count if years[day] >= FEWEST_YEARS else np.nan
        means[day] = total / sizes[day]
    return sizes, means


@kernel
def _status(series: np.ndarray, day_of_year: np.ndarray, years: np.ndarray) -> tuple[int, float]:
    known, compared, total, varies, last = 0, 0, 0, False, np.float32(0)
    for slot in range(series.size):
        if np.isfinite(series[slot]):
            varies |= (known > 0) & (series[slot] != last)
            known, last = known + 1, series[slot]
            if years[day_of_year[slot]] >= FEWEST_YEARS:
                compared, total = compared + 1, total + years[day_of_year[slot]]
    if not compared:
        return TOO_FEW_YEARS if known else NO_DATA, np.nan
    return CONSTANT if not varies else PARTIAL if compared < known else COMPLETE, total / compared


@kernel
def _sorted(series: np.ndarray, keys: np.ndarray, spare: np.ndarray) -> np.ndarray:
    """The finite values in ascending order, each as 32 bits of value above 32 bits of slot.

    It is a radix sort, which is several times as quick here as sorting by comparison.
    """
    bits, starts, count = series.view(np.uint32), np.zeros((3, _DIGITS), np.uint32), 0
    mask, sign = np.uint64(_DIGITS - 1), np.uint64(1 << 31)
    for slot in range(series.size):
        if np.isfinite(series[slot]):
            # These integers have the order of the floats, and -0 equals 0.
            size = np.uint64(bits[slot]) & (sign - np.uint64(1))
            value = sign - size if series[slot] < 0 else sign + size
            keys[count] = (value << np.uint64(32)) | np.uint64(slot)
            count += 1
            for place in range(3):
                starts[place, (value >> np.uint64(_BITS * place)) & mask] += 1
    for place in range(3):
        start, total, shift = starts[place], 0, np.uint64(32 + _BITS * place)
        for digit in range(_DIGITS):
            start[digit], total = total, total + start[digit]
        for index in range(count):
            key = keys[index]
            position = start[(key >> shift) & mask]
            spare[position], start[(key >> shift) & mask] = key, position + 1
        keys, spare = spare, keys
    return keys[:count]


@kernel
def _mid_ranks(
    ascending: np.ndarray,
    day_of_year: np.ndarray,
    first: int,
    stop: int,
    reach: int,
    sizes: np.ndarray,
    percentile: np.ndarray,
) -> None:
    """Go up through the values, and count each base value in all the windows that hold it.

    A value's mid-rank is the mean of its window's count before and after its ties are counted.
    """
    width = np.uint64((2 * reach // _LANES + 1) * _LANES)
    window = np.zeros(width, np.int32)
    window[: 2 * reach + 1] = 1
    # Day d is counted at d + reach. What runs over an end of the year is counted beyond that end.
    counts = np.zeros(YEAR + 2 * reach + _LANES, np.int32)
    beyond = np.empty(YEAR, np.uint32)
    for day in range(YEAR):
        turn = YEAR if day < reach else -YEAR if day >= YEAR - reach else 0
        beyond[day] = day + reach + turn if turn else counts.size - 1  # the last count stays 0
    centred, half = counts[reach:], np.uint64(32)
    start = 0
    while start < ascending.size:
        end, value = start, ascending[start] >> half
        while end < ascending.size and ascending[end] >> half == value:
            slot = np.uint32(ascending[end])
            today = day_of_year[slot]
            percentile[slot] = centred[today] + counts[beyond[today]]
            end += 1
        tied = end > start + 1
        for index in range(start, end):
            slot = np.uint32(ascending[index])
            if first <= slot < stop:
                offset = np.uint64(day_of_year[slot])
                for lane in range(width):
                    counts[offset + np.uint64(lane)] += window[lane]
        for index in range(start, end):
            slot = np.uint32(ascending[index])
            today, below = day_of_year[slot], np.float64(percentile[slot])
            if tied:
                rank = (below + centred[today] + counts[beyond[today]]) / 2
            else:
                rank = below + 0.5 * (first <= slot < stop)
            # A sample of n values cannot show anything rarer than its own extremes.
            size = sizes[today]
            percentile[slot] = 100 * max(min(rank, size - 0.5), 0.5) / size
        start = end


@kernel
def _classify(percentile: np.ndarray, classes: np.ndarray) -> None:
    for slot in range(percentile.size):
        level = NO_DROUGHT
        for limit in CLASS_LIMITS:
            level += percentile[slot] <= limit
        classes[slot] = UNKNOWN if np.isnan(percentile[slot]) else level
