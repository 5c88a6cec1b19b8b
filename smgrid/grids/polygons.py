"""Polygons in degrees: one form for them, and how much of each cell they cover.

shapely is slow to import, so import this module only where a polygon is met.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyproj
import shapely
from shapely.affinity import translate
from shapely.geometry import MultiPolygon, Polygon, shape

from smgrid.core.errors import SmgridError
from smgrid.grids import projections

if TYPE_CHECKING:
    from smgrid.grids.geometry import Geometry
    from smgrid.grids.raster import Raster

_TURN = float(projections.x_of(360))
_STEP = 0.02  # degrees; a straight edge of this length is straight in other projections too
_SLIVER = 1e-6  # of a cell; less is rounding


def outline(shapes: Iterable[Any], crs: Any = None) -> MultiPolygon:
    """The union of shapely or GeoJSON polygons, in degrees from -180 to 180.

    A part that crosses the date line is cut in two there. With no ``crs`` they are in degrees.
    """
    return outliner(crs)(shapes)


def outliner(crs: Any) -> Callable[[Iterable[Any]], MultiPolygon]:
    """``outline`` for many regions in one projection, which is slow to look up."""
    if crs is None:
        return partial(_outline, None, False)
    to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    return partial(_outline, to_degrees, not pyproj.CRS(crs).is_geographic)


def _outline(to_degrees: Any, projected: bool, shapes: Iterable[Any]) -> MultiPolygon:
    given = [shape(each) if isinstance(each, Mapping) else each for each in shapes]
    polygons = [part for each in given for part in _polygons(each)]
    if not polygons:
        kinds = " or ".join(sorted({each.geom_type for each in given if not each.is_empty}))
        raise SmgridError(f"Expected a Polygon or a MultiPolygon, not {kinds or 'nothing'}.")
    if projected:  # an edge that is straight there is curved in degrees
        polygons = [shapely.segmentize(each, each.length / 1000 or 1) for each in polygons]
    if to_degrees is not None:
        polygons = list(_projected(polygons, to_degrees))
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
    return MultiPolygon(list(_polygons(shapely.union_all(pieces))) if pieces[1:] else pieces)


def holds(region: MultiPolygon, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Whether each place is in an ``outline``, or on its edge."""
    return shapely.intersects_xy(region, (lon + 180) % 360 - 180, lat)


def shares(region: MultiPolygon, lat_edges: np.ndarray, lon_edges: np.ndarray) -> np.ndarray:
    """The share of each cell's area that lies in an ``outline``. The edges are in degrees."""
    y, x = projections.y_of(lat_edges), projections.x_of(lon_edges)
    cells, areas = _overlaps(_edges(_equal_area(region)), y, x, _TURN)
    whole = np.abs(np.outer(np.diff(y), np.diff(x)))
    found = np.bincount(cells, areas, whole.size).reshape(whole.shape) / whole
    return np.where(found > 1 - _SLIVER, 1.0, found)


class Footprint(NamedTuple):
    """A region on a grid or among points. ``cells`` are flat indices, and may repeat."""

    cells: np.ndarray
    weights: np.ndarray  # each one's share of the region; they add up to 1 if none of it is outside
    area: float  # km2
    lat: float  # of a place inside its largest part
    lon: float


def footprints(regions: Iterable[MultiPolygon], geometry: "Geometry") -> Iterator[Footprint]:
    """Of each ``outline``, with each cell weighted by the area that it shares with the region.

    Where the cells' edges are not known, those whose centres are inside share the region among
    them: the cells of a curved grid by their areas, and points equally.
    """
    raster, edges = geometry.raster, None
    if raster and raster.is_cylindrical:
        edges = raster.grid.equal_area_edges()
    elif geometry.is_rectilinear and not raster:
        down, along = geometry.edges()
        edges = projections.y_of(np.degrees(np.arcsin(down))), projections.x_of(along)
    if edges:  # a grid may have columns at both 0° and 360°, which must count once
        edges = edges[0], np.minimum(edges[1], edges[1].min() + _TURN)
    elif raster:
        to_grid = pyproj.Transformer.from_crs(4326, raster.crs, always_xy=True)
    else:
        sizes = geometry.areas() if geometry.gridded else np.ones(geometry.shape)
    for region in regions:
        flat = _equal_area(region)
        if edges:
            cells, areas = _overlaps(_edges(flat), *edges, _TURN)
            weights = areas / flat.area
        elif raster:
            cells, weights = _in_projection(region, raster, to_grid)
        else:
            cells = np.flatnonzero(holds(region, geometry.lat, geometry.lon))
            weights = sizes.flat[cells] / sizes.flat[cells].sum()
        place = max(region.geoms, key=lambda part: part.area).representative_point()
        yield Footprint(cells, weights, flat.area / 1e6, place.y, place.x)


def _in_projection(
    region: MultiPolygon, raster: "Raster", to_grid: pyproj.Transformer
) -> tuple[np.ndarray, np.ndarray]:
    """Cells and weights on a grid whose columns do not follow longitude."""
    grid, flat = raster.grid, _projected(shapely.segmentize(region, _STEP), to_grid)
    if not np.isfinite(shapely.get_coordinates(flat)).all():  # the projection does not reach it
        return np.zeros(0, int), np.zeros(0)
    y = grid.y0 + grid.dy * np.arange(grid.shape[0] + 1)
    x = grid.x0 + grid.dx * np.arange(grid.shape[1] + 1)
    cells, areas = _overlaps(_edges(flat), y, x)
    if not cells.size:
        return cells, areas
    # The projection may stretch areas, and more in some cells than in others.
    rows, cols = np.unravel_index(cells, grid.shape)
    lon, lat = to_grid.transform(grid.x[cols].tolist(), grid.y[rows].tolist(), direction="INVERSE")
    true = areas / np.array(pyproj.Proj(raster.crs).get_factors(lon, lat).areal_scale)
    return cells, true / true.sum() * areas.sum() / flat.area


