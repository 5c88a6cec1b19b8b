"""The page for an SM2RAIN calibration or a proxy validation."""

import xarray as xr

from smgrid.core._words import counted, median, number, setting_rows
from smgrid.cube._schema import recorded
from smgrid.reporting._calibration import calibration, classes
from smgrid.reporting._gapfill import SIMULATED, is_simulated
from smgrid.reporting._page import Headline, Page, Section, Table
from smgrid.reporting._proxy import agreement, proxy_scores
from smgrid.reporting._summaries_sm2rain import CIRCULAR, WEAK, sm2rain_summary

_HEADLINES = {
    "pearson": ("R in calibration", "median, against the rain that was fitted"),
    "holdout_pearson": ("R after it", "median, on the period left out"),
    "rmse": ("RMSE in calibration", "median, in mm a window"),
    "holdout_rmse": ("RMSE after it", "median, in mm a window"),
    "proxy_pearson": ("Proxy R", "median, estimated rain against gauges"),
    "direct_pearson": ("Direct R", "median, soil moisture against sensors"),
}


def sm2rain_page(result: xr.Dataset) -> Page:
    record, proxy = recorded(result, "sm2rain"), "proxy_n" in result
    builders = (proxy_scores, agreement, classes) if proxy else (calibration, classes)
    facts = [line for line in sm2rain_summary(result) if line[1] not in (WEAK, CIRCULAR)]
    tables = [
        Table("Summary", "", (), facts, 2, "half"),
        Table("Settings", "", (), setting_rows(record), 2, "half"),
    ]
    warnings = {SIMULATED: is_simulated(result), CIRCULAR: record.get("circular"), WEAK: proxy}
    places = result["proxy_n" if proxy else "status"].size
    return Page(
        title="Soil moisture judged by rain gauges" if proxy else "SM2RAIN calibration",
        subtitle=f"Rain from soil moisture, after Do et al. (2024) · {counted(places, 'place')}",
        warnings=[text for text, holds in warnings.items() if holds],
        headlines=[
            Headline(number(median(result[name].values), ".2f"), *words)
            for name, words in _HEADLINES.items()
            if name in result and result[name].count()
        ],
        sections=[
            *(section for build in builders if (section := build(result))),
            Section("How it was made", "What was scored, and with which settings.", tables),
        ],
    )
