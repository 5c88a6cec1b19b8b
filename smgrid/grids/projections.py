"""Map projections: EASE-Grid 2.0 (EPSG:6933) by formula, and any other through pyproj."""

from functools import cache, lru_cache

import numpy as np
import pyproj
from numpy.typing import ArrayLike

from smgrid.grids.box import Box

WEST = -17367530.4451615
NORTH = 7314540.8306386
EPSG = 6933


@cache
def _projection() -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(4326, EPSG, always_xy=True)


def x_of(lon: ArrayLike) -> np.ndarray:
    return np.asarray(lon, float) * (WEST / -180)


def lon_of(x: ArrayLike) -> np.ndarray:
    return np.asarray(x, float) / (WEST / -180)


def y_of(lat: ArrayLike) -> np.ndarray:
    degrees = np.clip(np.asarray(lat, float), -90, 90)
    # As lists, since pyproj takes an array of one element for a scalar.
    return np.array(_projection().transform([0.0] * degrees.size, degrees.tolist())[1])


def lat_of(y: ArrayLike) -> np.ndarray:
    metres = np.asarray(y, float).tolist()
    return np.array(_projection().transform([0.0] * len(metres), metres, direction="INVERSE")[1])


_EDGE_POINTS = 101


@lru_cache(maxsize=16)
def _transformer(crs: str) -> pyproj.Transformer:
    projected = pyproj.CRS(crs)
    return pyproj.Transformer.from_crs(projected.geodetic_crs, projected, always_xy=True)


def to_metres(crs: str, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """y and x of each latitude (rows) at each longitude (columns)."""
    x, y = _transformer(crs).transform(*(each.tolist() for each in _pairs(lat, lon)))
    return np.reshape(y, (len(lat), -1)), np.reshape(x, (len(lat), -1))


def to_degrees(crs: str, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Latitude and longitude of each y (rows) at each x (columns)."""
    points = _pairs(y, x)
    # pyproj takes an array of one element for a scalar.
    xs, ys = points if points[0].size > 1 else [each.tolist() for each in points]
    lon, lat = _transformer(crs).transform(xs, ys, direction="INVERSE")
    return np.reshape(lat, (len(y), -1)), np.reshape(lon, (len(y), -1))


@lru_cache(maxsize=64)
def box_around(crs: str, y: tuple[float, float], x: tuple[float, float]) -> Box:
    """The box that holds a projected rectangle; all longitudes if it crosses the date line."""
    lat, lon = to_degrees(crs, np.linspace(*y, _EDGE_POINTS), np.linspace(*x, _EDGE_POINTS))
    if not (real := np.isfinite(lat) & np.isfinite(lon)).any():
        raise ValueError("its cells are not on the globe")
    lat, lon = lat[real], lon[real]
    if np.ptp(lon) < 350:
        return Box(*map(float, (lon.min(), lat.min(), lon.max(), lat.max())))
    # A pole may lie between the points.
    return Box(-180.0, max(float(lat.min()) - 1, -90), 180.0, min(float(lat.max()) + 1, 90))


def extent_of(crs: str, box: Box) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest y, and x, in a box."""
    lat = np.linspace(box.south, box.north, _EDGE_POINTS)
    y, x = to_metres(crs, lat, np.linspace(box.west, box.east, _EDGE_POINTS))
    y, x = y[np.isfinite(y)], x[np.isfinite(x)]
    return np.array([y.min(), y.max()]), np.array([x.min(), x.max()])


def _pairs(rows: np.ndarray, cols: np.ndarray) -> list[np.ndarray]:
    return [each.ravel() for each in np.meshgrid(np.asarray(cols, float), np.asarray(rows, float))]
