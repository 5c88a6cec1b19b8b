"""A 12-hourly record at 3 km with no gaps, from the 9 km gap fill and SMAP/Sentinel-1 scenes.

    python recipes/seamless_3km.py CUBE SCENES OUTPUT [--start DATE] [--end DATE]

CUBE is SMAP and rain at 9 km, and SCENES a 3 km cube on the same slots. It uses the method
`residual`, which needs no brightness temperature, as a filled value has none.
"""

import smgrid
from _shared import computing, is_whole, parser_for, run


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("cube")
    parser.add_argument("scenes")
    parser.add_argument("output", help="a folder or a URL")
    parser.add_argument("--method", default="pqf", help="of gap filling")
    parser.add_argument("--start")
    parser.add_argument("--end")
    args = parser.parse_args()
    cube, scenes = smgrid.open_cube(args.cube), smgrid.open_cube(args.scenes)
    folder = args.output.rstrip("/")
    filled_path, fine_path = (f"{folder}/{args.method}-{km}km.zarr" for km in (9, 3))

    with computing(args):
        if not is_whole(filled_path):
            smgrid.write(smgrid.gapfill(cube, args.method), filled_path)
        filled = smgrid.open_cube(filled_path)
        if "precipitation" in cube:
            filled["precipitation"] = cube["precipitation"]
        period = {"start": args.start, "end": args.end}
        fine = smgrid.downscale(filled, scenes, "residual", every_slot=True, **period)
        smgrid.write(fine, fine_path)
    print(f"Wrote {fine_path}")


if __name__ == "__main__":
    run(main)
