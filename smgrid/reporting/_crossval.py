"""A cross-validation as a few lines of text."""

import numpy as np
import pandas as pd
import xarray as xr

from smgrid.cube._schema import recorded
from smgrid.methods.gapfill._status import Status
from smgrid.reporting._fit import left_out


def method_table(scores: xr.Dataset) -> list[str]:
    """Medians over the pixels that all methods score, apart from any method that scores none."""
    by_method = {
        name: scores[name].values.reshape(scores.sizes["method"], -1)
        for name in ("n", "rmse", "pearson", "coverage")
    }
    methods, scored = list(scores["method"].values), by_method["n"] > 0
    shared = scored[scored.any(axis=1)].all(axis=0) & scored.any()
    if not shared.any():
        return []
    n, rmse, pearson, coverage = (
        pd.DataFrame(values[:, shared].T) for values in by_method.values()
    )
    baseline = rmse[methods.index("linear")]
    columns = {
        "RMSE": (rmse.median(), ".4f"),
        "R": (pearson.median(), ".3f"),
        "RMSE / linear's": (rmse.div(baseline.where(baseline > 0), axis=0).median(), ".3f"),
        "90% interval covers": ((coverage * n).sum(min_count=1) / n.sum(), ".1%"),
    }
    columns = {name: column for name, column in columns.items() if column[0].notna().any()}
    lines = [f"{'Method':8}" + "".join(f"  {name:>6}" for name in columns)]
    for i, method in enumerate(methods):
        cells = [
            f"  {'-' if np.isnan(values[i]) else format(values[i], style):>{max(len(name), 6)}}"
            for name, (values, style) in columns.items()
        ]
        lines.append(f"{method:8}" + "".join(cells))
    return [
        *lines,
        f"Medians over {shared.sum():,} of {shared.size:,} pixels, with {n.sum().max():,} hidden "
        "retrievals. RMSE is in m3 m-3.",
    ]


def unscored(scores: xr.Dataset) -> list[str]:
    """For each method, how many pixels have no score, and why."""
    lines, record = [], recorded(scores, "crossvalidate")
    for method in scores["method"].values:
        own = scores.sel({"method": method})
        reasons = left_out(own["status"], record)
        if empty := int(((own["status"] == Status.FITTED) & (own["n"] == 0)).sum()):
            reasons.append(f"{empty:,} left out: no hidden retrieval that every method fills")
        lines += [f"{method}: {reason}" for reason in reasons]
    return lines
