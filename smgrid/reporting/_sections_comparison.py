"""A comparison's scores: for the area mean, and as maps."""

from functools import partial

import numpy as np
import xarray as xr

from smgrid.core._words import MISSING, MOISTURE_UNITS, number
from smgrid.methods.compare._scores import IDEALS
from smgrid.plotting._boxes import box_picture
from smgrid.plotting._comparison import colour_of, draw_best, draw_series, draw_taylor
from smgrid.plotting._map import Scale, limits_of, map_picture
from smgrid.plotting._style import picture
from smgrid.reporting._page import Part, Section, Table
from smgrid.reporting._summaries_comparison import error_name
from smgrid.writers._comparison import place_dims
from smgrid.writers._places import Places

BEST = "\N{BLACK STAR}"
TITLES = {"ubrmse": "ubRMSE", "pearson": "R", "spearman": "Rho", "relative_uncertainty": "RU (%)"}
TITLES |= {"error_std": "Hat", "tc_error_std": "Collocation", "tc_snr": "SNR (dB)"}
TITLES |= {"flux_pearson": "R with I-ET", "flux_spearman": "Rho with I-ET"}
TITLES |= {"n": "Pairs", "common_n": "Common times", "flux_n": "Pairs with I-ET"}
_BEST = IDEALS | {"relative_uncertainty": 0, "error_std": 0, "tc_error_std": 0, "tc_snr": 1e9}


def area_scores(result: xr.Dataset) -> Section:
    whole = result.isel(season=0, missing_dims="ignore")
    parts: list[Part] = []
    if "n" in result:
        caption = (
            f"{BEST} marks the best in each column. Lu et al. call the ubRMSE SD. KSI and CPI "
            "cannot be compared with those in their Table III."
        )
        parts.append(
            _table("Against the reference", caption, whole, ["n", *IDEALS, "relative_uncertainty"])
        )
    caption = "Errors found with no reference, on common times, taking them to be independent."
    names = ["common_n", "error_std", "relative_uncertainty", "tc_error_std", "tc_snr"]
    names += ["flux_n", "flux_pearson", "flux_spearman"]
    if any(f"area_{name}" in result for name in names):
        parts.append(_table("Against each other", caption, whole, names))
    caption = "Each line is a mean over the places that have a value that day, so swaths add noise."
    parts.append(picture("The area mean", caption, partial(draw_series, result), "full", 3))
    if "n" in result:
        caption = (
            "The angle is R, and the radius the spread over the reference's. The nearer to the "
            "star, the lower the unbiased RMSE."
        )
        parts.append(picture("Taylor diagram", caption, partial(draw_taylor, whole), "half", 3.6))
        parts += [_intervals(whole), _seasons(result)]
    return Section("The whole area", f"Scores of the area mean, in {MOISTURE_UNITS}.", parts)


def _table(title: str, caption: str, scores: xr.Dataset, names: list[str]) -> Table:
    columns = {"Product": scores["product"].values.tolist()}
    for name in (name for name in names if f"area_{name}" in scores):
        values = np.broadcast_to(scores[f"area_{name}"], scores.sizes["product"])
        spec = {"ts": ".1f", "relative_uncertainty": ".1f", "tc_snr": ".1f"}.get(name, ".3f")
        cells = [number(value, ",.0f" if values.dtype.kind == "i" else spec) for value in values]
        if name in _BEST and np.isfinite(values).sum() > 1:
            best = np.nanargmin(np.abs(values - _BEST[name]))
            cells[best] = BEST + cells[best]
        columns[TITLES.get(name, name.upper())] = cells
    return Table(title, caption, list(columns), list(zip(*columns.values(), strict=True)))


def _intervals(scores: xr.Dataset) -> Table:
    rows = []
    for position, product in enumerate(scores["product"].values.tolist()):
        rows.append([product])
        for name, spec in (("mbd", ".3f"), ("ubrmse", ".3f"), ("pearson", ".2f")):
            low, high = (scores[f"area_{name}_{end}"].values[position] for end in ("low", "high"))
            rows[-1].append(
                MISSING if np.isnan(low) else f"{number(low, spec)} to {number(high, spec)}"
            )
    caption = "They allow for autocorrelation. A dash means too few independent pairs."
    return Table(
        "95% confidence intervals", caption, ["Product", "MBD", "ubRMSE", "R"], rows, 1, "half"
    )


def _seasons(result: xr.Dataset) -> Table:
    scores = (
        result[f"area_{name}"].transpose("product", "season").values[:, 1:]
        for name in ("pearson", "ubrmse", "n")
    )
    rows = [
        [
            product,
            *(
                f"{number(r, '.2f')} / {number(sd, '.3f')} ({n:,})"
                for r, sd, n in zip(*own, strict=True)
            ),
        ]
        for product, *own in zip(result["product"].values.tolist(), *scores, strict=True)
    ]
    header = ["Product", *result["season"].values.tolist()[1:]]
    return Table("By season", "R / ubRMSE, with the number of pairs.", header, rows)


def places_of(result: xr.Dataset) -> Places:
    dims = place_dims(result)
    sizes = {dim: result.sizes[dim] for dim in dims}
    lat, lon = (result[axis].variable.set_dims(sizes).values for axis in ("lat", "lon"))
    return Places(dims, lat.astype(float), lon.astype(float))


def maps(result: xr.Dataset) -> Section:
    whole, places = result.isel(season=0, missing_dims="ignore"), places_of(result)
    products, what = result["product"].values.tolist(), error_name(result)
    error = (
        whole["ubrmse" if "n" in result else "error_std"].transpose("product", *places.dims).values
    )
    caption = f"The least {what}. Grey: fewer than two products have one."
    parts: list[Part] = [
        picture("The best product", caption, partial(draw_best, result, places), "half", 3.6),
        box_picture(
            "Errors at all places",
            f"Each dot is a place's {what}.",
            dict(zip(products, error.reshape(len(error), -1), strict=True)),
            MOISTURE_UNITS,
            [colour_of(i) for i in range(len(products))],
        ),
    ]
    shown = {"ubrmse": (MOISTURE_UNITS, "magma_r"), "pearson": ("R", "viridis")}
    shown["relative_uncertainty"] = ("%", "magma_r")
    for name, (units, colours) in shown.items():
        if name in whole and whole["best"].size > 1 and whole[name].count():
            values = whole[name].transpose("product", *places.dims).values
            times = whole["common_n" if name == "relative_uncertainty" else "n"]
            counts = times.broadcast_like(whole[name]).transpose("product", *places.dims).values
            scale = Scale(units, colours, limits_of(values))
            for product, own, n in zip(products, values, counts, strict=True):
                typical = np.median(n[drawn]) if (drawn := np.isfinite(own)).any() else 0
                title = f"{product}: {TITLES[name].removesuffix(' (%)')}"
                parts.append(
                    map_picture(title, f"A median of {typical:,.0f} times.", places, own, scale)
                )
    return Section("Place by place", "The maps of one score share a scale.", parts)
