"""Coasts and borders from Natural Earth, 1:10 million, as scripts/make_outlines.py packs them."""

from functools import cache
from pathlib import Path

import numpy as np

FILE, PER_DEGREE = Path(__file__).with_name("outlines.npz"), 500
# Each kind's colour and width in points, in the order of drawing.
STYLES = {"states": ("#55626e", 0.4), "countries": ("#39444f", 0.7), "coasts": ("#1c2833", 0.6)}


def outlines(
    west: float, south: float, east: float, north: float, grain: float
) -> dict[str, list[np.ndarray]]:
    """The lines that reach into a box, as rows of (lon, lat). The box may pass beyond 180°.

    Detail that is finer than ``grain`` degrees is left out.
    """
    found = {}
    for kind in STYLES:
        lines, low, high = _lines(kind)
        found[kind] = [
            np.add(_thinned(lines[i], grain), (turn, 0))
            for turn in (-360, 0, 360)
            for i in np.flatnonzero(
                (high >= (west - turn, south)).all(axis=1)
                & (low <= (east - turn, north)).all(axis=1)
                & ((high - low).max(axis=1) > 2 * grain)
            )
        ]
    return found


def _thinned(line: np.ndarray, grain: float) -> np.ndarray:
    cells = np.floor(line / grain)
    return line[np.r_[True, (cells[1:-1] != cells[:-2]).any(axis=1), True]]


@cache
def _lines(kind: str) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """The lines, and the south-western and north-eastern corners of each."""
    with np.load(FILE) as file:
        points = file[kind].cumsum(axis=1).T / PER_DEGREE
        starts = np.r_[0, file[f"{kind}_lengths"].cumsum()[:-1]]
    corners = np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)
    return np.split(points, starts[1:]), *corners
