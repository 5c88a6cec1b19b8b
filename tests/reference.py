"""The water balance in plain Python, from the paper's equations. It shares no code with smgrid."""

import numpy as np
from scipy.optimize import minimize


def dry_downs(moisture, rain, step_days=0.5):
    """Each dry-down as a list of slots."""
    runs = []
    for now in np.flatnonzero(~np.isnan(moisture)):
        before = runs[-1][-1] if runs else None
        if (
            runs
            and moisture[now] < moisture[before]
            and (now - before) * step_days <= 7
            and round(float(np.sum(rain[before + 1 : now + 1], dtype=float)), 7) <= 0.1
        ):
            runs[-1].append(now)
        else:
            runs.append([now])
    return [run for run in runs if len(run) >= 3]


def limbs(moisture, rain, step_days=0.5):
    pairs = [
        (run[i], run[i + 1])
        for run in dry_downs(moisture, rain, step_days)
        for i in range(len(run) - 1)
    ]
    first, second = np.array(pairs).T
    moisture = moisture.astype(float)
    return moisture[first], (moisture[first] - moisture[second]) / ((second - first) * step_days)


def simulate(moisture, rain, resets, *, delta_z, alpha, p1, p2, phi, curve, step_days=0.5):
    """``resets`` is a set of slots; ``curve`` is the loss at evenly spaced knots from p1 to p2."""
    floor, knots = float(np.float32(0.02)), np.linspace(p1, p2, len(curve))
    result = np.full(len(moisture), np.nan)
    first = np.flatnonzero(~np.isnan(moisture))[0]
    result[first] = moisture[first]
    for t in range(first + 1, len(moisture)):
        s = result[t - 1]
        if s < p1:
            loss = curve[0] * max(s - floor, 0) / (p1 - floor) if p1 > floor else curve[0]
        elif s <= p2:
            loss = np.interp(s, knots, curve)
        else:
            loss = curve[-1] + alpha * (s - p2)
        wet = 0 if np.isnan(rain[t]) else float(rain[t]) / delta_z
        result[t] = phi if s > phi else max(s + wet - step_days * loss, floor)
        if t in resets:
            result[t] = moisture[t]
    return result


def check_loss(x, y, intercept, slope, level):
    residual = y - intercept - slope * x
    return np.sum(residual * (level - (residual < 0)))


def error_covariance(differences, last_column):
    """R from the covariance S of each product's difference from the last (Lu et al. 2023)."""
    s = np.pad(differences, (0, 1))
    return s - last_column[-1] + last_column[:, None] + last_column


def hat_by_slsqp(values):
    """Error variances of (product, time) values, by a general optimiser."""
    s = np.cov(values[:-1] - values[-1])
    scale = np.trace(s) / len(s)
    s, inverse = s / scale, np.linalg.inv(s / scale)

    def objective(column):
        return np.sum(np.triu(error_covariance(s, column), 1) ** 2)

    def slack(column):
        return column[-1] - (column[:-1] - column[-1]) @ inverse @ (column[:-1] - column[-1])

    start = np.r_[np.zeros(len(s)), 0.5 / inverse.sum()]
    rule = {"type": "ineq", "fun": slack}
    found = minimize(objective, start, method="SLSQP", constraints=rule, tol=1e-9)
    return scale * np.diag(error_covariance(s, found.x))


def off_diagonal_squares(values, variances):
    """The hat's objective for these variances, and the lowest eigenvalue of their R."""
    apart = np.var(values[:, None] - values, axis=-1, ddof=1)
    covariance = (variances[:, None] + variances - apart) / 2
    return np.sum(np.triu(covariance, 1) ** 2), np.linalg.eigvalsh(covariance)[0]
