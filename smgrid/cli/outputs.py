"""A command's result goes to a store, or for points to a table."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import smgrid

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_EXPORTED = (".nc", ".nc4", ".tif", ".tiff")


def is_table_output(output: str) -> bool:
    suffix = Path(output).suffix.lower()
    if suffix in (".tsv", ".txt", ".xls", ".xlsx") or (suffix == ".csv" and "://" in output):
        raise smgrid.SmgridError(f"{output}: a table is written as a local .csv file. Name one.")
    return suffix == ".csv"


def check_store(output: str, inputs: list[str | None], overwrite: bool) -> None:
    """Raise unless a store may be written there. Call it before any long work."""
    from smgrid.cube.build import check_target

    if os.path.realpath(output) in (os.path.realpath(path) for path in inputs if path):
        raise smgrid.SmgridError(f"{output} is an input too. Choose another output.")
    if (suffix := Path(output).suffix.lower()) in (*_EXPORTED, ".csv"):
        raise smgrid.SmgridError(
            f"{output}: this command writes a Zarr store, so end its name in .zarr. "
            f"`smgrid export` then makes a {suffix} file of it."
        )
    check_target(output, overwrite)


def check_store_or_table(output: str, inputs: list[str | None], overwrite: bool) -> None:
    from smgrid.core.paths import checked_file

    (checked_file if is_table_output(output) else check_store)(output, inputs, overwrite)


def check_fits(output: str, dataset: "xr.Dataset", source: str) -> None:
    if is_table_output(output) and set(dataset.sizes) - {"location", "time"}:
        raise smgrid.SmgridError(
            f"{source} is not on (location, time), so it makes no table. Write a Zarr store, and "
            "take points from it with `smgrid export`."
        )


def write_result(
    result: "xr.Dataset", source: "xr.Dataset", output: str, overwrite: bool
) -> "xr.Dataset":
    """Compute and write it, and give back what was written."""
    if is_table_output(output):
        _write_table(result := result.compute(), source, output)
        return result
    smgrid.write(result, output, overwrite=overwrite)
    return smgrid.open_cube(output)


def _write_table(result: "xr.Dataset", source: "xr.Dataset", output: str) -> None:
    """If ``source`` came from a table, each site keeps to its own period."""
    from smgrid.core.paths import local_path
    from smgrid.cube.schema import own_periods
    from smgrid.writers.csv import series_tables, write_csv_parts

    inside = own_periods(source)

    def parts() -> Iterator["pd.DataFrame"]:
        done = 0
        for part in series_tables(result, ["status"] * ("status" in result)):
            yield part if inside is None else part[inside.ravel()[done : done + len(part)]]
            done += len(part)

    write_csv_parts(parts(), local_path(output))
