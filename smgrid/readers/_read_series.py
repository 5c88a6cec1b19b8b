"""Stations and time series as they are, on (location, time)."""

from collections import defaultdict
from typing import Any

import numpy as np
import xarray as xr

from smgrid.core._errors import SmgridError
from smgrid.core._variables import VARIABLES
from smgrid.readers._choices import MOISTURE
from smgrid.readers._limits import impossible
from smgrid.readers._problems import refuse
from smgrid.readers._series import Offer, Place, Track
from smgrid.readers._times import SHORTEST_MONTH, cadence

DIMS = ("location", "time")
MOST_VALUES = 1_000_000_000  # of one variable: 4 GB
_COORDINATES = {
    "lat": {"units": "degrees_north", "standard_name": "latitude"},
    "lon": {"units": "degrees_east", "standard_name": "longitude"},
    "depth_from": {"units": "m", "long_name": "depth of the top of the sensor"},
    "depth_to": {"units": "m", "long_name": "depth of the bottom of the sensor"},
    "values_removed": {"long_name": "number of values that quality rules removed"},
}


def read_series(chosen: dict[str, Offer], quality: str) -> xr.Dataset:
    leading = next(iter(chosen.values()))
    if len(products := {offer.product for offer in chosen.values()}) > 1:
        raise SmgridError(
            f"These files hold {' and '.join(sorted(products))}, at different places and times. "
            "Read each alone, or ingest them into one cube."
        )
    sites = {place.site for places in leading.places.values() for place in places}
    tracks = {variable: _tracks(offer, sites, quality) for variable, offer in chosen.items()}
    rows = tracks[leading.variable]
    times = np.unique(np.concatenate([_axis(t) for own in tracks.values() for t in own]))
    if not times.size:
        raise SmgridError(f"{next(iter(leading.places))} holds no records.")
    if len(rows) * times.size > MOST_VALUES:
        raise SmgridError(
            f"{len(rows):,} locations at {times.size:,} times are too many to hold in memory. "
            "Give a bbox, or ingest them."
        )

    variables: dict[str, Any] = {}
    for variable, own in tracks.items():
        at_site = defaultdict(list)
        for track in own:
            at_site[track.place.site].append(track)
        values = np.full((len(rows), times.size), np.nan, np.float32)
        for row, track in zip(values, rows, strict=True):
            _lay(row, times, [track] if own is rows else at_site[track.place.site], variable)
        variables[variable] = (DIMS, values, VARIABLES[variable])
    if leading.variable in MOISTURE and any(track.stamps is not None for track in rows):
        acquired = np.full((len(rows), times.size), np.nan)
        for row, track in zip(acquired, rows, strict=True):
            seen = ~np.isnan(track.values)
            row[np.searchsorted(times, _axis(track)[seen])] = track.seconds[seen]
        variables["acquisition_time"] = (DIMS, datetimes(acquired))
    removed = [sum(track.screen()[1].values()) for track in rows]
    coords = point_coordinates([track.place for track in rows], removed)
    return xr.Dataset(variables, coords | {"time": datetimes(times)})


def point_coordinates(places: list[Place], removed: list[int]) -> dict[str, Any]:
    rows = [{"lat": place.lat, "lon": place.lon, **dict(place.labels)} for place in places]
    columns = {name: [row[name] for row in rows] for name in rows[0]} | {"values_removed": removed}
    if np.isnan(columns["lat"] + columns["lon"]).all():  # a table need not say where it is
        del columns["lat"], columns["lon"]
    # As objects, text is stored at variable length, the one form that Zarr 3 specifies.
    kinds = {name: object for name, values in columns.items() if isinstance(values[0], str)}
    return {
        name: ("location", np.array(values, kinds.get(name)), _COORDINATES.get(name, {}))
        for name, values in columns.items()
    }


def datetimes(seconds: np.ndarray) -> np.ndarray:
    return np.rint(seconds * 1000).astype("datetime64[ms]").astype("datetime64[ns]")


def _tracks(offer: Offer, sites: set[tuple], quality: str) -> list[Track]:
    wanted = {path: [p for p in places if p.site in sites] for path, places in offer.places.items()}
    tracks = [track for part in offer.parts(wanted) for track in part(refuse)]
    for track in tracks if quality != "all" else ():
        track.failed |= impossible(offer.variable, track.values)
    return tracks


def _axis(track: Track) -> np.ndarray:
    """The file's own time axis, unless two files have put different passes on one stamp."""
    if track.stamps is None or np.unique(track.stamps).size < track.stamps.size:
        return track.seconds
    return track.stamps


def _lay(row: np.ndarray, times: np.ndarray, tracks: list[Track], variable: str) -> None:
    """The fullest instrument gives the values, and others of the same interval fill its gaps."""
    screened = [(track.screen()[0], track) for track in tracks]
    screened.sort(key=lambda pair: -np.count_nonzero(~np.isnan(pair[0])))
    rain = variable == "precipitation"
    for values, track in screened:
        if rain and track.spans is not None:  # a total over part of the step is not the step's
            values[track.spans < min(cadence(track.seconds), SHORTEST_MONTH) - 1] = np.nan
        fullest = screened[0][1]
        if track is fullest or not rain or cadence(track.seconds) == cadence(fullest.seconds):
            at = np.searchsorted(times, _axis(track))
            row[at] = np.where(np.isnan(row[at]), values, row[at])
