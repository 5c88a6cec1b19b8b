"""Bytes, requests and time of a download of SMAP and half-hourly IMERG, whole beside cut.

It runs against the tests' stand-in for NASA, on this machine, so every value is simulated. Cut
files are fetched and counted. Whole granules are only listed, at the usual size of NASA's. The
stand-in's answers have fewer attributes than NASA's, so smgrid's estimate for NASA is shown too.
"""

import sys
import tempfile
from pathlib import Path

import smgrid
from common import SMALL, table, timed
from smgrid.earthdata.network import CONNECTIONS

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from nasa import serving

PRODUCTS, DELAY = ["smap", "imerg"], 0.5
COUNTY = {"bbox": (-94, 41.8, -93.5, 42.2), "subset": True}
POINT = {"points": [(42.03, -93.62)]}
PLACES = {"point": POINT, "county": COUNTY, "US": {"bbox": "conus", "subset": True}}


def download(days, **options):
    end = f"2021-07-{days:02}" if days <= 31 else "2022-06-30"
    with tempfile.TemporaryDirectory() as folder:
        return smgrid.download(PRODUCTS, folder, start="2021-07-01", end=end, **options)


def sizes(nasa, days):
    year, whole = 365 / days, download(days, dry_run=True)
    rows = [
        ["", "requests", "MB", "times less", "MB, estimate for NASA", "times less"],
        ["whole", f"{whole.requests * year:,.0f}", f"{whole.bytes * year / 1e6:,.0f}", "", "", ""],
    ]
    for name, place in PLACES.items():
        plan = download(days, dry_run=True, **place)
        nasa.reset()
        download(days, **place)
        rows.append([name, f"{len(nasa.log) * year:,.0f}"])
        for size in (nasa.bytes(), plan.bytes + nasa.bytes("cmr")):
            rows[-1] += [f"{size * year / 1e6:,.0f}", f"{whole.bytes / size:,.0f}"]
    table(f"A year, scaled from {days} days; cut downloads include the catalogue's answers", rows)


def times(nasa, jobs):
    nasa.delay = DELAY
    rows = [["", "requests", "seconds", "over requests x delay / connections"]]
    for name, days in jobs.items():
        nasa.reset()
        seconds = timed(download, days, **PLACES[name])
        least = len(nasa.log) * DELAY / CONNECTIONS
        rows.append(
            [f"{name}, {days} days", len(nasa.log), f"{seconds:.1f}", f"{seconds / least:.2f}"]
        )
    table(f"With {DELAY} s before each answer, and {CONNECTIONS} connections", rows)


if __name__ == "__main__":
    with serving(areas=None) as nasa:
        sizes(nasa, 1 if SMALL else 31)
        times(nasa, {"point": 5, "county": 1} if SMALL else {"point": 365, "county": 7})
