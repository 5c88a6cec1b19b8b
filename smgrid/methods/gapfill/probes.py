"""The smoother on probes: which series are probes, and how their model is fitted and run.

A probe's next reading is nearly its last one, so one-step forecasts say little of a gap of days.
The fit therefore cuts gaps into the record, and minimises the error in them.
"""

from typing import NamedTuple

import numpy as np

from smgrid.methods.gapfill.inputs import FREEZING, whole_steps
from smgrid_kernels import probe as model

# Name: the prior's centre, its standard deviation, and whether that is of the logarithm. Soil
# moisture is in shares of the record's range, rain in mm and time in days.
PRIORS = {
    "depth": (25, 1.0, True),
    "top": (1.05, 0.2, False),
    "bottom": (-0.1, 0.2, False),
    "threshold": (4, 1.3, True),
    "threshold_fall": (1.5, 1.5, False),
    "cover_drying": (0.5, 1.0, True),
    "lag": (0.06, 1.3, True),
    "noise_lag": (0.12, 1.3, True),
    "exchange": (0.5, 1.2, True),
    "recharge": (1.0, 1.0, True),
    "drainage": (0.1, 1.3, True),
    "drying": (0.03, 1.0, True),
    "season_cos": (0, 0.8, False),
    "season_sin": (0, 0.5, False),
    "day_cos": (0, 0.03, False),
    "day_sin": (0, 0.03, False),
    "warmth_bias": (0, 0.003, False),
    "wetting_noise": (0.15, 1.0, True),
    "rain_noise": (0.015, 1.2, True),
    "drying_noise": (0.3, 1.0, True),
    "slow_noise": (0.01, 1.0, True),
    "frost_noise": (0.05, 1.0, True),
    "reading_noise": (0.005, 1.5, True),
}
_GAP_DAYS = (0.125, 1, 3, 10)
PARAMETERS = (
    *PRIORS,
    "low",
    "range",
    *(f"{name}_{24 * days:g}h" for name in ("trust", "scale") for days in _GAP_DAYS),
)
_CENTRES, _SPREADS, _LOGARITHMIC = map(np.array, zip(*PRIORS.values(), strict=True))

FEWEST_READINGS = 30
_HALF_WIDTH = 1.645  # of the 90% interval, in standard deviations
_MOST_STEPS = 3 * 8766  # that are fitted on
_EVIDENCE = 0.3  # how many independent errors a day of the record is worth
_LEAST_EVIDENCE = 30
_PART_DAYS = 15
_CAUTION = 0.05  # a model must differ from a line by this share of its error to be half trusted
_NUDGE, _LONGEST_STEP, _ENOUGH, _MOST_PASSES = 0.01, 1.2, 0.1, 20


def are_probes(moisture: np.ndarray, step_days: float) -> np.ndarray:
    """Which rows of (pixel, time) are sampled too often, or too smoothly, for a satellite."""
    summary = np.empty((len(moisture), 3))
    model.spacing(moisture, whole_steps(1 / 3, step_days), whole_steps(1, step_days), summary)
    often, daily, growth = summary.T
    # The growth is 1 for pure noise, and 2 for a random walk.
    with_gaps = (step_days >= 1) & (daily >= 0.6) & (growth >= 1.7)
    return (often >= 0.8) | ((daily >= 0.9) & (growth >= 1.4)) | with_gaps


def tape_of(
    rain: np.ndarray, temperature: np.ndarray, calendar: np.ndarray, step_days: float
) -> np.ndarray:
    """What drives one probe. ``calendar`` is the cosine and sine of the year, then of the day."""
    celsius = np.broadcast_to(temperature - FREEZING, rain.shape).astype(float)
    water = np.fmax(rain, 0).astype(float)
    model.melt(water, celsius, step_days)
    known = np.flatnonzero(~np.isnan(celsius))
    # A jump at a missing temperature would pass into the fill.
    warmth = (
        np.interp(np.arange(rain.size), known, celsius[known] - 10) if known.size else 0 * water
    )
    frost = np.clip(np.nan_to_num((1 - celsius) / 4), 0, 1)
    return np.column_stack([water, ~np.isnan(rain), calendar, warmth, frost])


class _Trial(NamedTuple):
    """A record with gaps cut into it."""

    gap_days: float
    given: np.ndarray
    hidden: np.ndarray  # the steps that are scored
    line: np.ndarray  # linear interpolation at those steps
    squares: float  # the sum of its squared errors


def _line(series: np.ndarray, steps: np.ndarray) -> np.ndarray:
    seen = np.flatnonzero(~np.isnan(series))
    return np.interp(steps, seen, series[seen])


