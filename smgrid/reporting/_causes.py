"""What lies behind a comparison's scores."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from smgrid.core._words import MISSING, number, position
from smgrid.plotting._comparison import colour_of
from smgrid.plotting._style import label, legend_above, picture
from smgrid.reporting._page import Note, Part, Section, Table
from smgrid.reporting._sections_comparison import BEST, TITLES, places_of

_MOST_CELLS = 12


def within_cells(result: xr.Dataset) -> Section | None:
    """Lu's Figure 5."""
    columns = {}
    if "reference_variation" in result:
        columns["CV: soil moisture"] = result["reference_variation"]
    for i, name in enumerate(result["factor"].values if "variation" in result else ()):
        columns[f"CV: {name}"] = result["variation"].isel(factor=i)
    if not columns or "mbd" not in result:
        return None
    bias = result["mbd"].isel(season=0).transpose("product", "y", "x").values
    largest, places = np.fmax.reduce(np.abs(bias)), places_of(result)
    values = {name: each.transpose("y", "x").values for name, each in columns.items()}
    order = np.argsort(-largest, axis=None)[: min(_MOST_CELLS, np.isfinite(largest).sum())]
    cells = [places.unravel(flat) for flat in order]
    names = [position(places.lat[cell], places.lon[cell]) for cell in cells]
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
            "The cells with the largest, first.",
            ["Cell", *result["product"].values],
            biases,
        ),
        Table(
            "Variation", "In the same cells. The last row is over all.", ["Cell", *values], spreads
        ),
    ]
    lead = "The coefficient of variation (CV) of fine fields within each cell, beside its bias."
    return Section("Within the cells", lead, parts)


def _correlation(first: np.ndarray, second: np.ndarray) -> str:
    known = np.isfinite(first + second)
    varied = known.sum() > 2 and np.ptp(first[known]) > 0 and np.ptp(second[known]) > 0
    return number(np.corrcoef(first[known], second[known])[0, 1], ".2f") if varied else MISSING


def factors(result: xr.Dataset) -> Section | None:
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
        marks = np.where(own == np.fmax.reduce(own), BEST, "")
        rows.append(
            [
                product,
                *(m + number(v, ".1f") for m, v in zip(marks, own, strict=True)),
                number(fit, ".2f"),
            ]
        )
    caption = f"Percent of the deviance that each explains; {BEST} marks the most (Table IV)."
    parts: list[Part] = [Table("Contributions", caption, ["Product", *terms, "Adjusted R²"], rows)]
    for term in np.argsort(-np.nanmean(shares, axis=0))[:2]:
        draw = partial(_effects, result.isel(term=term))
        parts.append(
            picture(
                f"The effect of {terms[term]}", "Over its middle 90% (Figure 6).", draw, "half", 3.2
            )
        )
    return Section("Factors", lead, parts)


def _effects(term: xr.Dataset, axes: Axes) -> None:
    lines = []
    for i, product in enumerate(term["product"].values):
        own = term.isel(product=i)
        lines += axes.plot(
            own["term_level"], own["term_effect"], color=colour_of(i), label=label(product)
        )
    axes.set(xlabel=label(term["term"].item()), ylabel="change in relative uncertainty (%)")
    axes.grid(axis="y")
    legend_above(axes, lines, 4)


def links(result: xr.Dataset) -> Section | None:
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
                TITLES.get(name, name.upper()),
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
