"""Choose the format, check the files that it would write, and write them."""

import math
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from smgrid.core.errors import SmgridError
from smgrid.core.paths import check_files, local_path, writing
from smgrid.core.words import position
from smgrid.grids.slots import show
from smgrid.parallel.tasks import tracker
from smgrid.writers.csv import series_tables, write_csv_parts
from smgrid.writers.geotiff import map_names, write_maps
from smgrid.writers.netcdf import daily_names, write_daily, write_netcdf
from smgrid.writers.selection import Selection

FORMATS = ("netcdf", "daily", "geotiff", "csv")
MOST_ROWS = 50_000_000
_SUFFIXES = {
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".csv": "csv",
    ".tif": "geotiff",
    ".tiff": "geotiff",
}


def format_of(output: str, asked: str | None) -> str:
    implied = _SUFFIXES.get(local_path(output).suffix.lower())
    chosen = asked.lower() if asked else implied
    if chosen is None:
        raise SmgridError(
            f"The name {output} gives no format. End it in .nc or .csv, or add --format geotiff "
            "or --format daily for a folder of files."
        )
    if chosen not in FORMATS:
        raise SmgridError(f"There is no format {asked!r}; choose from {', '.join(FORMATS)}.")
    if implied not in (None, chosen):
        remedy = "Name a folder" if chosen in ("daily", "geotiff") else "Change the name"
        raise SmgridError(f"{output} is no name for --format {chosen}. {remedy}.")
    return chosen


def export(
    selection: Selection, output: str, form: str, *, named: list[str], overwrite: bool
) -> list[tuple[str, str]]:
    """Write the selection and return a summary. ``named`` are the variables asked for by name."""
    paths = _paths(selection, local_path(output), form)
    check_files(paths, [selection.source], overwrite)
    names = [str(name) for name in selection.data.data_vars]
    if form == "csv":
        names = named or [name for name in names if "time" in selection.data[name].dims]
        write_csv_parts(_tables(selection, names), paths[0])
    elif form == "netcdf":
        write_netcdf(selection, paths[0])
    else:
        with writing(output):
            paths[0].parent.mkdir(parents=True, exist_ok=True)
            (write_daily if form == "daily" else write_maps)(selection, paths)
    return _summary(selection, names, paths)


def _paths(selection: Selection, output: Path, form: str) -> list[Path]:
    if form == "daily":
        return [output / name for name in daily_names(selection, Path(selection.source).stem)]
    if form != "geotiff":
        return [output]
    names = map_names(selection)
    if output.suffix.lower() not in _SUFFIXES:
        return [output / name for name in names]
    if len(names) > 1:
        raise SmgridError(
            f"{output} can hold one map, but this is {len(names):,}. Name a folder and add "
            "--format geotiff, or choose one --variable and one slot with --start and --end."
        )
    return [output]


def _tables(selection: Selection, names: list[str]) -> Iterator[pd.DataFrame]:
    places, slots = math.prod(selection.shape), selection.data.sizes["time"]
    if places * slots > MOST_ROWS:
        raise SmgridError(
            f"{places:,} places at {slots:,} times are over the {MOST_ROWS:,} rows of a CSV. "
            "Narrow it with --pixel, --bbox, --start or --end, or export NetCDF."
        )
    data = selection.as_points().data
    static = [name for name in names if "time" not in data[name].dims]
    with tracker.get()("Writing", places) as advance:
        for table in series_tables(data, static):
            yield table
            for _ in range(len(table) // slots):
                advance()


def _summary(selection: Selection, names: list[str], paths: list[Path]) -> list[tuple[str, str]]:
    data = selection.data
    places = " x ".join(f"{size:,}" for size in selection.shape)
    if selection.placement:
        places += f", {selection.placement.grid.name}"
    elif not selection.is_grid and selection.shape[0] <= 3 and {"lat", "lon"} <= set(data.coords):
        found = zip(data["lat"].values.flat, data["lon"].values.flat, strict=False)
        known = dict.fromkeys(position(*each) for each in found if math.isfinite(sum(each)))
        places += f", at {'; '.join(known)}" if known else ""
    first, last = data["time"].values[[0, -1]].astype("datetime64[s]").astype(int).tolist()
    names = sorted(names, key=lambda name: ("time" not in data[name].dims, name))
    size = sum(path.stat().st_size for path in paths)
    files = f"{size / 1e6:,.1f} MB" if size >= 1e6 else f"{math.ceil(size / 1e3)} kB"
    if len(paths) > 1:
        files = f"{len(paths):,}, such as {max(paths, key=lambda p: len(p.name)).name}; {files}"
    return [
        ("Cells" if selection.is_grid else "Locations", places),
        ("Slots", f"{data.sizes['time']:,}, from {show(first)} to {show(last)} UTC"),
        ("Variables", ", ".join(names[:8]) + (f" and {len(names) - 8} more" if names[8:] else "")),
        ("Files" if len(paths) > 1 else "Size", files),
    ]
