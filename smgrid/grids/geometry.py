"""The nearest of some points on the globe."""

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

_EARTH_KM = 6371.0088


def position_names(dataset: xr.Dataset) -> dict[str, str]:
    """The dataset's own names for ``lat`` and ``lon``, where it has others, as renames."""
    renames = {}
    for short, long in (("lat", "latitude"), ("lon", "longitude")):
        if short in dataset.variables or short in dataset.dims:
            continue
        spelt = [name for name in dataset.variables if str(name).lower() in (short, long)]
        stated = [n for n, v in dataset.variables.items() if v.attrs.get("standard_name") == long]
        for name in (spelt or stated)[:1]:
            renames[str(name)] = short
    return renames


def nearest(targets: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each target, the index of its point and the great-circle km. Rows are (lat, lon)."""
    chords, index = KDTree(_on_sphere(points)).query(_on_sphere(targets))
    return np.asarray(index), 2 * _EARTH_KM * np.arcsin(np.minimum(chords / 2, 1))


def _on_sphere(places: np.ndarray) -> np.ndarray:
    lat, lon = np.radians(places).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
