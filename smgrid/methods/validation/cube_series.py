"""The retrievals at each station's pixel, and the rain that defines its events."""

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.cube.schema import check_range, recorded, source_of
from smgrid.grids.geometry import Geometry
from smgrid.methods.validation.pairs import Pairs, Sensors, period, station_rows
from smgrid.methods.validation.sampling import series_at, totals_at

_SAME_PIXEL_KM = 0.1
_LEAST_SHARE = 0.5  # a source of rain must have a value at this share of a station's pairs


class WrongCubeError(SmgridError):
    """The products were not made from this cube, or it has changed since."""


def from_cube(
    cube: xr.Dataset | None, pairs: Pairs, slots: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """The retrievals and the driving rain. With no cube, the retrievals that the products keep."""
    if cube is None:
        plain = next(iter(pairs.moisture.values()))
        return plain if pairs.retrieval is None else pairs.retrieval, None

    def wrong_cube(fault: str) -> WrongCubeError:
        return WrongCubeError(
            f"{source_of(cube)} is not the cube that the products were made from: {fault}."
        )

    pixels = Geometry.of(cube).locate(pairs.pixels.lat, pairs.pixels.lon, _SAME_PIXEL_KM)
    if (pixels.distance > _SAME_PIXEL_KM).any() or not np.isin(slots, cube["time"].values).all():
        raise wrong_cube("it lacks some of their pixels or slots")
    columns = np.searchsorted(cube["time"].values, slots)
    names = [name for name in ("soil_moisture", "precipitation") if name in cube]
    series = {
        name: values[:, columns].astype(np.float32)
        for name, values in series_at(cube, names, pixels).items()
    }
    retrieval = series["soil_moisture"]
    if pairs.synchronous is not None and pairs.retrieval is not None:
        lost = pairs.synchronous & np.isnan(retrieval)
        if lost.any() or (np.abs(pairs.retrieval - retrieval) > 1e-6).any():
            raise wrong_cube("its retrievals differ")
        retrieval[~pairs.synchronous] = np.nan  # these were added after the fill
    return retrieval, series.get("precipitation")


def gauge_rain(stations: xr.Dataset, sensors: Sensors, slots: np.ndarray) -> np.ndarray | None:
    if "precipitation" not in stations:
        return None
    totals = []
    for records in station_rows(stations, "precipitation", sensors):
        check_range("precipitation", records, f"{source_of(stations)} (the stations)")
        totals.append(totals_at(records, stations["time"].values, slots))
    return np.concatenate(totals)


def driven_by_gauges(product: xr.Dataset) -> bool:
    """Whether the product's history says that its rain came from ISMN."""
    inputs = (recorded(product, "ingest") or {}).get("inputs", {})
    return "precipitation" in inputs.get("ISMN", {}).get("variables", {})


def independent_rain(
    rain: xr.Dataset | None, sensors: Sensors, slots: np.ndarray, max_km: float
) -> np.ndarray | None:
    if rain is None:
        return None
    cells = Geometry.of(rain).locate(sensors["lat"], sensors["lon"], max_km)
    records = series_at(rain, ["precipitation"], cells)["precipitation"]
    check_range("precipitation", records, f"{source_of(rain)} (the rain)")
    totals = totals_at(records, rain["time"].values, slots)
    totals[~cells.found] = np.nan
    if np.isnan(totals).all():
        raise SmgridError(
            f"{source_of(rain)} has no rain for any station. It must cover their places and "
            f"{period(slots)}, in steps no longer than the products'."
        )
    return totals


def event_rain(
    paired: np.ndarray,
    independent: np.ndarray | None,
    gauge: np.ndarray | None,
    driving: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each station's rain by slot, and the name of its source."""
    given = {"independent": independent, "station gauge": gauge, "driving rain": driving}
    sources = {name: totals for name, totals in given.items() if totals is not None}
    rain, names = np.full(paired.shape, np.nan, np.float32), ["none"] * len(paired)
    for row, pairs in enumerate(paired):
        shares = {name: np.isfinite(totals[row, pairs]).mean() for name, totals in sources.items()}
        if not any(shares.values()):
            continue
        enough = [name for name, share in shares.items() if share >= _LEAST_SHARE]
        names[row] = enough[0] if enough else max(shares, key=shares.__getitem__)
        rain[row] = sources[names[row]][row]
        if driving is not None and _same_rain(rain[row], driving[row]):
            names[row] = "driving rain"
    return rain, np.array(names)


def _same_rain(first: np.ndarray, second: np.ndarray) -> bool:
    wet = np.maximum(first, second) > 0
    # Most slots must agree, but not all: the two may treat a slot with a missing hour differently.
    return bool(wet.any() and np.isclose(first[wet], second[wet], rtol=1e-3).mean() > 0.9)
