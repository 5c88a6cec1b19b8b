"""The page for a comparison of products."""

import numpy as np
import xarray as xr

from smgrid.core._words import MOISTURE_UNITS, counted, number, setting_rows
from smgrid.cube._schema import recorded
from smgrid.reporting._causes import factors, links, within_cells
from smgrid.reporting._gapfill import SIMULATED, is_simulated
from smgrid.reporting._page import Headline, Page, Section, Table
from smgrid.reporting._sections_comparison import area_scores, maps
from smgrid.reporting._summaries_comparison import comparison_summary, error_name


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
    built = (build(result) for build in (area_scores, maps, within_cells, factors, links))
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
