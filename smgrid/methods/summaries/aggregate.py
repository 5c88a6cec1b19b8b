"""``aggregate``: means over regions, and means and totals over periods."""

import os
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError, option, warn
from smgrid.core.options import check_choice, check_number
from smgrid.core.variables import LIMITS, VARIABLES
from smgrid.core.words import counted, percent
from smgrid.cube.schema import check_storable, pixel_dims, provenance, recorded, source_of
from smgrid.grids.geometry import Geometry, mapping_name
from smgrid.ingestion.inputs import takes_cube
from smgrid.methods.summaries.calendar_means import PERIODS, Calendar, is_total
from smgrid.methods.summaries.region_means import over_regions
from smgrid.readers.area_region import read_regions

if TYPE_CHECKING:
    from smgrid.grids.polygons import Footprint

_COVERAGE = "_coverage"
_MOSTLY_INSIDE = 0.99
_MOST_NAMED = 10  # regions in a warning
_FILL = 900  # fill values such as -999 and 9999 lie beyond this
_FLAG_KEYS = {"flag_meanings", "flag_values", "flag_masks"}
# These attributes describe the cells or the slots, and not their means.
_DROPPED = {"grid_mapping", "cell_measures", "coordinates", "actual_range", "valid_range"}
_DROPPED |= {"valid_min", "valid_max"}


@takes_cube
def aggregate(
    product: xr.Dataset,
    *,
    regions: Any = None,
    period: str | None = None,
    name: str | None = None,
    variables: str | Sequence[str] | None = None,
    min_coverage: float | None = None,
) -> xr.Dataset:
    """Average a cube or product over polygons, over periods, or over both.

    With both, each cell is first reduced over the period. The result is lazy if the input is.

    Parameters
    ----------
    product
        A cube or product: a Dataset, a path or a table.
    regions
        A GeoJSON file or mapping, a shapefile, a GeoPackage or a GeoDataFrame, in any projection.
        Each feature becomes a ``location``. A cell is weighted by the area that it shares with it.
    period
        ``"day"``, ``"week"`` (from Monday), ``"month"`` or ``"year"``, in UTC. Rain is summed
        over the time in which it fell, and all else is averaged.
    name
        The field that names the regions. The default is one called name, location or id, or else
        the first of text that tells them apart, or else their numbers from 0.
    variables
        The default is all that have time, except flags, classes and counts.
    min_coverage
        A value with a lower coverage is NaN, and a total with gaps is scaled up to the whole
        period. By default a total needs all of its period, a mean needs values that are spread
        over half of it, and a region needs one cell with a value.

    Returns
    -------
    xarray.Dataset
        Each variable, and ``NAME_coverage``: the share of the polygon and of the period that had
        values. With a period, ``time`` is its start, and ``time_bounds`` has both of its ends.

    Examples
    --------
    >>> cube = smgrid.sample()
    >>> x, y = float(cube["lon"].mean()), float(cube["lat"].mean())
    >>> basin = {"type": "Polygon", "coordinates": [[(x, y), (x + 0.05, y), (x, y + 0.05), (x, y)]]}
    >>> means = smgrid.aggregate(cube, regions=basin, period="month")
    >>> means["precipitation"].dims, means["precipitation"].attrs["cell_methods"]
    (('location', 'time'), 'time: sum area: mean')
    """
    _check_arguments(regions, period, name, min_coverage)
    check_storable(product)
    source = source_of(product)
    geometry = None if regions is None else _geometry_of(product)
    names, left_out = _chosen(product, variables, geometry)
    timed = [each for each in names if "time" in product[each].dims]
    if period and not timed:
        raise SmgridError(
            f"{source}: {names[0]} has no time, so {option('period')} cannot be used."
        )
    calendar = Calendar.of(product, timed, period) if period else None

    coords: dict[Any, Any] = dict(product.coords.variables)
    if mapping := mapping_name(product):
        coords[mapping] = product.variables[mapping]
    if calendar:
        coords = {key: v for key, v in coords.items() if "time" not in v.dims}
    if geometry:
        coords = {
            k: v for k, v in coords.items() if k != mapping and not {*v.dims} & {*geometry.dims}
        }
        labels, footprints = _place(regions, name, geometry, source)
        coords |= _region_coordinates(labels, footprints)
    coords |= calendar.coordinates() if calendar else {}

    results = {}
    for each in names:
        values, coverage = _checked(product[each], source), product.get(each + _COVERAGE)
        if coverage is not None and coverage.dims != values.dims:
            coverage = None
        own_period = period if each in timed else None
        if calendar and own_period:
            values, coverage = calendar.reduce(values, coverage, min_coverage)
        if geometry:
            values, coverage = over_regions(
                values, coverage, min_coverage, footprints, geometry.dims
            )
        attrs, about_coverage = _attributes(product[each], own_period, bool(geometry), mapping)
        results[each] = values.dims, values.data, attrs
        if coverage is not None:
            results[each + _COVERAGE] = coverage.dims, coverage.data, about_coverage

    # The input's records move inside ours, since the result is no longer that product.
    records = [key for key, text in product.attrs.items() if _is_record(key, text)]
    record = {
        "regions": _file_of(regions),
        "period": period,
        "min_coverage": None if min_coverage is None else float(min_coverage),
        "left_out": left_out,
        "input": {key[7:]: recorded(product, key[7:]) for key in records},
    }
    attrs = {key: value for key, value in product.attrs.items() if key not in records}
    return xr.Dataset(results, coords, attrs | provenance(aggregate=record))