def _trials(series: np.ndarray, step_days: float) -> list[_Trial]:
    seen, trials = np.flatnonzero(~np.isnan(series)), []
    usual = int(np.median(np.diff(seen))) if seen.size > 1 else 1
    for gap in sorted({max(round(days / step_days), usual) for days in _GAP_DAYS}):
        period = gap + max(gap // 4, 2 * usual)
        shifts = 1 if period * step_days < 1 else 2 if step_days < 0.2 else 3
        for shift in range(shifts):
            cut = (seen - seen[0] + shift * period // shifts) % period >= period - gap
            cut[[0, -1]] = False
            given, hidden = series.copy(), seen[cut]
            given[hidden] = np.nan
            if hidden.size:
                hidden = hidden[:: 1 + gap // 36]  # neighbours in a long gap say the same
                line = _line(given, hidden)
                squares = np.sum((line - series[hidden]) ** 2 + 1e-8)
                trials.append(_Trial(gap * step_days, given, hidden, line, squares))
    return trials


def _values(x: np.ndarray) -> np.ndarray:
    """Parameters, from their distances to the priors' centres in standard deviations."""
    return np.where(_LOGARITHMIC, _CENTRES * np.exp(_SPREADS * x), _CENTRES + _SPREADS * x)


def _search(
    series: np.ndarray, tape: np.ndarray, step_days: float, trials: list[_Trial]
) -> tuple[np.ndarray, list[np.ndarray], list[float]]:
    """Levenberg-Marquardt on the logarithm of each trial's squared error, under the priors.

    Returns the best parameters, and there each trial's slopes and weight. The slopes have a row
    for each scored step: the derivatives of its error, and last the error itself.
    """
    forward = np.empty((series.size, 8 * model.LANES), np.float32)
    smoothed = np.empty((series.size, model.LANES))
    nudges, identity = _NUDGE * np.eye(model.LANES, model.COUNT), np.eye(model.COUNT)
    days = step_days * np.count_nonzero(~np.isnan(series))
    evidence = max(_EVIDENCE * days, _LEAST_EVIDENCE) / len(trials)
    x = best = gradient = np.zeros(model.COUNT)
    lowest, damping, information = np.inf, 3.0, identity
    found: tuple[list[np.ndarray], list[float]] = [], []
    for _ in range(_MOST_PASSES):
        cost, products = float(x @ x) / 2, np.zeros((model.LANES, model.LANES))
        lanes, all_slopes, weights = _values(x + nudges), [], []
        for trial in trials:
            model.smooth_lanes(trial.given, tape, step_days, lanes, forward, smoothed)
            slopes = smoothed[trial.hidden]
            slopes[:, :-1] = (slopes[:, :-1] - slopes[:, -1:]) / _NUDGE
            slopes[:, -1] -= series[trial.hidden]
            product = model.gram(slopes)
            squares = product[-1, -1] + 0.01 * trial.squares  # a perfect fit has no logarithm
            cost += evidence * np.log(squares) / 2
            products += evidence / squares * product
            all_slopes.append(slopes)
            weights.append(evidence / squares)
        if cost < lowest and np.isfinite(products).all():
            gain, lowest, best, damping = lowest - cost, cost, x, damping / 2
            gradient, information = x + products[-1, :-1], identity + products[:-1, :-1]
            found = all_slopes, weights
            if gain < _ENOUGH:
                break
        elif cost - lowest < _ENOUGH or lowest == np.inf:
            break
        else:
            damping = 4 * damping + 3
        step = np.linalg.solve(information + damping * identity, -gradient)
        x = best + step * _LONGEST_STEP / max(_LONGEST_STEP, np.abs(step).max())
    return _values(best), *found


def _unseen_errors(
    trials: list[_Trial], slopes: list[np.ndarray], weights: list[float], part_steps: int
) -> list[np.ndarray]:
    """Each trial's errors, as if the fit had not seen their part of the record.

    One Newton step from the best parameters stands in for a new fit without that part.
    """
    parts = [trial.hidden // part_steps for trial in trials]
    products = np.zeros((max(part[-1] for part in parts) + 1, model.LANES, model.LANES))
    for part, rows, weight in zip(parts, slopes, weights, strict=True):
        for number in np.unique(part):
            products[number] += weight * model.gram(rows[part == number])
    others = np.eye(model.COUNT) + (products.sum(axis=0) - products)[:, :-1, :-1]
    steps = np.linalg.solve(others, products[:, :-1, -1:])[..., 0]
    return [
        rows[:, -1] + np.sum(rows[:, :-1] * steps[part], axis=1)
        for part, rows in zip(parts, slopes, strict=True)
    ]


def _smooth(series: np.ndarray, tape: np.ndarray, days: float, values: np.ndarray) -> np.ndarray:
    results = np.empty((3, series.size))
    model.smooth_one(series, tape, days, values[None], results)
    return results


def _fullest(series: np.ndarray, tape: np.ndarray, length: int) -> slice:
    """The span, of at most ``length`` steps, that has the most readings with known rain."""
    seen, length = ~np.isnan(series), min(length, series.size)
    total = np.r_[0, np.cumsum(seen * (0.01 + tape[:, model.KNOWN]))]
    start = int(np.argmax(total[length:] - total[:-length]))
    steps = start + np.flatnonzero(seen[start : start + length])
    return slice(start, steps[-1] + 1)


def _coarser(series: np.ndarray, tape: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The last reading of each run of ``steps``, with the rain of the whole run."""
    starts = np.arange(0, series.size, steps)
    last = np.maximum.reduceat(np.where(np.isnan(series), -1, np.arange(series.size)), starts)
    coarse = tape[np.minimum(starts + steps, series.size) - 1]
    coarse[:, model.RAIN] = np.add.reduceat(tape[:, model.RAIN], starts)
    return np.where(last >= 0, series[last], np.nan), coarse


def fit(series: np.ndarray, tape: np.ndarray, step_days: float) -> np.ndarray:
    """The ``PARAMETERS`` of one probe; NaN if there is no finite fit."""
    low, high = np.nanquantile(series.astype(float), [0.01, 0.999])
    span = max(high - low, 0.01)
    series = (series.astype(float) - low) / span
    # Steps under an hour cost time and say no more of a gap. A short record needs them all.
    steps = min(whole_steps(1 / 24, step_days), int((~np.isnan(series)).sum()) // 500)
    if steps > 1:
        (series, tape), step_days = _coarser(series, tape, steps), step_days * steps
    part = _fullest(series, tape, _MOST_STEPS)
    series, tape = series[part], tape[part]
    if not (trials := _trials(series, step_days)):
        return np.full(len(PARAMETERS), np.nan)
    values, slopes, weights = _search(series, tape, step_days, trials)
    if not slopes:
        return np.full(len(PARAMETERS), np.nan)

    errors = _unseen_errors(trials, slopes, weights, max(whole_steps(_PART_DAYS, step_days), 1))
    lengths = sorted({trial.gap_days for trial in trials})
    calibrated = [
        _calibrate(
            [pair for pair in zip(trials, errors, strict=True) if pair[0].gap_days == length],
            *(series, tape, step_days, values),
        )
        for length in lengths
    ]
    trust, scale = (np.interp(_GAP_DAYS, lengths, each) for each in np.transpose(calibrated))
    return np.r_[values, low, span, trust, scale]


def _calibrate(
    scored: list[tuple[_Trial, np.ndarray]],
    series: np.ndarray,
    tape: np.ndarray,
    step_days: float,
    values: np.ndarray,
) -> tuple[float, float]:
    """For one length of gap: the model's weight against a line, and the deviation's scale."""
    of_model = np.concatenate([errors for _, errors in scored])
    of_line = np.concatenate([trial.line - series[trial.hidden] for trial, _ in scored])
    variance = np.concatenate(
        [_smooth(trial.given, tape, step_days, values)[1, trial.hidden] for trial, _ in scored]
    )
    apart = of_line - of_model
    hidden = np.concatenate([trial.hidden for trial, _ in scored])
    days = (hidden * step_days).astype(int)
    along, across, squares = (
        np.bincount(days, each) for each in (apart * of_line, apart**2, of_line**2 + 1e-8)
    )
    # Skill that rests on a single storm may be luck, so the model's best spell is left out. A storm
    # shows in every gap that holds it, so as far as a gap's length on either side.
    spell = int(2 * scored[0][0].gap_days) + 2
    last = np.argmax(np.convolve(2 * along - across, np.ones(spell)))
    rest = (np.arange(along.size) > last) | (np.arange(along.size) <= last - spell)
    trust = np.clip(along[rest].sum() / ((across + _CAUTION * squares)[rest].sum() + 1e-12), 0, 1)
    misses = np.abs(of_line - trust * apart) / np.sqrt(variance + values[model.READING_NOISE] ** 2)
    return trust, max(np.quantile(misses, 0.9) / _HALF_WIDTH, 0.01)


def run(
    series: np.ndarray, tape: np.ndarray, step_days: float, parameters: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The smoothed values, the deviation of a reading about them, and the leave-one-out RMSE."""
    values, (low, span), by_gap = np.split(parameters, [model.COUNT, model.COUNT + 2])
    series = (series.astype(float) - low) / span
    mean, variance, errors = _smooth(series, tape, step_days, values)
    steps, seen = np.arange(series.size), np.flatnonzero(~np.isnan(series))
    gaps = np.diff(np.r_[-1, seen, series.size])[np.searchsorted(seen, steps, "right")] - 1
    gap_days = np.where(np.isnan(series), gaps * step_days, 0)
    trust, scale = (np.interp(gap_days, _GAP_DAYS, each) for each in by_gap.reshape(2, -1))
    # Trust was earned with the rain known, so a gap has it only as far as its own rain is known.
    gap = np.searchsorted(seen, steps)
    trust *= (np.bincount(gap, tape[:, 1]) / np.bincount(gap))[gap]
    mean = trust * mean + (1 - trust) * _line(series, steps)
    deviation = scale * np.sqrt(variance + values[model.READING_NOISE] ** 2)
    return low + span * mean, span * deviation, span * np.sqrt(np.nanmean(errors**2))
