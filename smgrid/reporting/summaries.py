"""Cubes, products and scores as the few lines of text that the commands print."""

import math
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from smgrid.core.variables import LAYERS, in_words, layer_in_words
from smgrid.core.words import median, number, status_name
from smgrid.cube.schema import FORMAT_KEY, PERIODS, pixel_dims, recorded
from smgrid.grids.geometry import Geometry
from smgrid.grids.slots import show
from smgrid.ingestion.versions import runs_in_words
from smgrid.methods.gapfill.product import Status, fill_warning
from smgrid.methods.sm2rain.calibrate import FEWEST_WINDOWS
from smgrid.methods.sm2rain.parameters import PARAMETERS
from smgrid.methods.sm2rain.parameters import Status as RainStatus
from smgrid.methods.validation.layers import NOT_IN_PRODUCT, layer_tables
from smgrid.methods.validation.pixel_sample import medians, shared_scores
from smgrid.reporting.derived import derived_summary
from smgrid.writers.results import is_result, validation_tables
from smgrid.writers.selection import select

_MEDIANS = {"rmse": "median RMSE {:.4f} m3 m-3", "delta_z": "median depth {:.0f} mm"}
_MEDIANS["retrieval_weight"] = "median weight of the retrievals {:.2f}"
_REASONS = {
    "no_data": "no retrievals",
    "too_few_dry_downs": "too few dry-downs (under {min_limbs} limbs)",
    "constant": "constant soil moisture",
    "no_rain_data": "rain is unknown throughout",
    "no_parameters": "no earlier parameters",
    "model_alone": "no usable retrievals",
    "not_converged": "the solver did not converge",
}
Lines = list[tuple[str, str]]
CIRCULAR = "The soil moisture was filled using rain, so this is no evidence about that rain."
WEAK = (
    "The proxy is weak. Over 607 US stations, Do et al. (2024) found proxy and direct scores to "
    "correlate at about 0.35, and at 0.1 to 0.2 in arid places. It does not replace a soil sensor."
)
_SM2RAIN_REASONS = {
    RainStatus.NO_DATA: "no soil moisture",
    RainStatus.CONSTANT: "constant soil moisture",
    RainStatus.NO_RAIN_DATA: "rain is unknown throughout",
    RainStatus.ALL_FROZEN: "every day with data is frozen",
    RainStatus.TOO_SHORT: f"too short (a fit needs {FEWEST_WINDOWS} windows with no gap)",
    RainStatus.NO_RAIN: "it never rains",
    RainStatus.NEVER_RISES: "soil moisture never rises",
    RainStatus.NO_CLASS: "no class (one of rain needs rain data in every month)",
    RainStatus.EMPTY_CLASS: "no place of its class could be calibrated",
    RainStatus.NO_PARAMETERS: "no parameters",
}
_MOST_SKIPPED = 10
_RULES = {"SMAP": "R with SMAP alone", "SMAP and model": "R with SMAP and the model"}


def summary(cube: xr.Dataset) -> Lines:
    """Where, when and how it was made. This reads no series, so it is quick at any size."""
    lines = _extent(cube)
    ingest, fill = recorded(cube, "ingest"), recorded(cube, "gapfill")
    if derived := derived_summary(cube):
        return lines + derived
    if scaled := recorded(cube, "downscale"):
        learnt = f", by {scaled['regressor']}" * ("layer" in scaled["method"])
        ancillaries = ", ".join(scaled["ancillaries"]) or "none"
        lines += [("Method", scaled["method"] + learnt), ("Ancillaries", ancillaries)]
        return lines + _holdout_lines(scaled.get("holdout"))
    if recorded(cube, "sm2rain") and _has_status(cube):
        return lines + sm2rain_summary(cube)
    if ingest:
        lines += _inputs(ingest)
        lines += [] if fill else _ingest_counts(ingest)
    if fill and _has_status(cube):
        lines += fit_summary(cube)
    return lines


def _has_status(cube: xr.Dataset) -> bool:
    """Whether ``status`` is as a method gave it. Averaging a product in time spreads it out."""
    status = cube.get("status")
    whole = status is not None and "flag_meanings" in status.attrs
    return whole and "time" not in cube["status"].dims and cube["status"].dtype.kind in "iu"


def table_columns(cube: xr.Dataset) -> Lines:
    """Which column was taken for each variable, if the cube is a table that was just opened."""
    ingest = recorded(cube, "ingest")
    return _inputs(ingest) if ingest and PERIODS in cube.encoding else []


