"""What a cube or product holds, as labelled lines of text."""

import numpy as np
import xarray as xr

from smgrid.cube._schema import FORMAT_KEY, pixel_dims, recorded
from smgrid.reporting._fit import fit_summary
from smgrid.reporting._summaries_sm2rain import sm2rain_summary

Lines = list[tuple[str, str]]
_MOST_SKIPPED = 10


def summary(cube: xr.Dataset) -> Lines:
    """Reads attributes and maps only, so it is quick on a cube of any size."""
    lines = _extent(cube)
    ingest, fill = recorded(cube, "ingest"), recorded(cube, "gapfill")
    if scaled := recorded(cube, "downscale"):
        learnt = f", by {scaled['regressor']}" * ("layer" in scaled["method"])
        ancillaries = ", ".join(scaled["ancillaries"]) or "none"
        return [*lines, ("Method", scaled["method"] + learnt), ("Ancillaries", ancillaries)]
    if recorded(cube, "sm2rain"):
        return lines + sm2rain_summary(cube)
    if ingest:
        lines += _inputs(ingest)
        lines += [] if fill else _tallies(ingest)
    if fill and "status" in cube:
        lines += fit_summary(cube, fill)
    return lines


def contents(cube: xr.Dataset) -> Lines:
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
    place += " cells" if len(dims) == 2 else " locations"
    if "grid" in (ingest := recorded(cube, "ingest") or {}):
        place += f" of {ingest['grid']}"
    if "lat" in cube.coords and "lon" in cube.coords:
        lat, lon = (
            f"{cube[c].min().item():.2f} to {cube[c].max().item():.2f}" for c in ("lat", "lon")
        )
        place += f", lat {lat}, lon {lon}"
    if "time" not in cube.dims:
        return [("Place", place)]
    times = cube["time"].values
    first, last = (text.replace("T", " ") for text in np.datetime_as_string(times[[0, -1]], "m"))
    period = f"1 slot, {first} UTC"
    if times.size > 1:
        hours = (times[1] - times[0]) / np.timedelta64(1, "h")
        period = f"{times.size:,} slots of {hours:g} h, {first} to {last} UTC"
    return [("Place", place), ("Time", period)]


def _inputs(ingest: dict) -> Lines:
    lines = [
        ("Input", f"{name}, {used['files']:,} file(s){_details(used)}")
        for name, used in ingest["inputs"].items()
    ]
    skipped = [("Skipped", f"{path}: {reason}") for path, reason in ingest["skipped"].items()]
    if (more := len(skipped) - _MOST_SKIPPED) > 0:
        skipped[_MOST_SKIPPED:] = [("Skipped", f"{more:,} more, listed in attribute smgrid_ingest")]
    return lines + skipped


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


def _tallies(ingest: dict) -> Lines:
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
