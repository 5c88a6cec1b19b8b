"""A region's outline, from GeoJSON, a shapefile, a GeoPackage or a GeoDataFrame."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pyproj

from smgrid.core.errors import SmgridError, warn
from smgrid.core.paths import is_remote
from smgrid.readers.formats.table_text import decoded

_KINDS = "a GeoJSON file, a shapefile (.shp, or a .zip of it) or a GeoPackage (.gpkg)"
_READ_BY_GDAL = (".shp", ".zip", ".gpkg")

Shapes = tuple[list[Any], Any]  # geometries, and their projection if it is stated


def read_region(region: Any) -> Any:
    """All of its polygons as one shapely MultiPolygon, in degrees from -180 to 180."""
    from shapely.errors import ShapelyError  # slow to import

    from smgrid.grids.polygons import outline

    name = os.fspath(region) if isinstance(region, str | os.PathLike) else "The region"
    try:
        shapes, crs = _shapes(region)
        return outline([each for each in shapes if each is not None], crs)
    except SmgridError as error:
        raise SmgridError(f"{name}: {error.text[0].lower()}{error.text[1:]}") from None
    except pyproj.exceptions.ProjError:
        raise SmgridError(f"{name}: its projection is not known. Save it in WGS 84.") from None
    except OSError as error:
        raise SmgridError(f"{name}: cannot read it: {error.strerror or error}.") from None
    except (ShapelyError, ValueError, TypeError, LookupError, AttributeError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise SmgridError(f"{name}: it is damaged, or is not {_KINDS} ({cause}).") from None


def _shapes(region: Any) -> Shapes:
    if isinstance(region, str | os.PathLike):
        if is_remote(region):
            raise SmgridError("A region must be a local file. Download it first.")
        if not (path := Path(region).expanduser().absolute()).is_file():
            raise SmgridError(f"No such file. A region is {_KINDS}.")
        if path.suffix.lower() in _READ_BY_GDAL:
            return _layer(path)
        region = json.loads(decoded(path.read_bytes()))
    if hasattr(region, "geometry") and hasattr(region, "crs"):  # a GeoDataFrame or a GeoSeries
        return list(region.geometry), region.crs
    if not isinstance(region := getattr(region, "__geo_interface__", region), Mapping):
        raise SmgridError(f"Expected {_KINDS}, a GeoJSON mapping or a GeoDataFrame.")
    # GeoJSON from before 2016 may name a projection, as QGIS still does.
    crs = region["crs"]["properties"]["name"] if region.get("crs") else None
    return list(_geometries(region)), crs


def _geometries(item: Mapping[str, Any]) -> Iterator[Any]:
    if item["type"] == "FeatureCollection":
        for feature in item["features"]:
            yield from _geometries(feature)
    else:
        yield item["geometry"] if item["type"] == "Feature" else item


def _layer(path: Path) -> Shapes:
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
        meta, _, shapes, _ = pyogrio.raw.read(path, layer=layer, columns=[], force_2d=True)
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
    return list(shapely.from_wkb(shapes)), meta["crs"]
