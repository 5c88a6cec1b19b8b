"""The 12-hourly soil moisture record of Zhang et al. (2023) for the conterminous US.

    python recipes/conus_12_hourly.py GRANULES OUTPUT

GRANULES holds SMAP L3 (9 km) and half-hourly IMERG files. OUTPUT gets cube.zarr and pqf.zarr.
Run it again after an interruption, and it goes on from where it stopped.
"""

import argparse
import sys
from pathlib import Path

import smgrid


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("granules")
    parser.add_argument("output", type=Path)
    parser.add_argument("--bbox", default="conus", help="conus, or --bbox=W,S,E,N")
    parser.add_argument("--start", default="2015-04-01")
    parser.add_argument("--end", default="2021-03-31")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--scheduler")
    args = parser.parse_args()
    cube_path, product_path = args.output / "cube.zarr", args.output / "pqf.zarr"

    with smgrid.cluster.connect(args.workers, args.scheduler):
        if cube_path.exists():  # a store appears only when it is whole
            print(f"Using the existing {cube_path}; delete it to read the granules again.")
        else:
            smgrid.ingest(args.granules, cube_path, bbox=args.bbox, start=args.start, end=args.end)
        smgrid.write(smgrid.gapfill(smgrid.open_cube(cube_path), method="pqf"), product_path)

    rmse = smgrid.open_cube(product_path)["rmse"].load()
    print(f"{product_path}: {int(rmse.count()):,} of {rmse.size:,} pixels fitted")


if __name__ == "__main__":
    try:
        main()
    except smgrid.SmgridError as error:
        sys.exit(f"Error: {error}")
