"""What the export command prints."""

import math
from pathlib import Path
from typing import Any

import xarray as xr

from smgrid.grids.slots import show
from smgrid.writers.results import is_result
from smgrid.writers.selection import select


def export_summary(
    dataset: xr.Dataset, paths: list[Path], as_table: bool, variables: list[str], **part: Any
) -> list[tuple[str, str]]:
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