def _check_arguments(regions: Any, period: Any, name: Any, min_coverage: Any) -> None:
    if regions is None and period is None:
        raise SmgridError(f"Give {option('regions')}, {option('period')} or both.")
    if period is not None:
        check_choice("period", period, PERIODS)
    if name is not None and regions is None:
        raise SmgridError(f"{option('name')} names the regions, so give {option('regions')} too.")
    if min_coverage is not None:
        check_number(option("min_coverage"), min_coverage, least=0, most=1)


def _is_record(key: object, text: object) -> bool:
    return str(key).startswith("smgrid_") and isinstance(text, str) and text.startswith("{")


def _file_of(regions: Any) -> str | None:
    if isinstance(regions, str | os.PathLike):
        return os.path.basename(regions)
    return None if regions is None else "given in Python"


def _geometry_of(product: xr.Dataset) -> Geometry:
    geometry = Geometry.of(product)
    if not geometry.located:
        geometry = Geometry.of(product, pixel_dims(product))
    if not (geometry.dims and (geometry.raster or geometry.located)):
        raise SmgridError(
            f"{source_of(product)} is no grid or set of points with lat and lon, so "
            f"{option('regions')} cannot be used."
        )
    return geometry


def _chosen(
    product: xr.Dataset, asked: str | Sequence[str] | None, geometry: Geometry | None
) -> tuple[list[str], list[str]]:
    """The variables to reduce, and those that are left out though the user may expect them."""
    source, held = source_of(product), [str(each) for each in product.data_vars]
    names = [asked] if isinstance(asked, str) else list(dict.fromkeys(asked or ()))
    for each in names:
        if each not in held:
            raise SmgridError(f"{source} has no variable {each!r}; choose from {', '.join(held)}.")
        if reason := _why_no_mean(product[each], geometry):
            raise SmgridError(f"{source}: {each} {reason}, so it has no mean. Leave it out.")
    wanted = names or [each for each in held if "time" in product[each].dims] or held
    # A variable's coverage becomes part of its new coverage.
    wanted = [each for each in wanted if each not in {other + _COVERAGE for other in wanted}]
    if names:
        return wanted, []
    left_out = [
        each
        for each in wanted
        if _why_no_mean(product[each], geometry) or _may_be_classes(product, each)
    ]
    if left_out == wanted:
        raise SmgridError(
            f"{source} has only flags, classes or counts ({', '.join(wanted)}). To average "
            f"numbers that have no units, name them with {option('variables', flag='variable')}."
        )
    return [each for each in wanted if each not in left_out], left_out


def _why_no_mean(array: xr.DataArray, geometry: Geometry | None) -> str | None:
    if _FLAG_KEYS & array.attrs.keys() or array.name in ("flag", "status"):
        return "holds flags or classes"
    if array.dtype.kind not in "fiub":
        return "does not hold numbers"
    if geometry and set(array.dims) - {"time"} != set(geometry.dims):
        return f"is on ({', '.join(map(str, array.dims))}), which is not one map or series of maps"
    return None


def _may_be_classes(product: xr.Dataset, name: str) -> bool:
    """Counts and classes are whole numbers with no units. An ingest stores classes as floats."""
    array = product[name]
    if name in LIMITS:
        return False
    if array.dtype.kind != "f":
        return array.attrs.get("units", "1") == "1"
    stored = recorded(product, "ingest") and array.attrs.get("long_name") == name.replace("_", " ")
    return bool(stored) and "units" not in array.attrs