def contents(cube: xr.Dataset) -> Lines:
    """The variables, with their dimensions and units."""
    lines = [
        (str(name), f"({', '.join(map(str, array.dims))})  {array.attrs.get('units', '')}".strip())
        for name, array in sorted(cube.data_vars.items(), key=lambda i: (-i[1].ndim, str(i[0])))
    ]
    if FORMAT_KEY in cube.attrs:
        made_by = f"written by smgrid {cube.attrs.get('smgrid_version')}"
        lines.append(("Format", f"version {cube.attrs[FORMAT_KEY]}, {made_by}"))
    return lines


def _extent(cube: xr.Dataset) -> Lines:
    dims = pixel_dims(cube)
    place = " x ".join(f"{cube.sizes[dim]:,}" for dim in dims) or "1"
    place += " cells" if len(dims) == 2 else " location" + "s" * (place != "1")
    if "grid" in (ingest := recorded(cube, "ingest") or {}):
        place += f" of {ingest['grid']}"
    if (geometry := Geometry.of(cube, dims)).located:
        lat, lon = (
            f"{np.nanmin(each):.2f} to {np.nanmax(each):.2f}"
            for each in (geometry.lat, geometry.continuous_lon)
        )
        place += f", lat {lat}, lon {lon}"
    if "time" not in cube.dims:
        return [("Place", place)]
    times = cube["time"].values
    first, last = (text.replace("T", " ") for text in np.datetime_as_string(times[[0, -1]], "m"))
    hours = np.unique(np.diff(times) / np.timedelta64(1, "h"))
    if hours.size > 1:
        period = f"{times.size:,} times, unevenly spaced, {first} to {last} UTC"
    elif hours.size:
        period = f"{times.size:,} slots of {hours[0]:g} h, {first} to {last} UTC"
    else:
        period = f"1 slot, {first} UTC"
    return [("Place", place), ("Time", period)]


def _inputs(ingest: dict) -> Lines:
    lines = [
        ("Input", f"{name}, {used['files']:,} file(s){_details(used)}")
        for name, used in ingest["inputs"].items()
    ]
    skipped = [("Skipped", f"{path}: {reason}") for path, reason in ingest["skipped"].items()]
    if (more := len(skipped) - _MOST_SKIPPED) > 0:
        skipped[_MOST_SKIPPED:] = [("Skipped", f"{more:,} more, listed in attribute smgrid_ingest")]
    stamps = [
        (in_words(variable).capitalize(), f"each value is taken to be for {text}")
        for variable, text in ingest.get("time_stamps", {}).items()
    ]
    runs = [("" if i else "IMERG run", text) for i, text in enumerate(runs_in_words(ingest))]
    return lines + runs + stamps + skipped


def _details(used: dict) -> str:
    if "versions" in used:
        versions = ", ".join(filter(None, used["versions"]))
        return f" ({versions})" if versions else f": {', '.join(used.get('gives', ()))}"
    return ": " + ", ".join(f"{ours} from {name}" for ours, name in used["variables"].items())


def _matched(ingest: dict, variable: str) -> str:
    """Which locations have the variable, and from how far."""
    match, total = ingest["matched"][variable], ingest["locations"]
    count, km = match["locations"], match["max_distance_km"]
    origin = "it from their own site" if km is None else f"it from the nearest within {km:g} km"
    rest = f"; the other {total - count:,} stay NaN" if count < total else ""
    return f"{count:,} of {total:,} locations take {origin}{rest}"


def _ingest_counts(ingest: dict) -> Lines:
    lines = []
    if "retrievals_kept" in ingest:
        kept = f"{ingest['retrievals_kept']:,} kept (quality {ingest['quality']})"
        if "locations" in ingest:
            kept += f", at {ingest['locations_with_values']:,} of {ingest['locations']:,} locations"
        sampled = ingest.get("kind") in ("station", "model")
        lines.append(("Soil moisture", f"{kept}, one a slot") if sampled else ("Retrievals", kept))
        lines += [
            ("", f"{n:,} removed: {rule}") for rule, n in ingest["retrievals_removed"].items()
        ]
    if "rain_known" in ingest:
        # Rounded down, so that 100% means all.
        lines.append(
            ("Rain", f"known for {np.floor(ingest['rain_known'] * 1000) / 10:g}% of values")
        )
    for variable in ingest.get("matched", {}):
        label = "" if variable == "precipitation" else "Air temperature"
        lines.append((label, _matched(ingest, variable)))
    return lines


