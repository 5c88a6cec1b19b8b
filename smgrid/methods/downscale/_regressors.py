"""A scikit-learn regressor on named features, any of which may have gaps."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

from smgrid.core._errors import SmgridError
from smgrid.core._extras import require
from smgrid.core._options import check_choice

CLASSES = "land_cover"
Features = dict[str, np.ndarray]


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


def predict(
    regressor: BaseEstimator, known: Features, target: np.ndarray, wanted: Features, seed: int
) -> tuple[np.ndarray, dict[str, float]]:
    """Predictions for ``wanted``, and each feature's importance if the regressor has them.

    A gap in a feature becomes its median over the training rows.
    """
    owners: list[str] = []
    columns: list[np.ndarray] = []
    for name, values in known.items():
        if (present := values[~np.isnan(values)]).size:
            both = np.r_[values, wanted[name]]
            if name == CLASSES:
                own = [both == each for each in np.unique(present)]
            else:
                filled = np.where(np.isnan(both), np.median(present), both)
                # On one scale, or a linear fit in float32 would lose the small ones.
                own = [(filled - present.mean(dtype=float)) / (present.std(dtype=float) or 1)]
            owners, columns = owners + [name] * len(own), columns + own
    table = np.column_stack(columns).astype(float)
    model: Any = clone(regressor)
    fixed = {"random_state": seed, "n_jobs": 1}  # Dask owns the cores
    ours = {
        key: fixed[last] for key in model.get_params() if (last := key.split("__")[-1]) in fixed
    }
    model.set_params(**ours).fit(table[: target.size], target.astype(float))
    importances = dict.fromkeys(owners, 0.0) if hasattr(model, "feature_importances_") else {}
    for name, share in zip(owners, getattr(model, "feature_importances_", ()), strict=False):
        importances[name] += float(share)
    return np.ravel(model.predict(table[target.size :])), importances
