"""Make smgrid/plotting/outlines.npz from the shapefiles of Natural Earth (public domain).

    python scripts/make_outlines.py FOLDER

FOLDER holds the 1:10 million and 1:50 million files, at any depth.
"""

import sys
from pathlib import Path

import numpy as np
import shapely
from pyogrio.raw import read

from smgrid.plotting.outlines import FILE, PER_DEGREE

TOLERANCE = 0.01  # degrees, about a third of a 3 km cell
SMALLEST_LAKE = 0.08  # square degrees
LONGEST = 400  # points in a line, so that a small map loads little that it does not show


def shapes(folder, name, *columns):
    _, _, geometry, fields = read(next(Path(folder).rglob(f"ne_{name}.shp")), columns=columns)
    return shapely.from_wkb(geometry), *fields


def state_borders(folder):
    """Of the large countries that the smaller scale has states for: the edges that two share."""
    large = set(shapes(folder, "50m_admin_1_states_provinces_lakes", "adm0_a3")[1])
    states, countries = shapes(folder, "10m_admin_1_states_provinces_lakes", "adm0_a3")
    shared = []
    for country in sorted(large):
        rings = shapely.boundary(states[countries == country])
        first, second = shapely.STRtree(rings).query(rings, "intersects")
        shared += list(shapely.intersection(rings[first], rings[second])[first < second])
    return shapely.line_merge([each for each in shared if each.length])


def packed(lines):
    """Steps from point to point as small whole numbers, which compress well, and lines' lengths."""
    parts = shapely.simplify(shapely.get_parts(lines), TOLERANCE)
    points = [np.rint(shapely.get_coordinates(part) * PER_DEGREE) for part in parts]
    cut = [each[i : i + LONGEST + 1] for each in points for i in range(0, len(each) - 1, LONGEST)]
    steps = np.diff(np.concatenate(cut), axis=0, prepend=[[0, 0]])
    return steps.astype(np.int32).T.copy(), np.array([len(each) for each in cut], np.int16)


def main(folder):
    (lakes,) = shapes(folder, "10m_lakes")
    shores = shapely.boundary(lakes[shapely.area(lakes) > SMALLEST_LAKE])
    kinds = {
        "states": state_borders(folder),
        "countries": shapes(folder, "10m_admin_0_boundary_lines_land")[0],
        "coasts": np.r_[shapes(folder, "10m_coastline")[0], shores],
    }
    arrays = {}
    for kind, lines in kinds.items():
        arrays[kind], arrays[f"{kind}_lengths"] = packed(lines)
    np.savez_compressed(FILE, **arrays)


if __name__ == "__main__":
    main(sys.argv[1])
