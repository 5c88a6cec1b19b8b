"""A validation as a few lines of text."""

from collections import Counter

import pandas as pd
import xarray as xr

from smgrid.writers._validation import tables

_RULES = {"SMAP": "R with SMAP alone", "SMAP and model": "R with SMAP and the model"}


def validation_summary(result: xr.Dataset) -> list[tuple[str, str]]:
    scored = result.sizes["location"]
    lines = [("Sensors", f"{scored:,} of {scored + result.sizes['left_out']:,} scored")]
    lines += [("", f"{n:,} left out: {why}") for why, n in _counts(result["left_out_reason"])]
    rules = [(_RULES.get(rule, rule), n) for rule, n in _counts(result["chosen_by"])]
    if chosen := [f"by {rule} in {n:,} pixel(s)" for rule, n in rules if rule != "only sensor"]:
        lines.append(("Choice", ", ".join(chosen)))
    sources = (f"{source} at {n:,} station(s)" for source, n in _counts(result["rain_source"]))
    lines.append(("Event rain", ", ".join(sources)))

    frames = tables(result)
    scores = frames["summary"].set_index(["product", "subset"])
    peaks = frames["peak_summary"].set_index(["product", "rain"])
    heads = ("pairs", "R", "R gaps", "ubRMSE", "bias", "CSI", "CSI heavy")
    lines.append(("Medians", "".join(f"{head:>10}" for head in heads)))
    for name in result["product"].values:
        overall, gaps = scores.loc[name, "overall"], scores.loc[name, "non_synchronous"]
        cells = [overall["pearson"], gaps["pearson"], overall["ubrmse"], overall["mbd"]]
        cells += list(peaks.loc[name]["csi"])
        texts = [f"{overall['n']:,.0f}", *("-" if pd.isna(c) else f"{c:.3f}" for c in cells)]
        lines.append((f"  {name}", "".join(f"{text:>10}" for text in texts)))
    gaps = result["note"].sel(subset="non_synchronous")
    for label, notes in (("No R in gaps", gaps), ("No CSI", result["peak_note"].sel(rain="all"))):
        if (notes != "").all():
            lines.append((label, "; ".join(note for note, _ in _counts(notes))))
    return lines


def _counts(texts: xr.DataArray) -> list[tuple[str, int]]:
    return Counter(texts.values.ravel().tolist()).most_common()
