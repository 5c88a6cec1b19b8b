"""The projection of EASE-Grid 2.0 (EPSG:6933). It is cylindrical, so its axes are independent."""

from functools import cache

import numpy as np
import pyproj
from numpy.typing import ArrayLike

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
