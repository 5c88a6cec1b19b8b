"""The hold-out experiments of Mao et al. (2019): hide part of a day's scene, and predict it.

    python recipes/mao_2019.py COARSE FINE OUTPUT [--days 6]

COARSE and FINE are the cubes that `smgrid downscale` takes, for a region that fits in memory.
OUTPUT gets downscaling.nc and report.html.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import smgrid
from _shared import computing, new_folder, parser_for, run, write_report

SCENE = ("soil_moisture", "brightness_temperature", "backscatter_vv", "backscatter_vh")
METHODS = ("repeat", "smooth", "one-layer", "two-layer", "residual")
TRAINING = ("spatial", "temporal", "both")
RATIOS = {"1:4": 1 / 5, "1:2": 1 / 3, "1:1": 1 / 2, "2:1": 2 / 3}  # test to train
LAGS = {"1-6 days": (1, 6), "7-12 days": (7, 12), "13 or more": (13, np.inf)}
FEWEST_CELLS = 60


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("coarse")
    parser.add_argument("fine")
    parser.add_argument("output", help="a folder for the results")
    parser.add_argument("--days", type=int, default=6, help="how many to test on")
    parser.add_argument("--history-days", type=int, default=30)
    parser.add_argument("--regressor", default="forest")
    args = parser.parse_args()
    output = new_folder(args.output)
    coarse, fine = (smgrid.open_cube(path).load() for path in (args.coarse, args.fine))
    with computing(args, small=True):
        result = experiments(coarse, fine, args.days, args.history_days, regressor=args.regressor)
    output.mkdir(parents=True, exist_ok=True)
    result.to_netcdf(output / "downscaling.nc")
    write_report(output)


def experiments(
    coarse: xr.Dataset, fine: xr.Dataset, count: int, history_days: int, **options: Any
) -> xr.Dataset:
    """A row of scores for each trial, and the last day's maps and importances."""
    options["history_days"] = history_days
    plain = smgrid.downscale(coarse, fine, "repeat", score=False)  # the cells and days to test
    fine = fine.sel(y=plain["y"], x=plain["x"])
    rows, maps = [], {}
    for day, cover, overlap, lag in days_to_test(plain, count, history_days):
        truth = fine["soil_moisture"].sel(time=day)

        trials = [
            ("ratio", name, cover & (cover.sum("y").cumsum("x") <= share * cover.sum()), "spatial")
            for name, share in RATIOS.items()
        ]
        trials += [("overlap", training, overlap, training) for training in TRAINING]
        for kind, case, hidden, training in trials:
            chosen = options | {"training": training}
            maps = {
                method: predict(coarse, fine, day, hidden, method, **chosen) for method in METHODS
            }
            parts = {(kind, case): hidden}
            for name, (least, most) in LAGS.items() if training == "both" else ():
                parts["lag", name] = hidden & (lag >= least) & (lag <= most)
            rows += scored(maps, truth, parts)
    if not rows:
        sys.exit("Error: no day has a scene that overlaps an earlier one, after the first weeks.")

    result = pd.DataFrame(rows).rename_axis("trial").to_xarray()
    shown = [maps[method]["soil_moisture"].where(overlap) for method in METHODS]
    layers = xr.DataArray([*METHODS, "hidden truth"], dims="shown", name="shown")
    result["map"] = xr.concat(
        [*shown, truth.where(overlap)], layers, coords="minimal", compat="override"
    )
    result["importance"] = maps["two-layer"]["importance"]
    return result.assign_attrs(maps["two-layer"].attrs)


def days_to_test(plain: xr.Dataset, count: int, history_days: int) -> list[tuple]:
    """Days with their cover, the part that an earlier swath overlaps, and days since any cover."""
    seen = ((plain["flag"] & 1) > 0).transpose("y", "x", "time")
    values, usable = seen.values, []
    for day in range(min(2 * history_days, seen.sizes["time"] // 2), seen.sizes["time"]):
        cover, earlier = values[..., day], values[..., max(day - history_days, 0) : day]
        shares = (earlier & cover[..., None]).sum(axis=(0, 1)) / max(cover.sum(), 1)
        best = np.abs(shares - 1 / 3).argmin()
        if FEWEST_CELLS <= shares[best] * cover.sum() <= cover.sum() - FEWEST_CELLS:
            maps = (cover, cover & earlier[..., best], earlier[..., ::-1].argmax(axis=-1) + 1)
            usable.append(
                (
                    seen["time"].values[day],
                    *(seen[..., 0].drop_vars("time").copy(data=m) for m in maps),
                )
            )
    chosen = np.unique(np.linspace(0, len(usable) - 1, min(count, len(usable))).round())
    return [usable[int(index)] for index in chosen]


def predict(
    coarse: xr.Dataset,
    fine: xr.Dataset,
    day: np.datetime64,
    hidden: xr.DataArray,
    method: str,
    **options: Any,
) -> xr.Dataset:
    """That day's map, with the scene's values in the hidden cells removed."""
    gone = hidden & (fine["time"] == day)
    rest = fine.assign({name: fine[name].where(~gone) for name in SCENE})
    moment = str(np.datetime_as_string(day, "s"))
    result = smgrid.downscale(
        coarse, rest, method, start=moment, end=moment, importances=True, score=False, **options
    )
    return result.isel(time=0)


def scored(found: dict[str, xr.Dataset], truth: xr.DataArray, parts: dict) -> list[dict]:
    rows = []
    for (kind, case), cells in parts.items():
        for method, result in found.items():
            names = ["n", "pearson", "ubrmse", "mbd"]
            scores = smgrid.metrics(
                result["soil_moisture"], truth.where(cells), ["y", "x"], indicators=names
            )
            if scores["n"] >= FEWEST_CELLS:
                row = {
                    "experiment": kind,
                    "case": case,
                    "method": method,
                    "day": truth["time"].values,
                }
                fell_back = float(((result["flag"] & 4) > 0).where(cells).mean())
                rows.append(
                    row
                    | {name: scores[name].item() for name in names}
                    | {"coarse_share": fell_back}
                )
    return rows


if __name__ == "__main__":
    run(main)