def fit_summary(product: xr.Dataset) -> Lines:
    """The method of a gap-filled product, and how many of its pixels were fitted."""
    fill = recorded(product, "gapfill")
    shown = [name for name in _MEDIANS if name in product]
    if "retrieval_weight" in shown:  # the smoother's depth would be taken for a layer's
        shown = ["retrieval_weight"]
    maps = product[["status", *shown]].compute()
    maps = in_region(maps)
    fitted = _by_meaning(maps["status"])["fitted"]
    lines = [
        ("Method", fill["method"] + ("" if fill["fitted"] else ", with earlier parameters")),
        ("Pixels", f"{int(fitted.sum()):,} of {fitted.size:,} {'fitted' if shown else 'filled'}"),
        *(("", line) for line in _left_out(maps["status"], fill)),
    ]
    if len(layers := [layer_in_words(name) for name in LAYERS if name in product]) > 1:
        lines.insert(1, ("Layers", ", ".join(layers)))
    if fitted.any() and shown:
        medians = maps.where(fitted).median()
        known = [name for name in shown if medians[name].notnull()]  # a probe has no depth
        lines.append(("Fit", ", ".join(_MEDIANS[n].format(medians[n].item()) for n in known)))
    return lines


def in_region(maps: xr.Dataset) -> xr.Dataset:
    """Of a region's maps, only its own cells, in a row. Other maps stay as they are."""
    if "region_share" not in maps.coords or maps["region_share"].ndim != 2:
        return maps
    share = maps["region_share"]
    cells = (xr.Variable("cell", index) for index in np.nonzero(share.values > 0))
    return maps.isel(dict(zip(share.dims, cells, strict=True)))


def gapfill_warning(product: xr.Dataset) -> str | None:
    """What the gapfill command warns of, once the product is written."""
    return fill_warning(product)


def _left_out(status: xr.DataArray, settings: dict) -> list[str]:
    """How many pixels are not filled, for each reason."""
    fates = {"model_alone": "from the soil model alone"}
    return [
        f"{int(pixels.sum()):,} {fates.get(why, 'left out')}: "
        + (_REASONS[why].format_map(settings) if why in _REASONS else why.replace("_", " "))
        for why, pixels in _by_meaning(status).items()
        if why != "fitted" and pixels.any()
    ]


def _by_meaning(status: xr.DataArray) -> dict[str, xr.DataArray]:
    meanings = zip(status.flag_meanings.split(), status.flag_values, strict=True)
    return {meaning: status == value for meaning, value in meanings}


def _holdout_lines(scores: dict | None) -> Lines:
    if not scores or not scores["n"]:
        return [("Held out", "nothing, as no scene is large enough")] if scores else []
    errors = ", ".join(f"{name} {error:.4f}" for name, error in scores["ubrmse"].items())
    return [
        ("Held out", f"{scores['n']:,} fine values, in blocks of {scores['scenes']} scene(s)"),
        ("ubRMSE", f"{errors} m3 m-3"),
    ]


def method_table(scores: xr.Dataset) -> list[str]:
    """Medians over the pixels that every method scored. A method with no score is ignored."""
    table, shared = shared_scores(scores)
    if not shared.any():
        return []
    styles = (
        ("RMSE", ".4f"),
        ("R", ".3f"),
        ("RMSE / linear's", ".3f"),
        ("90% interval covers", ".1%"),
    )
    rows = {name: [f"{name:8}"] for name in ("Method", *scores["method"].values)}
    for (head, style), (name, values) in zip(styles, medians(table, scores).items(), strict=True):
        if np.isnan(values).all():
            continue
        errors = scores.get(f"{name}_error", values * np.nan)
        cells = [head] + [
            "-" if np.isnan(value) else f"{value:{style}}" + f" ± {error:{style}}" * (error >= 0)
            for value, error in zip(values.tolist(), np.asarray(errors).tolist(), strict=True)
        ]
        for row, cell in zip(rows.values(), cells, strict=True):
            row.append(cell.rjust(max(6, *map(len, cells))))
    lines = ["  ".join(row) for row in rows.values()]
    lines.append(
        f"Medians over {shared.sum():,} of {shared.size:,} pixels, with "
        f"{int(table['n'].sum(axis=1).max()):,} hidden retrievals. RMSE is in m3 m-3."
    )
    if population := recorded(scores, "crossvalidate").get("pixels_with_retrievals"):
        lines.append(
            f"They are a sample of the {population:,} with retrievals; ± is one standard error."
        )
    return lines


