"""The names of the files that results are written to.

They are here so that a command can refuse a bad output before it starts its work.
"""

from pathlib import Path

from smgrid.core.errors import SmgridError
from smgrid.core.paths import Location

VALIDATION, COMPARISON, PROXY = "validation.nc", "comparison.nc", "proxy.nc"
PAGE = "report.html"
VALIDATION_TABLES = (
    *("summary", "peak_summary", "scores", "peaks", "stations", "left_out"),
    *("layer_summary", "layers"),  # only for a product with deeper layers
)

VALIDATION_FILES = (VALIDATION, *(f"{table}.csv" for table in VALIDATION_TABLES))
COMPARISON_FILES = (COMPARISON, "area.csv", "places.csv")
PROXY_FILES = (PROXY, "scores.csv", "agreement.csv")


def check_table_name(path: Location) -> None:
    """Refuse to write a table of scores under a name that promises a map or a store."""
    if Path(path).suffix.lower() in (".tif", ".tiff", ".zarr"):
        raise SmgridError(f"{path}: these scores are a table. End the name in .csv or .nc.")
