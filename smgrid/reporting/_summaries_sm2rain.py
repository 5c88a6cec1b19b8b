"""What SM2RAIN gave, as labelled lines of text."""

from collections import Counter

import xarray as xr

from smgrid.core._words import median
from smgrid.cube._schema import recorded
from smgrid.methods.sm2rain._fit import FEWEST_WINDOWS
from smgrid.methods.sm2rain._schema import PARAMETERS, Status

Lines = list[tuple[str, str]]
CIRCULAR = "The soil moisture was filled using rain, so this is no evidence about that rain."
WEAK = (
    "The proxy is weak. Over 607 US stations, Do et al. (2024) found proxy and direct scores to "
    "correlate at about 0.35, and at 0.1 to 0.2 in arid places. It does not replace a soil sensor."
)
_REASONS = {
    Status.NO_DATA: "no soil moisture",
    Status.CONSTANT: "constant soil moisture",
    Status.NO_RAIN_DATA: "rain is unknown throughout",
    Status.ALL_FROZEN: "every day with data is frozen",
    Status.TOO_SHORT: f"too short (a fit needs {FEWEST_WINDOWS} windows with no gap)",
    Status.NO_RAIN: "it never rains",
    Status.NEVER_RISES: "soil moisture never rises",
    Status.NO_CLASS: "no class (one of rain needs rain data in every month)",
    Status.EMPTY_CLASS: "no place of its class could be calibrated",
    Status.NO_PARAMETERS: "no parameters",
}


def sm2rain_summary(result: xr.Dataset) -> Lines:
    record = recorded(result, "sm2rain")
    maps = result.drop_dims("time", errors="ignore").compute()
    lines = _proxy(maps) if "proxy_n" in maps else _places(maps) + _scores(maps, record)
    return lines + [("Circular", CIRCULAR)] * bool(record.get("circular"))


def _places(maps: xr.Dataset) -> Lines:
    counts = Counter(map(Status, maps["status"].values.ravel().tolist()))
    done = f"{counts.pop(Status.FITTED, 0):,} of {maps['status'].size:,}"
    lines = [("Places", f"{done} {'calibrated' if 'z' in maps else 'estimated'}")]
    lines += [("", f"{n:,} left out: {_REASONS[why]}") for why, n in sorted(counts.items())]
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