def unscored(scores: xr.Dataset) -> list[str]:
    """For each method, how many pixels have no score, and why."""
    lines, record = [], recorded(scores, "crossvalidate")
    for method in scores["method"].values:
        own = scores.sel({"method": method})
        reasons = _left_out(own["status"], record)
        if empty := int(((own["status"] == Status.FITTED) & (own["n"] == 0)).sum()):
            reasons.append(f"{empty:,} left out: no hidden retrieval that every method fills")
        lines += [f"{method}: {reason}" for reason in reasons]
    return lines


def validation_summary(result: xr.Dataset) -> Lines:
    scored = result.sizes["location"]
    lines = [("Sensors", f"{scored:,} of {scored + result.sizes['left_out']:,} scored")]
    if "layer" in result.dims:
        lines = [("Surface sensors", lines[0][1])]
    lines += [("", f"{n:,} left out: {why}") for why, n in _counts(result["left_out_reason"])]
    rules = [(_RULES.get(rule, rule), n) for rule, n in _counts(result["chosen_by"])]
    if chosen := [f"by {rule} in {n:,} pixel(s)" for rule, n in rules if rule != "only sensor"]:
        lines.append(("Choice", ", ".join(chosen)))
    sources = (f"{source} at {n:,} station(s)" for source, n in _counts(result["rain_source"]))
    lines.append(("Event rain", ", ".join(sources)))

    frames = validation_tables(result)
    scores = frames["summary"].set_index(["product", "subset"])
    peaks = frames["peak_summary"].set_index(["product", "rain"])
    heads = ("pairs", "R", "anom. R", "R gaps", "ubRMSE", "bias", "CSI", "CSI heavy")
    lines.append(("Medians", "".join(f"{head:>10}" for head in heads)))
    for name in result["product"].values:
        overall, gaps = scores.loc[name, "overall"], scores.loc[name, "non_synchronous"]
        cells = [overall["pearson"], overall["anomaly_pearson"], gaps["pearson"]]
        cells += [overall["ubrmse"], overall["mbd"]]
        cells += list(peaks.loc[name]["csi"])
        texts = [f"{overall['n']:,.0f}", *("-" if pd.isna(c) else f"{c:.3f}" for c in cells)]
        lines.append((f"  {name}", "".join(f"{text:>10}" for text in texts)))
    gaps = result["note"].sel(subset="non_synchronous")
    for label, notes in (("No R in gaps", gaps), ("No CSI", result["peak_note"].sel(rain="all"))):
        if (notes != "").all():
            lines.append((label, "; ".join(note for note, _ in _counts(notes))))
    return lines + _layer_lines(result)


def _layer_lines(result: xr.Dataset) -> Lines:
    if not (tables := layer_tables(result)):
        return []
    heads = ("stations", "pairs", "R", "anom. R", "ubRMSE", "bias")
    lines = [("Medians by layer", "".join(f"{head:>10}" for head in heads))]
    for row in tables["layer_summary"].to_dict("records"):
        forms = {"stations": ",", "n": ",.0f"}
        forms |= dict.fromkeys(("pearson", "anomaly_pearson", "ubrmse", "mbd"), ".3f")
        cells = ("-" if pd.isna(row[name]) else format(row[name], f) for name, f in forms.items())
        label = f"  {row['product']}, {layer_in_words(row['layer'])}"
        lines.append((label, "".join(f"{cell:>10}" for cell in cells)))
    for layer in result["layer"].values:
        notes = result["layer_note"].sel(layer=layer).transpose("product", "site").values
        for why in sorted(set(notes.ravel()) - {"", NOT_IN_PRODUCT}):
            count = np.count_nonzero((notes == why).any(axis=0))
            lines.append(("", f"{layer_in_words(layer)}, {count:,} station(s): {why}"))
    return lines


def _counts(texts: xr.DataArray) -> list[tuple[str, int]]:
    return Counter(texts.values.ravel().tolist()).most_common()


def error_name(result: xr.Dataset) -> str:
    """What the products are ranked by."""
    return "ubRMSE" if "n" in result else "error by the three-cornered hat"


def comparison_summary(result: xr.Dataset) -> Lines:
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


def sm2rain_summary(result: xr.Dataset) -> Lines:
    record = recorded(result, "sm2rain")
    maps = result.drop_dims("time", errors="ignore").compute()
    lines = _proxy(maps) if "proxy_n" in maps else _places(maps) + _scores(maps, record)
    return lines + [("Circular", CIRCULAR)] * bool(record.get("circular"))


