"""The models that downscale one region on one day.

``smooth`` and ``residual`` have files of their own. ``one-layer`` and ``two-layer`` train a
regressor. ``active-passive`` splits the coarse brightness temperature (TB) by the radar's
backscatter, as in Eq. 1 of Mao et al. (2019):

TB(fine) = TB(coarse) + beta ((vv(fine) - vv(coarse)) + gamma (vh(coarse) - vh(fine)))
"""

from dataclasses import dataclass
from enum import IntFlag
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

from smgrid.core.errors import SmgridError
from smgrid.core.extras import require
from smgrid.core.options import check_choice
from smgrid.methods.downscale import residual
from smgrid.methods.downscale.regions import BRIGHTNESS, RADAR, Features, Region
from smgrid.methods.downscale.single_channel import LIMITS, retrieved

FEWEST_ROWS = 50  # to train a model on
_FEWEST_PAIRS = 3  # to fit a slope to

Importances = dict[tuple[str, str], float]  # by the target variable and the feature


class Flag(IntFlag):
    OBSERVED = 1
    MODELLED = 2
    COARSE_VALUE = 4
    NO_TRAINING = 8
    NO_RADAR = 16
    NO_RETRIEVAL = 32
    ANCILLARY_MISSING = 64
    MEAN_NOT_KEPT = 128


@dataclass(frozen=True)
class Settings:
    method: str
    regressor: BaseEstimator
    training: str
    history_days: float
    keep_mean: bool
    max_rows: int

    @property
    def uses_history(self) -> bool:
        return self.method in ("two-layer", "one-layer-radar")


def prepared(region: Region, method: str) -> Region:
    """With what the method works out once for all days."""
    if method == "residual":
        return residual.with_details(region)
    return residual.with_surface(region) if method == "smooth" else region


def downscale_day(
    region: Region, day: int, settings: Settings, seeds: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray, Importances]:
    """Each cell's soil moisture and flags, and the features' importances."""
    moisture = region.fine["soil_moisture"][:, day].copy()
    coarse = region.of_parent("soil_moisture", np.arange(moisture.size), day)
    flags = np.where(np.isnan(moisture), 0, Flag.OBSERVED).astype(np.uint8)
    gap = np.flatnonzero(np.isnan(moisture) & ~np.isnan(coarse) & region.is_own())
    values, reasons = np.full(gap.size, np.nan), np.zeros(gap.size, np.uint8)
    importances: Importances = {}
    if gap.size and settings.method == "active-passive":
        values, reasons = _active_passive(region, day, gap, settings)
    elif gap.size and settings.method in ("smooth", "residual"):
        values, reasons, importances = _from_surface(region, day, gap, settings, seeds)
    elif gap.size and settings.method != "repeat":
        values, reasons, importances = _by_regression(region, day, gap, settings, seeds)
    modelled = ~np.isnan(values)
    moisture[gap] = np.where(modelled, values.clip(0, 1), coarse[gap])
    flags[gap] = reasons | np.where(modelled, Flag.MODELLED, Flag.COARSE_VALUE)
    if settings.keep_mean:
        _keep_mean(*(each.reshape(-1, region.factor**2) for each in (moisture, flags, coarse)))
    return moisture, flags, importances


