"""Where a command's work runs, and where its result goes: a store, or for points a table."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import smgrid
from smgrid.parallel.signals import exiting_on_signals

if TYPE_CHECKING:
    import xarray as xr

_SMALL = 20_000_000  # so many values take less time to fill than workers take to start


@contextmanager
def computing(
    workers: int | None, scheduler: str | None, cluster: str | None, small: bool = False
) -> Iterator[None]:
    """Start a cluster. A small job runs in this process, unless the user asks for a cluster."""
    for part in ("client", "batched"):  # our error is one line
        logging.getLogger(f"distributed.{part}").setLevel(logging.CRITICAL)
    address = scheduler or os.environ.get("DASK_SCHEDULER_ADDRESS")
    here = small and workers is None and cluster is None and not address
    with exiting_on_signals() if here else smgrid.cluster.connect(workers, scheduler, cluster):
        yield


def is_small(cube: "xr.Dataset") -> bool:
    return max(array.size for array in cube.data_vars.values()) <= _SMALL


def is_table_output(output: str) -> bool:
    suffix = Path(output).suffix.lower()
    if suffix in (".tsv", ".txt", ".xls", ".xlsx") or (suffix == ".csv" and "://" in output):
        raise smgrid.SmgridError(f"{output}: a table is written as a local .csv file. Name one.")
    return suffix == ".csv"


def check_store_or_table(output: str, inputs: list[str | None], overwrite: bool) -> None:
    """Raise unless the output may be written. Call it before any long work."""
    from smgrid.core.paths import check_store, checked_file

    (checked_file if is_table_output(output) else check_store)(output, inputs, overwrite)


def check_fits(output: str, dataset: "xr.Dataset", source: str) -> None:
    """Raise if the output is a table and the dataset is not on points."""
    if is_table_output(output) and set(dataset.sizes) - {"location", "time"}:
        raise smgrid.SmgridError(
            f"{source} is not on (location, time), so it makes no table. Write a Zarr store, and "
            "take points from it with `smgrid export`."
        )


def write_output(result: "xr.Dataset", output: str, overwrite: bool) -> "xr.Dataset":
    """Compute and write the result, and return what was written."""
    if not is_table_output(output):
        smgrid.write(result, output, overwrite=overwrite)
        return smgrid.open_cube(output)
    result = result.compute()
    columns = [str(name) for name, array in result.items() if "time" in array.dims]
    smgrid.export(result, output, variables=[*columns, "status"], overwrite=overwrite)
    return result
