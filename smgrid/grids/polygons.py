"""Polygons in degrees: one form for them, and how much of each cell they cover.

shapely is slow to import, so import this module only where a polygon is met.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pyproj
import shapely
from shapely.affinity import translate
from shapely.geometry import MultiPolygon, Polygon, shape

from smgrid.core.errors import SmgridError

_STEP = 0.02  # degrees; a straight edge of this length is straight in other projections too
_SLIVER = 1e-6  # of a cell; less is rounding


def outline(shapes: Iterable[Any], crs: Any = None) -> MultiPolygon:
    """The union of shapely or GeoJSON polygons, in degrees from -180 to 180.

    A part that crosses the date line is cut in two there. With no ``crs`` they are in degrees.
    """
    given = [shape(each) if isinstance(each, Mapping) else each for each in shapes]
    polygons = [part for each in given for part in _polygons(each)]
    if not polygons:
        kinds = " or ".join(sorted({each.geom_type for each in given if not each.is_empty}))
        raise SmgridError(f"Expected a Polygon or a MultiPolygon, not {kinds or 'nothing'}.")
    projected = crs is not None and not pyproj.CRS(crs).is_geographic
    if projected:  # an edge that is straight there is curved in degrees
        polygons = [shapely.segmentize(each, each.length / 1000 or 1) for each in polygons]
    if crs is not None:
        to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform
        polygons = list(shapely.transform(polygons, lambda xy: np.transpose(to_degrees(*xy.T))))
    lon, lat = shapely.get_coordinates(polygons).T
    for at in np.flatnonzero(~((np.abs(lat) <= 90.001) & (np.abs(lon) <= 360.001)))[:1]:
        swapped = abs(lon[at]) <= 90 and abs(lat[at]) <= 360
        raise SmgridError(
            f"The corner {lon[at]:.8g},{lat[at]:.8g} is not a longitude and a latitude. "
            + ("Longitude must come first." if swapped else "Save it with its true projection.")
        )
    pieces = [piece for each in polygons for piece in _cut(_continuous(each, projected))]
    if not pieces:
        raise SmgridError("The polygon has no area.")
    return MultiPolygon(list(_polygons(shapely.union_all(pieces))))


def holds(region: MultiPolygon, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Whether each place is in an ``outline``, or on its edge."""
    return shapely.intersects_xy(region, (lon + 180) % 360 - 180, lat)


def shares(region: MultiPolygon, lat_edges: np.ndarray, lon_edges: np.ndarray) -> np.ndarray:
    """The share of each cell's area that lies in an ``outline``. The edges are in degrees."""
    turns = _turns(lon_edges.min(), lon_edges.max())
    frame = shapely.box(lon_edges.min(), lat_edges.min(), lon_edges.max(), lat_edges.max())
    near = [part for turn in turns for part in _polygons(translate(region, 360 * turn) & frame)]
    # Area is in proportion to longitude times the sine of latitude.
    flat = shapely.transform(
        shapely.segmentize(shapely.union_all(near), _STEP),
        lambda xy: np.column_stack([xy[:, 0], np.sin(np.radians(xy[:, 1]))]),
    )
    down, along = np.sin(np.radians(lat_edges)), lon_edges
    found = np.zeros((down.size - 1, along.size - 1))
    # Windows are halved until they are empty, full or one cell, so only the border takes time.
    waiting = [(shapely.make_valid(flat), 0, found.shape[0], 0, found.shape[1])]
    while waiting:
        piece, top, bottom, left, right = waiting.pop()
        window = shapely.box(along[left], down[top], along[right], down[bottom])
        piece = MultiPolygon(list(_polygons(piece & window)))
        cells, share = (bottom - top) * (right - left), piece.area / window.area
        if share * cells < _SLIVER and piece.area <= _SLIVER * flat.area:
            continue
        if (1 - share) * cells < _SLIVER:
            found[top:bottom, left:right] = 1
        elif cells == 1:
            found[top, left] = share
        elif bottom - top > right - left:
            half = (top + bottom) // 2
            waiting += [(piece, top, half, left, right), (piece, half, bottom, left, right)]
        else:
            half = (left + right) // 2
            waiting += [(piece, top, bottom, left, half), (piece, top, bottom, half, right)]
    return found


def _turns(west: float, east: float) -> range:
    """The turns round the globe that these longitudes reach; -180 to 180 is turn 0."""
    return range(int((west + 180) // 360), int((east + 180) // 360) + 1)


def _polygons(geometry: Any) -> Iterator[Polygon]:
    if isinstance(geometry, Polygon):
        yield from [] if geometry.is_empty else [geometry]
    else:
        for part in getattr(geometry, "geoms", ()):
            yield from _polygons(part)


def _continuous(polygon: Polygon, projected: bool) -> Polygon:
    """With longitudes that go on past 180 where an edge crosses the date line."""
    outer, *holes = (shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon))
    steps = np.abs(np.diff(outer[:, 0]))
    lon = np.unwrap(outer[:, 0], period=360)
    round_the_globe = abs(lon[-1] - lon[0]) > 180 or (steps.max() > 180 and np.ptp(lon) < 1e-9)
    if round_the_globe and projected:
        raise SmgridError("The polygon goes round a pole. Cut it into an east and a west part.")
    if round_the_globe:
        return Polygon(outer, holes)
    if not projected and ((steps > 180) & (steps < 270)).any():
        raise SmgridError(
            "An edge of the polygon spans more than 180° of longitude, so it may go either way "
            "round the globe. Add a corner in the middle of it."
        )
    outer[:, 0] = lon
    for hole in holes:
        hole[:, 0] = np.unwrap(hole[:, 0], period=360)
        hole[:, 0] -= 360 * np.round((hole[:, 0].mean() - (lon.min() + lon.max()) / 2) / 360)
    return Polygon(outer, holes)


def _cut(polygon: Polygon) -> Iterator[Polygon]:
    """Valid parts from -180 to 180. Outlines that were drawn by hand often cross themselves."""
    for part in _polygons(shapely.make_valid(polygon)):
        west, _, east, _ = part.bounds
        if west >= -180 and east <= 180:
            yield part
            continue
        for turn in _turns(west, east):
            side = part & shapely.box(360 * turn - 180, -91, 360 * turn + 180, 91)
            yield from _polygons(shapely.make_valid(translate(side, -360 * turn)))
