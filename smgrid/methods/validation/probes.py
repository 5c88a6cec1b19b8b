"""How the probes of one station make the mean of a soil layer."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.cube.schema import source_of

_LEAST_REACH = 0.06  # m; so a probe at 5 cm, or at 2 inches, stands for the soil above it
_CLOSE = 1e-6  # m; depths are often float32
_DEEPEST = 10.0  # m; a greater depth with no units must be in cm
_METRES = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("cm", "centimeters", "centimetres"), 0.01),
    **dict.fromkeys(("mm", "millimeters", "millimetres"), 0.001),
    **dict.fromkeys(("in", "inch", "inches"), 0.0254),
}

Span = tuple[float, float]  # a probe's top and bottom in m, which are equal for a point


class Cover(NamedTuple):
    weights: dict[Span, float]  # they sum to 1; empty if the probes do not cover the layer
    fault: str


def in_cm(span: Span) -> str:
    return "-".join(dict.fromkeys(f"{100 * depth:.4g}" for depth in span))


def cover(spans: list[Span], depth: float, max_gap: float) -> Cover:
    """Weight each probe by the soil, from the surface to ``depth``, that is nearest to it.

    No part of the layer may be further from a probe than ``max_gap`` times its thickness. With
    ``max_gap`` under a half, a lone point cannot stand for a deep layer.
    """
    reach = max(max_gap * depth, _LEAST_REACH) + _CLOSE
    listed = f"the probes are at {', '.join(map(in_cm, sorted(spans)))} cm"
    # Where probes overlap, the longest comes first and so takes the soil that they share.
    near = sorted((s for s in spans if s[1] <= depth + reach), key=lambda s: (s[0] - s[1], s))
    if not near:
        return Cover({}, f"{listed}, below the layer")
    tops, bottoms = np.array(near).T

    def distances(depths: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(tops - depths[:, None], depths[:, None] - bottoms), 0)

    halfway = (tops[:, None] + bottoms).ravel() / 2
    edges = np.unique(np.clip([0, depth, *tops, *bottoms, *halfway], 0, depth))
    if (gaps := distances(edges).min(axis=1)).max() > reach:
        worst = edges[gaps.argmax()]
        return Cover({}, f"{listed}; none is within {100 * reach:.3g} cm of {100 * worst:.3g} cm")
    nearest = distances((edges[1:] + edges[:-1]) / 2).argmin(axis=1)
    soil = np.bincount(nearest, np.diff(edges), len(near))
    kept = {span: own for span, own in zip(near, soil, strict=True) if own > _CLOSE}
    return Cover({span: float(kept[span] / sum(kept.values())) for span in sorted(kept)}, "")


def depths_in_metres(stations: xr.Dataset) -> np.ndarray:
    """The variable ``depth``, positive downwards."""
    depth, source = stations["depth"], source_of(stations)
    units = str(depth.attrs.get("units", "m")).strip().lower()
    if depth.dtype.kind not in "fiu" or units not in _METRES:
        raise SmgridError(f"{source}: depth must hold numbers, in m, cm, mm or inches.")
    metres = np.abs(depth.values.astype(float)) * _METRES[units]
    if "units" not in depth.attrs and (metres >= _DEEPEST).any():
        raise SmgridError(
            f"{source}: depth reaches {np.nanmax(metres):g} and has no units. Give it in m, or "
            "set its units attribute to 'cm'."
        )
    return metres


def one_row_for_each_probe(stations: xr.Dataset) -> xr.Dataset:
    """Stations on (station, depth, time) become (location, time). Others stay as they are."""
    dims = stations["soil_moisture"].dims if "soil_moisture" in stations else ()
    places = [str(dim) for dim in dims if dim not in ("depth", "time")]
    by_probe = "lat" in stations.variables and "depth" in stations["lat"].dims
    if "depth" not in dims or len(places) > 1 or by_probe:
        return stations
    source, encoding = source_of(stations), stations.encoding
    if not {"depth_from", "depth_to"} & set(stations.variables):
        if "depth" not in stations.variables:
            raise SmgridError(f"{source}: the dimension depth has no values. Give them in m.")
        metres = ("depth", depths_in_metres(stations))
        stations = stations.assign_coords(depth_from=metres, depth_to=metres)
    if not places:
        stations, places = stations.expand_dims("place"), ["place"]
    if "station" not in stations.variables:
        stations = stations.assign_coords(station=(places[0], stations[places[0]].values))
    which, level = np.indices((stations.sizes[places[0]], stations.sizes["depth"])).reshape(2, -1)
    stations = stations.drop_indexes([places[0], "depth"], errors="ignore")
    rows = {places[0]: xr.Variable("probe", which), "depth": xr.Variable("probe", level)}
    probes = stations.isel(rows).drop_vars(["depth", "location"], errors="ignore")
    for axis in {"lat", "lon"} & set(probes.variables):
        probes = probes.assign_coords({axis: probes[axis].variable.set_dims({"probe": which.size})})
    probes = probes.rename_dims(probe="location").transpose(..., "time")
    probes.encoding = encoding
    return probes