def _projected(shapes: Any, transformer: pyproj.Transformer) -> Any:
    return shapely.transform(shapes, lambda xy: np.transpose(transformer.transform(*xy.T)))


def _equal_area(region: MultiPolygon) -> MultiPolygon:
    """In the metres of EASE-Grid 2.0, where areas are true and cells in degrees are rectangles."""
    return shapely.transform(
        shapely.segmentize(region, _STEP),
        lambda xy: np.column_stack([projections.x_of(xy[:, 0]), projections.y_of(xy[:, 1])]),
    )


def _edges(region: MultiPolygon) -> Iterator[np.ndarray]:
    """For each part, its edges as (edge, end, x or y), with the inside on their left."""
    for part in _polygons(region):
        edges = []
        for number, ring in enumerate(shapely.get_rings(part)):
            corners = shapely.get_coordinates(ring)[:: 1 if ring.is_ccw == (number == 0) else -1]
            edges.append(np.stack([corners[:-1], corners[1:]], axis=1))
        yield np.concatenate(edges)


def _overlaps(
    parts: Iterable[np.ndarray], y: np.ndarray, x: np.ndarray, turn: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices of the cells between these edges that the parts reach, and the areas that
    they share. With a ``turn``, x goes round the globe."""
    down, back = y[0] > y[-1], x[0] > x[-1]
    y, x = y[:: -1 if down else 1], x[:: -1 if back else 1]
    cells, areas = [np.zeros(0, int)], [np.zeros(0)]
    for edges in parts:
        (west, south), (east, north) = edges.min(axis=(0, 1)), edges.max(axis=(0, 1))
        for shift in (-turn, 0, turn) if turn else (0,):
            if east + shift <= x[0] or west + shift >= x[-1] or north <= y[0] or south >= y[-1]:
                continue
            top, ys = _between(y, south, north)
            left, xs = _between(x, west + shift, east + shift)
            found = _areas(edges, ys, xs - shift)
            cell = np.outer(np.diff(ys), np.diff(xs))
            least = _SLIVER * np.minimum(cell, (east - west) * (north - south))
            rows, cols = np.nonzero((found > least) & (cell > 0))
            areas.append(found[rows, cols])
            rows = y.size - 2 - top - rows if down else top + rows
            cols = x.size - 2 - left - cols if back else left + cols
            cells.append(rows * (x.size - 1) + cols)
    return np.concatenate(cells), np.concatenate(areas)


def _between(edges: np.ndarray, low: float, high: float) -> tuple[int, np.ndarray]:
    """The first of the cells that reach from ``low`` to ``high``, and the edges of them all."""
    first = max(int(np.searchsorted(edges, low, "right")) - 1, 0)
    return first, edges[first : np.searchsorted(edges, high) + 1]


def _areas(edges: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The area of a polygon in each cell between ascending edges, exactly, by Green's theorem.

    Its edges are cut at the cells' edges. A piece that runs south adds all that lies to the east
    of it in its row, and one that runs north takes that away.
    """
    edges = _split(_split(edges, 0, x), 1, y)
    middle, fall = edges.mean(axis=1), edges[:, 0, 1] - edges[:, 1, 1]
    rows = np.searchsorted(y, middle[:, 1]) - 1
    within = (rows >= 0) & (rows < y.size - 1)
    at, fall = np.clip(middle[within, 0], x[0], x[-1]), fall[within]
    cols = np.clip(np.searchsorted(x, at) - 1, 0, x.size - 2)
    shape = y.size - 1, x.size - 1
    falls, to_the_west = (
        np.bincount(rows[within] * shape[1] + cols, each, shape[0] * shape[1]).reshape(shape)
        for each in (fall, fall * (at - x[cols]))
    )
    return np.cumsum(falls, axis=1) * np.diff(x) - to_the_west


def _split(edges: np.ndarray, axis: int, lines: np.ndarray) -> np.ndarray:
    """The edges, cut wherever they cross one of the ascending ``lines`` of x or of y."""
    start, end = edges[:, 0, axis], edges[:, 1, axis]
    first = np.searchsorted(lines, np.minimum(start, end), "right")
    cuts = np.maximum(np.searchsorted(lines, np.maximum(start, end)) - first, 0)
    owner = np.repeat(np.arange(cuts.size), cuts)
    number = np.arange(owner.size) - (np.cumsum(cuts) - cuts)[owner]
    line = lines[first[owner] + np.where((end > start)[owner], number, cuts[owner] - 1 - number)]
    along = (line - start[owner]) / (end - start)[owner]
    crossings = edges[owner, 0] + along[:, None] * (edges[owner, 1] - edges[owner, 0])
    pieces = np.repeat(edges, cuts + 1, axis=0)
    before = owner + np.arange(owner.size)  # the piece that ends at each crossing
    pieces[before, 1] = pieces[before + 1, 0] = crossings
    return pieces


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
