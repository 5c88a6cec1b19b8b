"""A comparison as a few lines of text."""

from collections import Counter

import numpy as np
import xarray as xr

from smgrid.core._words import number, status_name


def error_name(result: xr.Dataset) -> str:
    """What the products are ranked by."""
    return "ubRMSE" if "n" in result else "error by the three-cornered hat"


def comparison_summary(result: xr.Dataset) -> list[tuple[str, str]]:
    first, last = np.datetime_as_string(result["time"].values[[0, -1]], "D")
    lines = [
        ("Compared", f"{result['best'].size:,} place(s), {first} to {last}"),
        ("Ranked by", f"the median {error_name(result)}, in m3 m-3"),
    ]
    for position in np.argsort(result["rank"].values, kind="stable"):
        own = result.isel(product=position).isel(season=0, missing_dims="ignore")
        text = f"{own['product'].item()}: {number(own['median_error'].item(), '.4f')}"
        text += f", best at {int((result['best'] == position).sum()):,}"
        if "n" in own:
            text += f"; area mean R {number(own['area_pearson'].item(), '.2f')}"
            text += f" on {own['area_n'].item():,} pairs"
        lines.append((number(own["rank"].item(), ".0f"), text))
    for label, name in (
        ("Hat", "hat_status"),
        ("Collocation", "tc_status"),
        ("Rescaling", "rescale_status"),
    ):
        if name in result:
            counts = sorted(Counter(result[name].values.ravel().tolist()).items())
            words = ", ".join(f"{n:,} {status_name(result[name], code)}" for code, n in counts)
            lines.append((label, words + " (products x places)" * ("product" in result[name].dims)))
    if "hat_status" not in result:
        lines.append(("Hat", "needs three products"))
    return lines