def _places(maps: xr.Dataset) -> Lines:
    counts = Counter(map(RainStatus, maps["status"].values.ravel().tolist()))
    done = f"{counts.pop(RainStatus.FITTED, 0):,} of {maps['status'].size:,}"
    lines = [("Places", f"{done} {'calibrated' if 'z' in maps else 'estimated'}")]
    lines += [("", f"{n:,} left out: {_SM2RAIN_REASONS[why]}") for why, n in sorted(counts.items())]
    if "z" in maps and maps["z"].notnull().any():
        found = (f"{name} {median(maps[name].values):.3g}" for name in PARAMETERS if name in maps)
        lines.append(("Parameters", ("median " if maps["z"].size > 1 else "") + ", ".join(found)))
    return lines


def _scores(maps: xr.Dataset, record: dict) -> Lines:
    if "rmse" not in maps or maps["rmse"].isnull().all():
        return []
    hours, last = 24 * record["step_days"] * record["window"], record["calibrated"][1][:10]
    lines = [("Scores", f"of {hours:g} h sums" + (", as medians" if maps["z"].size > 1 else ""))]
    for label, prefix, period in (("Calibration", "", "to"), ("Left out", "holdout_", "after")):
        if f"{prefix}rmse" in maps:
            text = _medians(maps, prefix, ("rmse", "pearson", "nrmse", "pbias"))
            lines.append((label, f"{text} ({period} {last})"))
    return lines


def _proxy(scores: xr.Dataset) -> Lines:
    scored = int(scores["proxy_nrmse"].count())
    lines = [("Places", f"{scored:,} of {scores.sizes['location']:,} scored")]
    notes = Counter(filter(None, scores["note"].values.tolist()))
    lines += [("", f"{n:,} {note}") for note, n in notes.items()]
    for label, kind, what in (("Proxy", "proxy_", "rain"), ("Direct", "direct_", "soil moisture")):
        if f"{kind}n" in scores and scores[f"{kind}nrmse"].count():
            text = _medians(scores, kind, ("pearson", "nrmse", "pbias"))
            lines.append((label, f"median {text} ({what})"))
    if "group" in scores.dims and (overall := scores.sel(group="all"))["stations"] > 2:
        r = overall["agreement_pearson"].sel(indicator="pearson").item()
        same = (
            f"PBIAS has one sign at {overall['same_sign'].item()} of {overall['stations'].item()}"
        )
        lines.append(("Agreement", f"the two Rs correlate at {r:.2f}; {same}"))
    return [*lines, ("Caution", WEAK)]


def _medians(maps: xr.Dataset, prefix: str, names: tuple[str, ...]) -> str:
    forms = {"rmse": "RMSE {:.3f} mm", "pearson": "R {:.3f}", "nrmse": "NRMSE {:.2f}"}
    forms["pbias"] = "PBIAS {:+.0f}%"
    known = {name: maps[prefix + name] for name in names if prefix + name in maps}
    texts = [forms[name].format(median(v.values)) for name, v in known.items() if v.count()]
    return ", ".join(texts) or "too few windows to score"


def export_summary(
    dataset: xr.Dataset, paths: list[Path], as_table: bool, variables: list[str], **part: Any
) -> Lines:
    """What ``export`` wrote to ``paths``, given these ``variables`` and this box or period."""
    size = sum(path.stat().st_size for path in paths)
    files = f"{size / 1e6:,.1f} MB" if size >= 1e6 else f"{math.ceil(size / 1e3)} kB"
    if len(paths) > 1:
        files = f"{len(paths):,}, such as {max(paths, key=lambda p: len(p.name)).name}; {files}"
    written = ("Files" if len(paths) > 1 else "Size", files)
    if is_result(dataset, paths[0]):
        return [written]
    selection = select(dataset, variables, **part)
    data, geometry = selection.data, selection.geometry
    places = " x ".join(f"{count:,}" for count in geometry.shape)
    if geometry.raster:
        places += f", {geometry.raster.grid.name}"
    elif selection.is_points and geometry.lat.size <= 3 and geometry.located:
        known = [(i,) for i, each in enumerate(geometry.lat + geometry.lon) if math.isfinite(each)]
        places += f", at {'; '.join(dict.fromkeys(map(geometry.name, known)))}"
    lines = [("Locations" if selection.is_points else "Cells", places)]
    if selection.has_time:
        first, last = data["time"].values[[0, -1]].astype("datetime64[s]").astype(int).tolist()
        lines.append(("Slots", f"{data.sizes['time']:,}, from {show(first)} to {show(last)} UTC"))
    names = variables or (selection.columns() if as_table else list(map(str, data)))
    names = sorted(names, key=lambda name: ("time" not in data[name].dims, name))
    more = f" and {len(names) - 8} more" if names[8:] else ""
    return [*lines, ("Variables", ", ".join(names[:8]) + more), written]
