"""A run's test of itself: hide blocks of some scenes, and score the method beside the simplest."""

from dataclasses import replace

import numpy as np

from smgrid.core.errors import option
from smgrid.methods.downscale.models import Settings, downscale_day, prepared
from smgrid.methods.downscale.regions import OBSERVED, RADAR, Region

BASELINES = ("repeat", "smooth")
FEWEST_CELLS = 30  # observed in a region on one day, for it to be tested
_BLOCK_CELLS = (8, 4, 2, 1)  # a block's side in coarse cells: the largest of which there are enough
_FEWEST_BLOCKS = 6
_TIE = 1.01


def errors_on(
    region: Region, day: int, settings: Settings, seeds: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """Each method's errors in a third of the day's blocks, which it does not see."""
    truth = region.fine["soil_moisture"][:, day]
    level = region.of_parent("soil_moisture", np.arange(truth.size), day)
    seen = np.flatnonzero(~np.isnan(truth + level) & region.is_own())
    for side in _BLOCK_CELLS:
        blocks = region.blocks_of(seen, side)[0]
        if np.unique(blocks).size >= _FEWEST_BLOCKS:
            break
    hidden = seen[np.isin(blocks, np.random.default_rng(seeds).permutation(np.unique(blocks))[::3])]
    fine = dict(region.fine)
    # active-passive is for cells that have radar but no retrieval.
    for name in fine.keys() & set(OBSERVED) - set(RADAR * (settings.method == "active-passive")):
        fine[name] = fine[name].copy()
        fine[name][hidden, day] = np.nan
    rest, errors = replace(region, fine=fine), {}
    for method in dict.fromkeys((settings.method, *BASELINES)):
        own = (
            settings
            if method == settings.method
            else replace(settings, method=method, keep_mean=False)
        )
        values = downscale_day(prepared(rest, method), day, own, seeds)[0]
        errors[method] = (values - truth)[hidden].astype(float)
    return errors


def record_of(trials: list[dict[str, np.ndarray]]) -> dict:
    """The scores, pooled over the trials. ``n`` is 0 if nothing could be held out."""
    errors = {
        name: np.concatenate([each[name] for each in trials]) for name in next(iter(trials), ())
    }
    count = max(map(len, errors.values()), default=0)
    scores: dict = {"rmse": lambda e: np.sqrt(np.mean(e**2)), "ubrmse": np.std, "bias": np.mean}
    return {"n": count, "scenes": len(trials)} | {
        score: {name: round(float(of(each)), 6) for name, each in errors.items() if count}
        for score, of in scores.items()
    }


def loss_warning(method: str, record: dict) -> str | None:
    """Says so if a simpler method did clearly better."""
    errors = record["ubrmse"]
    if not errors or method == "repeat":
        return None
    best = min(BASELINES, key=errors.get)
    if errors[method] <= _TIE * errors[best] + 1e-6:
        return None
    learner = "" if method == "residual" else ", or residual, which starts from smooth and learns"
    return (
        f"{method} lost to {best} on {record['n']:,} fine values that were held out: its ubRMSE is "
        f"{errors[method]:.4f} m3 m-3, against {errors[best]:.4f}. Use {option('method', best)}"
        f"{learner}."
    )