def _checked(array: xr.DataArray, source: str) -> xr.DataArray:
    """A fill value that is not marked as one would spoil every mean that it falls in."""
    if (name := str(array.name)) not in LIMITS:
        return array
    check = partial(_without_fill_values, name=name, source=source)
    if array.chunks is None:
        return array.copy(deep=False, data=check(array.values))
    return array.copy(deep=False, data=array.data.map_blocks(check, meta=array.data._meta))


def _without_fill_values(values: np.ndarray, name: str, source: str) -> np.ndarray:
    low, high = (extreme.reduce(values, axis=None) for extreme in (np.fmin, np.fmax))
    if low < -_FILL or high > max(_FILL, 10 * LIMITS[name][1]):
        raise SmgridError(
            f"{source}: {name} holds {low if low < -_FILL else high:.6g}, which cannot be "
            f"{VARIABLES[name]['units']}. Missing values must be NaN."
        )
    return values


def _place(
    regions: Any, field: str | None, geometry: Geometry, source: str
) -> tuple[list[str], list["Footprint"]]:
    """The regions' names and cells. It warns of those that the data do not wholly cover."""
    from smgrid.grids.polygons import footprints  # slow to import

    outlines = read_regions(regions, field)
    found = list(footprints(outlines.values(), geometry))
    inside = {label: each.weights.sum() for label, each in zip(outlines, found, strict=True)}
    outside = [repr(label) for label, share in inside.items() if not share]
    if len(outside) == len(found):
        extent = (
            f" It covers {geometry.extent} (west,south,east,north)." if geometry.located else ""
        )
        raise SmgridError(f"All the regions lie outside {source}: {_listed(outside)}.{extent}")
    if outside:
        where = "with none of the points of" if len(geometry.dims) == 1 else "outside"
        warn(
            f"No values for {counted(len(outside), 'region')} {where} {source}: {_listed(outside)}."
        )
    partly = [
        f"{label!r} ({percent(share, 1)} inside)"
        for label, share in inside.items()
        if 0 < share < _MOSTLY_INSIDE
    ]
    if partly:
        warn(
            f"{source} covers only a part of {counted(len(partly), 'region')}, and the means are "
            f"for that part: {_listed(partly)}."
        )
    return list(outlines), found


def _listed(texts: list[str]) -> str:
    more = len(texts) - _MOST_NAMED
    return ", ".join(texts[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")


def _region_coordinates(labels: list[str], footprints: list["Footprint"]) -> dict[str, tuple]:
    area, lat, lon = np.array([(each.area, each.lat, each.lon) for each in footprints]).T
    return {
        "location": ("location", np.array(labels, object), {"long_name": "name of the region"}),
        "lat": ("location", lat.round(6), {"standard_name": "latitude", "units": "degrees_north"}),
        "lon": ("location", lon.round(6), {"standard_name": "longitude", "units": "degrees_east"}),
        "area": ("location", area.astype("f4"), {"long_name": "region's area", "units": "km2"}),
    }


def _attributes(
    array: xr.DataArray, period: str | None, over_area: bool, mapping: str | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Of a variable's means, and of their coverage."""
    name = str(array.name)
    attrs = {key: value for key, value in array.attrs.items() if key not in _DROPPED}
    attrs = VARIABLES.get(name, {}) | attrs | {"ancillary_variables": name + _COVERAGE}
    methods = str(attrs.get("cell_methods", ""))
    if period:
        how = "time: sum" if is_total(array) else "time: mean"
        methods = how + " area: mean" * ("area: mean" in methods)
        long_name = str(attrs.get("long_name", name.replace("_", " ")))
        attrs["long_name"] = long_name.replace("the step that ends at the time stamp", "the period")
    if methods := (methods + " area: mean" * over_area).strip():
        attrs["cell_methods"] = methods
    if name.endswith("_uncertainty"):
        attrs["comment"] = "The mean of the values' uncertainties. That of their mean is no larger."
    located = {"grid_mapping": mapping} if mapping and not over_area else {}
    whole = " and of ".join(
        ["the region"] * ("area: mean" in methods) + ["the period"] * bool(period)
    )
    coverage = {"units": "1", "long_name": f"share of {whole} that has {name.replace('_', ' ')}"}
    return attrs | located, coverage | located
