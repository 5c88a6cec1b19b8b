"""The page for a comparison of products."""

from functools import partial

import numpy as np
import xarray as xr

from smgrid.core.words import MISSING, MOISTURE_UNITS, counted, number, setting_rows
from smgrid.cube.schema import recorded
from smgrid.grids.geometry import Geometry
from smgrid.methods.compare.compare import IDEALS
from smgrid.plotting.maps import Scale, limits_of
from smgrid.plotting.scores import colour_of, draw_area_means, draw_best, draw_effects, draw_taylor
from smgrid.reporting.page import (
    SIMULATED,
    Headline,
    Note,
    Page,
    Part,
    Section,
    Table,
    is_simulated,
)
from smgrid.reporting.pictures import box_picture, map_picture, picture
from smgrid.reporting.summaries import comparison_summary, error_name
from smgrid.writers.results import place_dims

_STAR = "\N{BLACK STAR}"
_TITLES = {"ubrmse": "ubRMSE", "pearson": "R", "spearman": "Rho", "relative_uncertainty": "RU (%)"}
_TITLES |= {"error_std": "Hat", "tc_error_std": "Collocation", "tc_snr": "SNR (dB)"}
_TITLES |= {"flux_pearson": "R with I-ET", "flux_spearman": "Rho with I-ET"}
_TITLES |= {"n": "Pairs", "common_n": "Common times", "flux_n": "Pairs with I-ET"}
_IDEALS = IDEALS | {"relative_uncertainty": 0, "error_std": 0, "tc_error_std": 0, "tc_snr": 1e9}
_MOST_CELLS = 12


def comparison_page(result: xr.Dataset) -> Page:
    record = recorded(result, "compare")
    settings = [(name, path) for name, path in record.pop("products").items()]
    settings += setting_rows({name: value for name, value in record.items() if value})
    tables = [
        Table("Summary", "", (), comparison_summary(result), 2, "half"),
        Table("Inputs and settings", "", (), settings, 2, "half"),
    ]
    ranked = result.isel(
        product=np.argsort(result["rank"].values)[: min(int(result["rank"].count()), 4)]
    )
    headlines = [
        Headline(
            number(error, ".3f"),
            f"{rank:.0f}. {name}",
            f"median {error_name(result)}, {MOISTURE_UNITS}",
        )
        for name, rank, error in zip(
            *(ranked[each].values.tolist() for each in ("product", "rank", "median_error")),
            strict=True,
        )
    ]
    facts = [counted(result.sizes["product"], "product"), counted(result["best"].size, "place")]
    facts += [f"{kind}: {record[kind]}" for kind in ("rescale", "anomaly") if record[kind]]
    built = (build(result) for build in (_area_scores, _maps, _within_cells, _factors, _links))
    warnings = {SIMULATED: is_simulated(result), "No product could be ranked.": not headlines}
    return Page(
        title="Soil moisture products compared",
        subtitle=" · ".join(facts),
        warnings=[text for text, holds in warnings.items() if holds],
        headlines=headlines,
        sections=[
            *filter(None, built),
            Section("How it was made", "After Lu et al. (2023).", tables),
        ],
    )


