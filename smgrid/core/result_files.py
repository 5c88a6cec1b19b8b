"""The files in the folder of each kind of result.

They are listed here so that a command can refuse a taken folder before it starts its work.
"""

VALIDATION, COMPARISON, PROXY = "validation.nc", "comparison.nc", "proxy.nc"
PAGE = "report.html"
VALIDATION_TABLES = ("summary", "peak_summary", "scores", "peaks", "stations", "left_out")

VALIDATION_FILES = (VALIDATION, *(f"{table}.csv" for table in VALIDATION_TABLES))
COMPARISON_FILES = (COMPARISON, "area.csv", "places.csv")
PROXY_FILES = (PROXY, "scores.csv", "agreement.csv")
