"""The outlines of regions, from GeoJSON, a shapefile, a GeoPackage or a GeoDataFrame."""

import json
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyproj

from smgrid.core.errors import SmgridError, option, warn
from smgrid.core.paths import is_remote
from smgrid.readers.formats.table_text import decoded

_KINDS = "a GeoJSON file, a shapefile (.shp, or a .zip of it) or a GeoPackage (.gpkg)"
_READ_BY_GDAL = (".shp", ".zip", ".gpkg")
_NAME_FIELDS = ("name", "location", "id")


class Features(NamedTuple):
    shapes: list[Any]
    crs: Any  # None if it is not stated
    fields: dict[str, list[Any]]  # the columns of the attribute table


def read_region(region: Any) -> Any:
    """All of its polygons as one shapely MultiPolygon, in degrees from -180 to 180."""
    from smgrid.grids.polygons import outline  # slow to import

    with _naming(region):
        shapes, crs, _ = _features(region)
        return outline([each for each in shapes if each is not None], crs)


def read_regions(regions: Any, field: str | None = None) -> dict[str, Any]:
    """Each feature by its name, as ``read_region`` would give it, in the file's order."""
    from smgrid.grids.polygons import outliner

    with _naming(regions):
        shapes, crs, fields = _features(regions)
        if not shapes:
            raise SmgridError("It holds no shapes.")
        outline, names = outliner(crs), _names(fields, field, len(shapes))
        found = {}
        for name, shape in zip(names, shapes, strict=True):
            try:
                found[name] = outline([] if shape is None else [shape])
            except SmgridError as error:
                cause = error.text[0].lower() + error.text[1:]
                raise SmgridError(f"In the feature {name!r}, {cause}") from None
        return found


def _names(fields: dict[str, list[Any]], field: str | None, count: int) -> list[str]:
    """Text that tells the features apart. A name that is absent or repeated gets its number."""
    if field is not None and field not in fields:
        known = f"choose from {', '.join(fields)}" if fields else "its features have no fields"
        raise SmgridError(f"It has no field {field!r} for {option('name')}; {known}.")
    if field is None:
        usual = (name for wanted in _NAME_FIELDS for name in fields if name.lower() == wanted)
        unique = (
            name
            for name, values in fields.items()
            if all(isinstance(each, str) for each in values) and len(set(values)) == count
        )
        field = next(usual, None) or next(unique, None)
    texts = [_text(each) for each in fields[field]] if field else [""] * count
    names = [text or str(number) for number, text in enumerate(texts)]
    while len(seen := Counter(names)) < count:
        names = [f"{name} ({i})" if seen[name] > 1 else name for i, name in enumerate(names)]
    return names


def _text(value: Any) -> str:
    """A column of whole numbers with a gap is read as floats."""
    if pd.isna(value) is True:
        return ""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


@contextmanager
def _naming(region: Any) -> Iterator[None]:
    """Turn whatever goes wrong in reading into an error that names the file."""
    from shapely.errors import ShapelyError

    name = os.fspath(region) if isinstance(region, str | os.PathLike) else "The region"
    try:
        yield
    except SmgridError as error:
        raise SmgridError(f"{name}: {error.text[0].lower()}{error.text[1:]}") from None
    except pyproj.exceptions.ProjError:
        raise SmgridError(f"{name}: its projection is not known. Save it in WGS 84.") from None
    except OSError as error:
        raise SmgridError(f"{name}: cannot read it: {error.strerror or error}.") from None
    except (ShapelyError, ValueError, TypeError, LookupError, AttributeError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise SmgridError(f"{name}: it is damaged, or is not {_KINDS} ({cause}).") from None


def _features(region: Any) -> Features:
    if isinstance(region, str | os.PathLike):
        if is_remote(region):
            raise SmgridError("A region must be a local file. Download it first.")
        if not (path := Path(region).expanduser().absolute()).is_file():
            raise SmgridError(f"No such file. A region is {_KINDS}.")
        if path.suffix.lower() in _READ_BY_GDAL:
            return _layer(path)
        region = json.loads(decoded(path.read_bytes()))
    if hasattr(region, "geometry") and hasattr(region, "crs"):  # a GeoDataFrame or a GeoSeries
        fields = {str(name): list(region[name]) for name in getattr(region, "columns", ())}
        fields.pop(getattr(region.geometry, "name", ""), None)
        index = getattr(region, "index", None)
        if isinstance(index, pd.Index) and not index.equals(pd.RangeIndex(len(index))):
            fields = {str(index.name or "id"): list(index)} | fields  # as dissolve leaves it
        return Features(list(region.geometry), region.crs, fields)
    if not isinstance(region := getattr(region, "__geo_interface__", region), Mapping):
        raise SmgridError(f"Expected {_KINDS}, a GeoJSON mapping or a GeoDataFrame.")
    # GeoJSON from before 2016 may name a projection, as QGIS still does.
    crs = region["crs"]["properties"]["name"] if region.get("crs") else None
    features = list(_in_geojson(region))
    keys = dict.fromkeys(key for _, own in features for key in own)
    fields = {str(key): [own.get(key) for _, own in features] for key in keys}
    return Features([shape for shape, _ in features], crs, fields)


def _in_geojson(item: Mapping[str, Any]) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Each geometry, with its properties."""
    if item["type"] == "FeatureCollection":
        for feature in item["features"]:
            yield from _in_geojson(feature)
    elif item["type"] == "Feature":
        own = item.get("properties")
        number = {"id": item["id"]} if "id" in item else {}
        yield item["geometry"], number | (dict(own) if isinstance(own, Mapping) else {})
    else:
        yield item, {}


def _layer(path: Path) -> Features:
    import pyogrio
    import shapely

    try:
        layers = [(name, kind) for name, kind in pyogrio.list_layers(path) if kind]
        names = [name for name, kind in layers if "Polygon" in kind or kind == "Unknown"]
        if names[1:]:
            raise SmgridError(
                f"It has several layers of polygons ({', '.join(names[:8])}). Save the one that "
                "you want as a file of its own."
            )
        layer = names[0] if names else None
        read = partial(pyogrio.raw.read, path, layer=layer, force_2d=True, datetime_as_string=True)
        try:
            meta, _, shapes, columns = read()
        except UnicodeDecodeError:  # an old table that misstates its encoding
            meta, _, shapes, columns = read(encoding="latin-1")
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        if path.suffix.lower() == ".shp" and not path.with_suffix(".shx").exists():
            raise SmgridError(
                "Its .shx file is missing. Keep a shapefile's files together."
            ) from None
        raise ValueError(error) from None
    if shapes is None:
        raise SmgridError("It holds no shapes.")
    if not meta["crs"]:
        warn(f"{path.name} does not state its projection, so it is read as longitude and latitude.")
    fields = {name: values.tolist() for name, values in zip(meta["fields"], columns, strict=True)}
    return Features(list(shapely.from_wkb(shapes)), meta["crs"], fields)