def _from_surface(
    region: Region, day: int, gap: np.ndarray, settings: Settings, seeds: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray, Importances]:
    values, reasons = region.fine[residual.SMOOTH][gap, day], np.zeros(gap.size, np.uint8)
    importances: Importances = {}
    if settings.method == "smooth":
        return values, reasons, importances
    random, steps = np.random.default_rng(seeds), region.steps(settings.history_days)
    rows = residual.training_rows(region, day, steps, settings.training, settings.max_rows, random)
    if rows[0].size < FEWEST_ROWS:
        return values, reasons | np.uint8(Flag.NO_TRAINING), importances

    def regression(known: Features, target: np.ndarray, wanted: Features) -> np.ndarray:
        seed = int(random.integers(2**31))
        # The regressor takes most of the time, and the linear model has left it little to learn.
        used = random.permutation(target.size)[: max(settings.max_rows // 5, FEWEST_ROWS)]
        known = {name: values[used] for name, values in known.items()}
        found, shares = _predict(settings.regressor, known, target[used], wanted, seed)
        importances.update({("soil_moisture", name): share for name, share in shares.items()})
        return found

    found = values + residual.predicted(region, rows, gap, day, steps, regression)
    return np.maximum(found, values / 2), reasons, importances


def _by_regression(
    region: Region, day: int, gap: np.ndarray, settings: Settings, seeds: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray, Importances]:
    random, two = np.random.default_rng(seeds), settings.method == "two-layer"
    cells, days = _training_rows(region, day, gap, settings, random)
    today, source = np.full(gap.size, day), BRIGHTNESS if two else "soil_moisture"
    coarse, coarse_today = region.of_parent(source, cells, days), region.of_parent(source, gap, day)
    radar, radar_today = (_history(region, *at, settings) for at in ((cells, days), (gap, today)))
    usable = np.isfinite(coarse + region.fine[source][cells, days]) & _complete(radar, cells.size)
    used = np.flatnonzero(usable)[: settings.max_rows]

    values, reasons = np.full(gap.size, np.nan), np.zeros(gap.size, np.uint8)
    reasons[~_complete(radar_today, gap.size)] |= np.uint8(Flag.NO_RADAR)
    reasons[np.isnan(coarse_today)] |= np.uint8(Flag.NO_RETRIEVAL)
    if used.size < FEWEST_ROWS:
        reasons |= np.uint8(Flag.NO_TRAINING)
    if not (ready := np.flatnonzero(reasons == 0)).size:
        return values, reasons, {}

    cells, days, coarse, coarse_today = cells[used], days[used], coarse[used], coarse_today[ready]
    radar, radar_today = (
        {k: v[at] for k, v in f.items()} for f, at in ((radar, used), (radar_today, ready))
    )
    land, land_today = region.land(cells, days), region.land(gap[ready], today[ready])
    reasons[ready[~_complete(land_today, ready.size)]] |= np.uint8(Flag.ANCILLARY_MISSING)
    importances: Importances = {}

    def layer(learns: str, known: Features, target: np.ndarray, wanted: Features) -> np.ndarray:
        seed = int(random.integers(2**31))
        found, shares = _predict(
            settings.regressor, known | land, target, wanted | land_today, seed
        )
        importances.update({(learns, name): share for name, share in shares.items()})
        return found

    if two:
        fine = region.fine[BRIGHTNESS][cells, days]
        warmer = layer(BRIGHTNESS, radar, fine - coarse, radar_today)
        known, wanted = {BRIGHTNESS: fine}, {BRIGHTNESS: coarse_today + warmer}
    else:
        name = "coarse soil moisture"
        known, wanted = radar | {name: coarse}, radar_today | {name: coarse_today}
    values[ready] = layer("soil_moisture", known, region.fine["soil_moisture"][cells, days], wanted)
    return values, reasons, importances


def _training_rows(
    region: Region, day: int, gap: np.ndarray, settings: Settings, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Shuffled cells and days: the cells seen today, and the missing cells when last seen."""
    covered = np.flatnonzero(~np.isnan(region.fine["soil_moisture"][:, day]))
    covered = covered[: 0 if settings.training == "temporal" else None]
    lags = region.steps_since_seen(day, region.steps(settings.history_days))[gap]
    earlier = (lags > 0) & (settings.training != "spatial")
    order = random.permutation(covered.size + earlier.sum())
    days = np.r_[np.full(covered.size, day), day - lags[earlier]]
    return np.r_[covered, gap[earlier]][order], days[order]


def _history(region: Region, cells: np.ndarray, days: np.ndarray, settings: Settings) -> Features:
    steps = region.steps(settings.history_days)
    return region.radar_history(cells, days, steps) if settings.uses_history else {}


def _complete(features: Features, count: int) -> np.ndarray:
    """For each row, whether every feature has a value."""
    return ~np.isnan(sum(features.values(), np.zeros(count)))


def regressor_named(given: str | BaseEstimator) -> BaseEstimator:
    if not isinstance(given, str):
        if not all(hasattr(given, name) for name in ("fit", "predict", "get_params")):
            raise SmgridError(f"{given!r} is not a scikit-learn regressor.")
        return given
    check_choice("regressor", given, ("forest", "linear", "xgboost"))
    if given == "forest":
        return RandomForestRegressor(40, min_samples_leaf=5, max_features=1 / 3, max_samples=0.5)
    if given == "linear":
        return LinearRegression()
    return require("xgboost", "xgboost").XGBRegressor(n_estimators=200, learning_rate=0.08)


def _predict(
    regressor: BaseEstimator, known: Features, target: np.ndarray, wanted: Features, seed: int
) -> tuple[np.ndarray, dict[str, float]]:
    """Predictions for ``wanted``, and each feature's importance if the regressor has them.

    A gap in a feature becomes its median over the training rows.
    """
    features: list[str] = []
    columns: list[np.ndarray] = []
    for name, values in known.items():
        if (present := values[~np.isnan(values)]).size:
            both = np.r_[values, wanted[name]]
            if name == residual.CLASSES:
                own = [both == each for each in np.unique(present)]
            else:
                filled = np.where(np.isnan(both), np.median(present), both)
                # Standardised, since a linear fit in float32 would lose the small features.
                own = [(filled - present.mean(dtype=float)) / (present.std(dtype=float) or 1)]
            features, columns = features + [name] * len(own), columns + own
    table = np.column_stack(columns).astype(float)
    model: Any = clone(regressor)
    fixed = {"random_state": seed, "n_jobs": 1}  # Dask runs the tasks in parallel
    ours = {
        key: fixed[last] for key in model.get_params() if (last := key.split("__")[-1]) in fixed
    }
    model.set_params(**ours).fit(table[: target.size], target.astype(float))
    importances = dict.fromkeys(features, 0.0) if hasattr(model, "feature_importances_") else {}
    for name, share in zip(features, getattr(model, "feature_importances_", ()), strict=False):
        importances[name] += float(share)
    return np.ravel(model.predict(table[target.size :])), importances


def _active_passive(
    region: Region, day: int, gap: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    window = slice(max(day - region.steps(settings.history_days), 0), day + 1)
    coarse = region.coarse[BRIGHTNESS][:, window]
    vv, vh = (
        region.fine[name][:, window].reshape(len(coarse), region.factor**2, -1) for name in RADAR
    )
    brightness = disaggregated(coarse, vv, vh).ravel()[gap]
    possible = np.where((brightness > 50) & (brightness < 400), brightness, np.nan)
    values = retrieved(possible, *(region.of_parent(name, gap, day) for name in list(LIMITS)[1:]))
    reasons = np.select(
        [np.isnan(brightness), np.isnan(values)], [Flag.NO_RADAR, Flag.NO_RETRIEVAL]
    )
    return values, reasons.astype(np.uint8)


def disaggregated(brightness: np.ndarray, vv: np.ndarray, vh: np.ndarray) -> np.ndarray:
    """The last day's TB by (coarse cell, fine cell), from the days of a window that ends with it.

    ``brightness`` is (coarse cell, time), and the radar (coarse cell, fine cell, time). beta is
    the slope of TB on the coarse vv over time. gamma is the slope of vv on vh, each minus its
    coarse value of the day, so that a change in soil moisture is not taken for vegetation.
    """
    paired = ~np.isnan(vv + vh)
    fine_vv, fine_vh = _anomalies(vv, paired, axis=1), _anomalies(vh, paired, axis=1)
    gamma = _slope(fine_vh.reshape(len(vv), -1), fine_vv.reshape(len(vv), -1))
    coarse_vv = _mean(vv, ~np.isnan(vv), axis=1)[:, 0]
    paired = ~np.isnan(coarse_vv + brightness)
    beta = _slope(_anomalies(coarse_vv, paired, axis=1), _anomalies(brightness, paired, axis=1))
    return brightness[:, -1:] + beta * (fine_vv[..., -1] - gamma * fine_vh[..., -1])


def _mean(values: np.ndarray, among: np.ndarray, axis: int) -> np.ndarray:
    count = among.sum(axis, keepdims=True)
    return values.sum(axis, float, where=among, keepdims=True) / np.where(count, count, np.nan)


def _anomalies(values: np.ndarray, among: np.ndarray, axis: int) -> np.ndarray:
    return np.where(among, values - _mean(values, among, axis), np.nan)


def _slope(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A column of least-squares slopes, for rows of anomalies that are NaN together."""
    squares = np.nansum(x * x, axis=1, keepdims=True)
    enough = (~np.isnan(x)).sum(axis=1, keepdims=True) >= _FEWEST_PAIRS
    divisor = np.where(enough & (squares > 1e-20), squares, np.nan)
    return np.nansum(x * y, axis=1, keepdims=True) / divisor


def _keep_mean(moisture: np.ndarray, flags: np.ndarray, coarse: np.ndarray) -> None:
    """Shift a coarse cell's unobserved values by one amount, unless one would leave 0 to 1."""
    free = (flags & (Flag.MODELLED | Flag.COARSE_VALUE)) > 0
    short = (coarse - moisture).sum(axis=1, dtype=float) / np.maximum(free.sum(axis=1), 1)
    shifted = moisture + free * short[:, None]
    possible = ((shifted >= 0) & (shifted <= 1)).all(axis=1, keepdims=True)
    np.copyto(moisture, shifted, where=free & possible, casting="same_kind")
    flags[free & ~possible] |= np.uint8(Flag.MEAN_NOT_KEPT)
