"""What SM2RAIN takes from a cube, and what it refuses."""

import xarray as xr

from smgrid.core._errors import SmgridError
from smgrid.cube._schema import RAIN_IN_FILL, check_cube, recorded, source_of
from smgrid.methods.gapfill._inputs import temperature_of
from smgrid.parallel._mapping import timeless


def moisture_of(cube: xr.Dataset, allow_circular: bool) -> xr.DataArray:
    """Soil moisture in either form, with its grid mapping."""
    check_cube(cube)
    name = next((n for n in ("soil_moisture", "degree_of_saturation") if n in cube), None)
    if name is None or "time" not in cube[name].dims:
        raise SmgridError(f"{source_of(cube)} has no series of soil_moisture.")
    if (method := rain_in_fill(cube)) and not allow_circular:
        raise SmgridError(
            f"{source_of(cube)} was filled by {method}, which uses rain, so rain estimated from it "
            "would be that rain again. Use the cube, or fill with dct or linear; or insist with "
            "--allow-circular (allow_circular=True)."
        )
    mapping = cube[name].attrs.get("grid_mapping")
    placed = [each for each in (mapping, "lat", "lon") if each in cube.data_vars]
    return cube.set_coords(placed)[name]


def rain_in_fill(cube: xr.Dataset) -> str | None:
    """The method, if one that uses rain has filled the soil moisture."""
    fill = recorded(cube, "gapfill") or {}
    marked = cube["soil_moisture"].attrs.get(RAIN_IN_FILL) if "soil_moisture" in cube else None
    return marked or (fill["method"] if fill.get("uses_rain") else None)


def rain_of(cube: xr.Dataset, moisture: xr.DataArray) -> xr.DataArray:
    if "precipitation" not in cube:
        raise SmgridError(
            f"{source_of(cube)} has no precipitation to compare with. Give the cube with its rain."
        )
    rain = cube["precipitation"]
    if "time" not in rain.dims or set(rain.dims) - set(moisture.dims):
        raise SmgridError(
            f"{source_of(cube)}: precipitation has dimensions {rain.dims}; it needs those of "
            "soil_moisture."
        )
    return rain


def forcing_of(cube: xr.Dataset, moisture: xr.DataArray, full: bool) -> list[xr.DataArray]:
    """The first arguments of ``Block.of``, each with a last axis of time or of length one."""
    if full and ("air_temperature" not in cube or "lat" not in cube.variables):
        raise SmgridError(
            f"{source_of(cube)} lacks air_temperature or lat, which the full equation needs for "
            "evapotranspiration."
        )
    filled = "flag" in cube and "filled" in cube["flag"].attrs.get("flag_meanings", "").split()
    lat = timeless(cube["lat"] if full else None)
    return [moisture, temperature_of(cube), cube["flag"] if filled else timeless(), lat]


def products_of(cube: xr.Dataset) -> list[str]:
    """The names of the products that gave the soil moisture, as far as is recorded."""
    ingest = recorded(cube, "ingest") or {}
    gridded = [name for kind, name in ingest.get("products", {}).items() if _is_moisture(kind)]
    inputs = ingest.get("inputs", {}).items()
    series = [name for name, used in inputs if any(map(_is_moisture, used.get("variables", ())))]
    return sorted(gridded or series)


def _is_moisture(variable: str) -> bool:
    return variable in ("soil_moisture", "degree_of_saturation")
