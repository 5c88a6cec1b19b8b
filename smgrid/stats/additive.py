"""An additive model of penalised cubic splines, with its smoothness chosen by GCV."""

from dataclasses import dataclass
from math import comb

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import block_diag

CURVE_POINTS = 41
_INTERVALS = 8
_WEIGHTS = 10.0 ** np.arange(-7, 4)  # the weights of the roughness penalty that are tried


@dataclass(frozen=True)
class Additive:
    shares: np.ndarray  # of the deviance, by factor; they add up to what the model explains
    adjusted_r2: float
    levels: np.ndarray  # (factor, point): from the 5th to the 95th percentile
    effects: np.ndarray  # each factor's term at its levels


def fit_additive(factors: np.ndarray, response: np.ndarray) -> Additive:
    """``factors`` is (row, factor), with no NaN. A factor's share is its Shapley value."""
    rows, size = factors.shape
    low, high = np.percentile(factors, [5, 95], axis=0)
    levels = np.linspace(low, high, CURVE_POINTS).T
    bases, curves = zip(*map(_basis, factors.T, levels), strict=True)
    design, centred = np.hstack(bases), response - response.mean()
    gram, moment, total = design.T @ design / rows, design.T @ centred / rows, centred.var()
    terms = np.repeat(np.arange(size), _INTERVALS + 3)
    roughness = np.diff(np.eye(_INTERVALS + 3), 2, axis=0)

    def solve(weights: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, float, float]:
        """Coefficients, the mean squared residual, and the degrees of freedom."""
        penalty = block_diag(*(weight * roughness.T @ roughness for weight in weights[used]))
        own = used[terms]
        inner = gram[np.ix_(own, own)]
        system = inner + penalty + 1e-10 * np.eye(len(inner))
        solved = np.linalg.solve(system, np.column_stack([moment[own], inner]))
        beta = solved[:, 0]
        return beta, total - beta @ (2 * moment[own] - inner @ beta), 1 + np.trace(solved[:, 1:])

    def gcv(weights: np.ndarray) -> float:
        _, residual, freedom = solve(weights, np.ones(size, bool))
        return residual / (1 - freedom / rows) ** 2 if freedom < rows else np.inf

    weights = np.ones(size)
    for factor in [*range(size)] * 2:
        trials = np.where(np.arange(size) == factor, _WEIGHTS[:, None], weights)
        weights = min(trials, key=gcv)
    beta, residual, freedom = solve(weights, np.ones(size, bool))

    subsets = (np.arange(2**size)[:, None] >> np.arange(size) & 1).astype(bool)
    explained = np.array([0.0] + [1 - solve(weights, used)[1] / total for used in subsets[1:]])
    shares = np.empty(size)
    for factor in range(size):
        without = np.flatnonzero(~subsets[:, factor])
        orders = [size * comb(size - 1, count) for count in subsets[without].sum(axis=1)]
        shares[factor] = ((explained[without + 2**factor] - explained[without]) / orders).sum()
    effects = np.array([curve @ beta[terms == factor] for factor, curve in enumerate(curves)])
    return Additive(shares, 1 - residual / total * (rows - 1) / (rows - freedom), levels, effects)


def _basis(values: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centred B-splines at the values and levels, clipped to the 1st and 99th percentiles."""
    low, high = np.percentile(values, [1, 99])
    width = (high - low) / _INTERVALS or 1.0
    knots = np.arange(-3.0, _INTERVALS + 4)
    at_values, at_levels = (
        BSpline.design_matrix(np.clip((each - low) / width, 0, _INTERVALS), knots, 3).toarray()
        for each in (values, levels)
    )
    return at_values - at_values.mean(axis=0), at_levels - at_values.mean(axis=0)
