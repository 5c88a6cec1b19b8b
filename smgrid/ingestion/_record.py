"""A grid's inputs, settings and tallies, small enough for attributes however many the files."""

import os
from collections import Counter
from dataclasses import asdict
from typing import Any

from smgrid.ingestion._plan import Layout, Settings
from smgrid.readers._image import CARRIED, Image


def add_up(tallies: list[dict]) -> dict[str, Any]:
    totals: Counter[str] = Counter()
    removed: Counter[str] = Counter()
    for tally in tallies:
        totals.update({key: value for key, value in tally.items() if not isinstance(value, dict)})
        removed.update(tally.get("removed", {}))
    for share in ("known", "partial"):
        if f"precipitation_{share}" in totals:
            totals[f"rain_{share}"] = totals[f"precipitation_{share}"]
    return {**totals, "removed": dict(removed)}


def record_of(
    images: list[Image],
    counted: set[str],
    layout: Layout,
    settings: Settings,
    totals: dict[str, Any],
    skipped: dict[str, str],
    earlier: dict[str, Any],
) -> dict[str, Any]:
    """``earlier`` is the record of the cube that was appended to, if any, which has ``counted``."""
    record = {
        "inputs": _inputs(images, counted, skipped, earlier.get("inputs", {})),
        "skipped": dict(sorted(skipped.items())),
        "grid": layout.grid.name,
        "lattice": [layout.grid.x0, layout.grid.y0, layout.grid.dx, layout.grid.dy],
        "first_row": layout.grid.rows.start,
        "first_column": layout.grid.cols.start,
        "box": settings.box,
        "regridded": settings.lattice is not None,
        "step_seconds": settings.slots.step,
        "offset_seconds": settings.slots.offset,
        "earliest_slot": min(settings.period.start, layout.numbers.start),
        "quality": settings.quality,
        "retrieval_inputs": settings.retrieval_inputs,
        "choices": asdict(settings.choices),
        "contents": {variable: asdict(content) for variable, content in layout.contents.items()},
    }
    if any(c.timing == "state" and c.basis for c in layout.contents.values()):
        record["kind"] = "model"
    if "kept" in totals or "retrievals_kept" in earlier:
        removed = Counter(earlier.get("retrievals_removed", {}))
        removed.update(totals["removed"])
        record["retrievals_kept"] = earlier.get("retrievals_kept", 0) + totals.get("kept", 0)
        record["retrievals_removed"] = dict(removed)
    if "rain_known" in totals:
        record["rain_known"] = totals["rain_known"] / (layout.grid.size * len(layout.numbers))
    return record


def _inputs(
    images: list[Image], counted: set[str], skipped: dict[str, str], earlier: dict[str, Any]
) -> dict[str, Any]:
    used: dict[str, dict[str, str]] = {}
    gives: dict[str, set[str]] = {}
    for image in images:
        for each in (image, *image.base):
            if each.path not in skipped and each.reader != CARRIED and each.path not in counted:
                used.setdefault(image.label, {})[each.path] = each.version
        gives.setdefault(image.label, set()).add(image.variable)
    inputs = dict(earlier)
    for reader, files in used.items():
        before = earlier.get(reader, {})
        versions = Counter(files.values()) + Counter(before.get("versions", {}))
        names = [
            *(os.path.basename(path.rstrip("/")) for path in files),
            *(before[k] for k in ("first", "last") if before),
        ]
        inputs[reader] = {
            "files": versions.total(),
            "versions": dict(sorted(versions.items())),
            "first": min(names),
            "last": max(names),
        }
    for label in gives.keys() & inputs.keys():
        variables = sorted(gives[label].union(earlier.get(label, {}).get("gives", ())))
        inputs[label] = inputs[label] | {"gives": variables}
    return inputs
