"""What ``info`` and ``report`` say of the results of ``drought`` and ``aggregate``."""

import xarray as xr

from smgrid.core.errors import SmgridError, command
from smgrid.cube.schema import recorded, source_of

_MOST_NAMES = 5
_HOLDS = {"drought": "percentiles or anomalies", "aggregate": "means over regions or periods"}


def derived_summary(result: xr.Dataset) -> list[tuple[str, str]]:
    """How it was made, step by step. It is empty for any other dataset."""
    lines = []
    if means := recorded(result, "aggregate"):
        lines += _made_from(means.get("input", {}))
        if means.get("regions"):
            lines.append(("Regions", f"area-weighted means over {means['regions']}"))
        if names := [str(name) for name in means.get("left_out") or ()]:
            more = f" and {len(names) - _MOST_NAMES:,} more" if names[_MOST_NAMES:] else ""
            lines.append(("Left out", ", ".join(names[:_MOST_NAMES]) + more))
        if means.get("period"):
            lines.append(("Period", f"one value for each {means['period']}, stamped at its start"))
    if ranks := recorded(result, "drought"):
        lines += _made_from(ranks.get("made_by", {})) + _base_period(ranks)
    return lines


def _made_from(records: dict) -> list[tuple[str, str]]:
    if ranks := records.get("drought"):
        return _made_from(ranks.get("made_by", {})) + _base_period(ranks)
    made = records.get("downscale") or records.get("gapfill")
    return [("Method", made["method"])] if made else []


def _base_period(record: dict) -> list[tuple[str, str]]:
    within = f"within {record['window_days']} days of the time of year"
    return [
        ("Compared", f"{', '.join(record['variables'])}, each with its own values {within}"),
        ("Base period", f"{record['base_start']} to {record['base_end']} UTC"),
    ]


def refuse_derived(result: xr.Dataset) -> None:
    """These results have no page."""
    for name, holds in _HOLDS.items():
        if recorded(result, name):
            raise SmgridError(
                f"{source_of(result)} holds {holds}, which have no report. Give the product that "
                f"{command(name)} was given, or draw this with smgrid.plot.map()."
            )
