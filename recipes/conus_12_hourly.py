"""The 12-hourly soil moisture record of Zhang et al. (2023) for the conterminous US.

    python recipes/conus_12_hourly.py GRANULES OUTPUT

GRANULES holds SMAP L3 (9 km) and half-hourly IMERG files. OUTPUT gets cube.zarr and pqf.zarr.
Both may be URLs. Run it again after an interruption, and it goes on from where it stopped.
"""

import smgrid
from _shared import computing, is_whole, parser_for, run


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("granules")
    parser.add_argument("output", help="a folder or a URL")
    parser.add_argument("--bbox", default="conus", help="conus, or --bbox=W,S,E,N")
    parser.add_argument("--start", default="2015-04-01")
    parser.add_argument("--end", default="2021-03-31")
    args = parser.parse_args()
    cube_path, product_path = (f"{args.output.rstrip('/')}/{n}.zarr" for n in ("cube", "pqf"))

    with computing(args):
        if is_whole(cube_path):
            print(f"Using the existing {cube_path}; delete it to read the granules again.")
        else:
            smgrid.ingest(args.granules, cube_path, bbox=args.bbox, start=args.start, end=args.end)
        smgrid.write(smgrid.gapfill(cube_path, method="pqf"), product_path)

    rmse = smgrid.open_cube(product_path)["rmse"].load()
    print(f"{product_path}: {int(rmse.count()):,} of {rmse.size:,} pixels fitted")


if __name__ == "__main__":
    run(main)