def _area_scores(result: xr.Dataset) -> Section:
    whole = result.isel(season=0, missing_dims="ignore")
    parts: list[Part] = []
    if "n" in result:
        caption = (
            f"{_STAR} marks the best in each column. Lu et al. call the ubRMSE SD. KSI and CPI "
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
    parts.append(
        picture("The area mean", caption, partial(draw_area_means, result=result), "full", 3)
    )
    if "n" in result:
        caption = (
            "The angle is R, and the radius the spread over the reference's. The nearer to the "
            "star, the lower the unbiased RMSE."
        )
        parts.append(
            picture("Taylor diagram", caption, partial(draw_taylor, scores=whole), "half", 3.6)
        )
        parts += [_intervals(whole), _seasons(result)]
    return Section("The whole area", f"Scores of the area mean, in {MOISTURE_UNITS}.", parts)


def _table(title: str, caption: str, scores: xr.Dataset, names: list[str]) -> Table:
    columns = {"Product": scores["product"].values.tolist()}
    for name in (name for name in names if f"area_{name}" in scores):
        values = np.broadcast_to(scores[f"area_{name}"], scores.sizes["product"])
        spec = {"ts": ".1f", "relative_uncertainty": ".1f", "tc_snr": ".1f"}.get(name, ".3f")
        cells = [number(value, ",.0f" if values.dtype.kind == "i" else spec) for value in values]
        if name in _IDEALS and np.isfinite(values).sum() > 1:
            best = np.nanargmin(np.abs(values - _IDEALS[name]))
            cells[best] = _STAR + cells[best]
        columns[_TITLES.get(name, name.upper())] = cells
    return Table(title, caption, list(columns), list(zip(*columns.values(), strict=True)))


def _intervals(scores: xr.Dataset) -> Table:
    rows = []
    for row, product in enumerate(scores["product"].values.tolist()):
        rows.append([product])
        for name, spec in (("mbd", ".3f"), ("ubrmse", ".3f"), ("pearson", ".2f")):
            low, high = (scores[f"area_{name}_{end}"].values[row] for end in ("low", "high"))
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


def _maps(result: xr.Dataset) -> Section:
    whole, places = (
        result.isel(season=0, missing_dims="ignore"),
        Geometry.of(result, place_dims(result)),
    )
    products, what = result["product"].values.tolist(), error_name(result)
    error = (
        whole["ubrmse" if "n" in result else "error_std"].transpose("product", *places.dims).values
    )
    caption = f"The least {what}. Grey: fewer than two products have one."
    parts: list[Part] = [
        picture(
            "The best product",
            caption,
            partial(draw_best, result=result, geometry=places),
            "half",
            3.6,
        ),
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
                title = f"{product}: {_TITLES[name].removesuffix(' (%)')}"
                parts.append(
                    map_picture(title, f"A median of {typical:,.0f} times.", places, own, scale)
                )
    return Section("Place by place", "The maps of one score share a scale.", parts)


def _within_cells(result: xr.Dataset) -> Section | None:
    """How much the fine fields vary in the cells with the largest bias (Lu et al., Figure 5)."""
    columns = {}
    if "reference_variation" in result:
        columns["CV: soil moisture"] = result["reference_variation"]
    for i, name in enumerate(result["factor"].values if "variation" in result else ()):
        columns[f"CV: {name}"] = result["variation"].isel(factor=i)
    if not columns or "mbd" not in result:
        return None
    bias = result["mbd"].isel(season=0).transpose("product", "y", "x").values
    largest, places = np.fmax.reduce(np.abs(bias)), Geometry.of(result, place_dims(result))
    values = {name: each.transpose("y", "x").values for name, each in columns.items()}
    order = np.argsort(-largest, axis=None)[: min(_MOST_CELLS, np.isfinite(largest).sum())]
    cells = [places.unravel(flat) for flat in order]
    names = [places.name(cell) for cell in cells]
    biases = [
        [name, *(number(own[cell], ".3f") for own in bias)]
        for name, cell in zip(names, cells, strict=True)
    ]
    spreads = [
        [name, *(number(v[cell], ".2f") for v in values.values())]
        for name, cell in zip(names, cells, strict=True)
    ]
    spreads.append(
        ["R with the largest bias", *(_correlation(v, largest) for v in values.values())]
    )
    parts = [
        Table(
            "Bias",
            "The cells with the largest bias come first.",
            ["Cell", *result["product"].values],
            biases,
        ),
        Table(
            "Variation",
            "In the same cells. The last row is over all cells.",
            ["Cell", *values],
            spreads,
        ),
    ]
    lead = "The coefficient of variation (CV) of fine fields within each cell, beside its bias."
    return Section("Within the cells", lead, parts)


def _correlation(first: np.ndarray, second: np.ndarray) -> str:
    known = np.isfinite(first + second)
    varied = known.sum() > 2 and np.ptp(first[known]) > 0 and np.ptp(second[known]) > 0
    return number(np.corrcoef(first[known], second[known])[0, 1], ".2f") if varied else MISSING


def _factors(result: xr.Dataset) -> Section | None:
    if "contribution" not in result:
        return None
    lead = (
        "An additive model of each product's relative uncertainty. Fine pixels repeat their cell's "
        "value, so with few cells a factor can seem to explain much by chance."
    )
    shares, terms = result["contribution"].values, result["term"].values.tolist()
    if np.isnan(shares).all():
        return Section("Factors", lead, [Note("Fewer than five cells have an uncertainty.")])
    rows = []
    for product, own, fit in zip(
        result["product"].values, shares, result["additive_r2"].values, strict=True
    ):
        marks = np.where(own == np.fmax.reduce(own), _STAR, "")
        rows.append(
            [
                product,
                *(m + number(v, ".1f") for m, v in zip(marks, own, strict=True)),
                number(fit, ".2f"),
            ]
        )
    caption = f"Percent of the deviance that each explains; {_STAR} marks the most (Table IV)."
    parts: list[Part] = [Table("Contributions", caption, ["Product", *terms, "Adjusted R²"], rows)]
    for term in np.argsort(-np.nanmean(shares, axis=0))[:2]:
        draw = partial(draw_effects, term=result.isel(term=term))
        parts.append(
            picture(
                f"The effect of {terms[term]}", "Over its middle 90% (Figure 6).", draw, "half", 3.2
            )
        )
    return Section("Factors", lead, parts)


def _links(result: xr.Dataset) -> Section | None:
    if "link_r2" not in result or result["link_r2"].isnull().all():
        return None
    rows = []
    for i, name in enumerate(result["indicator"].values.tolist()):
        own = result.isel(indicator=i)
        r, r2 = own["link_pearson"].item(), own["link_r2"].item()
        terms = zip(own["link_coefficients"].values, ("", " x", " x²"), strict=True)
        formula = " ".join(f"{c:+.3g}{power}" for c, power in terms if c and np.isfinite(c))
        strong = "strong" if abs(r) >= 0.8 or r2 >= 0.6 else ""
        rows.append(
            [
                _TITLES.get(name, name.upper()),
                formula or MISSING,
                strong,
                number(r, ".2f"),
                number(r2, ".2f"),
            ]
        )
    caption = (
        "Lu et al. call a link strong if R is 0.8 or more in size, or R² 0.6 or more (Figure 7)."
    )
    lead = f"Relative uncertainty by each indicator, over only {result.sizes['product']} products."
    header = ["Indicator x", "Relative uncertainty", "Link", "R", "R²"]
    return Section("Links", lead, [Table("Fitted links", caption, header, rows, 3)])
