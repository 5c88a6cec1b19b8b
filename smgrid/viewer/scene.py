"""What the page shows of one product: its places, its maps, and the series at a pixel."""

import threading
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.tokenize import tokenize
from matplotlib import colormaps
from matplotlib.colors import to_hex

from smgrid.core import words
from smgrid.core.errors import SmgridError
from smgrid.core.paths import file_name, locate
from smgrid.core.variables import LAYERS, layer_in_words
from smgrid.cube.schema import check_storable, recorded, source_of
from smgrid.cube.store import edition_of
from smgrid.grids.geometry import Geometry, Index
from smgrid.ingestion.inputs import CubeLike, as_series
from smgrid.methods.summaries.climatology import percentile
from smgrid.methods.validation.sampling import in_time_order, values_at, with_places
from smgrid.plotting import maps
from smgrid.plotting.outlines import STYLES, outlines
from smgrid.plotting.series import Z_90
from smgrid.reporting import pixel
from smgrid.reporting.page import is_simulated
from smgrid.viewer.overview import Overview

_PERCENTILE, _UNCERTAINTY = "_percentile", "soil_moisture_uncertainty"
_MOST_LATTICE = 1200  # cells along a side, where a projected grid is drawn in degrees
_MOST_SENSORS = 6  # of one overlay, in one chart
_SHADES = 64


class Scene:
    def __init__(
        self, product: CubeLike, overlays: list[xr.Dataset], cube: CubeLike | None
    ) -> None:
        given = as_series(product)
        check_storable(given)
        self.source = source_of(given)
        if "time" not in given.dims:
            raise SmgridError(f"{self.source} has no time axis. Draw it with smgrid.plot.map().")
        self.product = pixel.with_pixel_axis(given)
        self.geometry = pixel.geometry_of(self.product)
        dims = self.geometry.dims
        if len(dims) > 2 or (len(dims) == 2 and not self.geometry.located):
            raise SmgridError(f"{self.source} has no lat and lon for {dims}, so it has no map.")
        self.overlays, self._opened_edition = overlays, self._stored_edition()
        names = [each.data.name for each in given.data_vars.values() if each.chunks]
        self.edition = tokenize(names, self.product.sizes["time"])  # it changes with the files
        self.arrays = {
            str(name): array.transpose(*dims, ...)
            for name, array in self.product.data_vars.items()
            if set(array.dims) - {"time"} == set(dims)
            and array.dtype.kind in "fiub"
            and "flag_masks" not in array.attrs
        }
        if not any("time" in each.dims for each in self.arrays.values()):
            raise SmgridError(f"{self.source} has no series to show.")
        self._derived: set[str] = set()
        self._given_cube = cube
        if cube is not None:
            self._cube(tuple(size // 2 for size in self.geometry.shape))  # refuses another's
        self._add_percentiles()
        self._overviews: dict[str, Overview] = {}
        self._opening = threading.Lock()

    @staticmethod
    def open_overlays(given: Sequence[CubeLike]) -> list[xr.Dataset]:
        return [_overlay(each, number) for number, each in enumerate(given, 1)]

    def _add_percentiles(self) -> None:
        """They are computed when they are asked for. A record of under three years has none."""
        with suppress(SmgridError), warnings.catch_warnings(action="ignore"):
            lazy = self.product if self.product.chunks else self.product.chunk()
            for name, array in percentile(lazy).items():
                if str(name).endswith(_PERCENTILE) and name not in self.arrays:
                    self.arrays[str(name)] = array.transpose(*self.geometry.dims, ...)
                    self._derived.add(str(name))

    def is_current(self) -> bool:
        """False once smgrid has written the store again. The overview alone would not show it."""
        return self._stored_edition() == self._opened_edition

    def _stored_edition(self) -> bytes | None:
        with suppress(OSError, SmgridError):
            return edition_of(*locate(self.source)) if "source" in self.product.encoding else None
        return None

    def close(self) -> None:
        for overview in self._overviews.values():
            overview.close()

    # The map

    def description(self) -> dict[str, Any]:
        order = sorted(
            self.arrays, key=lambda n: (n not in LAYERS, "time" not in self.arrays[n].dims)
        )
        variables = [
            {"name": name, **_labels(self.arrays[name]), "timed": "time" in self.arrays[name].dims}
            for name in order
        ]
        lat, lon = self.geometry.lat, self._lon
        places: dict[str, Any] = {"points": np.c_[lat.ravel(), lon.ravel()]}
        if self.geometry.gridded:
            places = {"rows": self._lattice[0], "columns": self._lattice[1]}
        elif lat.size <= 5000:
            indices = map(self.geometry.unravel, range(lat.size))
            names = pixel.site_names(self.product)
            places["names"] = names or [self.geometry.name(index) for index in indices]
        method = recorded(self.product, "downscale") or recorded(self.product, "gapfill") or {}
        return {
            "title": file_name(self.source) if "source" in self.product.encoding else "Dataset",
            "method": method.get("method", ""),
            "simulated": is_simulated(self.product),
            "times": _seconds(self.product),
            "variables": variables,
            "first": self._first_slot(order[0]),
            "stations": [each for overlay in self.overlays for each in self._stations(overlay)],
            **places,
        }

    @cached_property
    def _lon(self) -> np.ndarray:
        return self.geometry.continuous_lon if self.geometry.located else self.geometry.lon

    @cached_property
    def _lattice(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Ascending edges of rows and columns in degrees, and the flat index of each one's cell."""
        geometry = self.geometry
        if geometry.is_rectilinear:
            rows, columns = np.argsort(geometry.lat[:, 0]), np.argsort(self._lon[0])
            lat, lon = geometry.lat[rows, 0], self._lon[0, columns]
            ordered = Geometry.of(xr.Dataset(coords={"lat": lat, "lon": lon}))
            sines, along = ordered.edges()
            return np.degrees(np.arcsin(sines)), along, rows[:, None] * lon.size + columns
        count = min(4 * max(geometry.shape), _MOST_LATTICE)
        pad = 0.7 * geometry.cell_size**0.5
        down, along = (
            np.linspace(each.min() - pad, each.max() + pad, count + 1)
            for each in (geometry.lat, self._lon)
        )
        lat, lon = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in (down, along)), indexing="ij")
        cells = geometry.locate(lat.ravel().clip(-90, 90), lon.ravel())
        flat = np.ravel_multi_index(tuple(cells.index.values()), geometry.shape, mode="clip")
        return down, along, np.where(cells.found, flat, -1).reshape(lat.shape)

    def _check_name(self, name: str) -> None:
        if name not in self.arrays:
            raise SmgridError(f"{self.source} has no {name}.")

    def overview(self, name: str) -> Overview:
        self._check_name(name)
        with self._opening:
            if name not in self._overviews:
                series = self.arrays[name].rename(name)
                self._overviews[name] = Overview(series, self.source, name in self._derived)
            return self._overviews[name]

    def progress(self, name: str) -> dict[str, Any]:
        """``partial`` says that a map shows only as much as is built."""
        if (overview := self.overview(name)).error:
            raise SmgridError(overview.error)
        return {"share": overview.progress, "partial": name in self._derived}

    def _first_slot(self, name: str) -> int:
        """The slot that the page opens at: the last of the fullest, in the middle of the map."""
        array = self.arrays[name]
        sides = [array.chunksizes[dim][0] if array.chunks else 64 for dim in self.geometry.dims]
        starts = [size // 2 // side * side for size, side in zip(array.shape, sides, strict=False)]
        middle = array[tuple(slice(s, s + side) for s, side in zip(starts, sides, strict=True))]
        return -1 - int(middle.count(self.geometry.dims).values[::-1].argmax()) + array.shape[-1]

    def map(self, name: str, slot: int) -> np.ndarray:
        """Points in their order; or a grid from the south-west, row by row. Stations follow."""
        if not 0 <= slot < self.product.sizes["time"]:
            raise SmgridError(f"{self.source} has no slot {slot}.")
        values = self.overview(name).map(slot).ravel()
        if self.geometry.gridded:
            values = np.append(values, np.float32(np.nan))[self._lattice[2].ravel()]
        measured = [each[:, slot] for each in self._measured] if name == "soil_moisture" else []
        return np.concatenate([values, *measured], dtype="<f4")

    @cached_property
    def _measured(self) -> list[np.ndarray]:
        """The stations' values within half a step of each slot."""
        slots = self.product["time"].values
        reach = np.diff(slots).min() / np.timedelta64(2, "m") if slots.size > 1 else 60
        return [
            values_at(each.transpose(..., "time").values, each["time"].values, slots, reach)
            for each in (overlay["soil_moisture"] for overlay in self.overlays)
            if each.ndim == 2
        ]

    def scale(self, name: str) -> dict[str, Any]:
        """A variable's colours, which are the same at every slot."""
        overview, array = self.overview(name), self.arrays[name]
        if "flag_values" in array.attrs:
            codes = np.atleast_1d(array.attrs["flag_values"]).tolist()
            keys = maps.class_keys({code: words.status_name(array, code) for code in codes})
            return {"classes": [[code, *key] for code, key in keys.items()]}
        if name.endswith(_PERCENTILE):
            limits, colours = (0.0, 100.0), "BrBG"
        else:
            limits, colours = maps.limits_of(overview.sample()), maps.COLOURS.get(name, "viridis")
        if name.endswith("_anomaly"):
            reach = max(map(abs, limits))
            limits, colours = (-reach, reach), "BrBG"
        shades = colormaps[colours](np.linspace(0.06, 1, _SHADES))
        return {"limits": limits, "colours": [to_hex(each) for each in shades]}

    def outlines(self) -> list[dict[str, Any]]:
        """Around the product, as far as one may zoom out."""
        if not self.geometry.located:
            return []
        (west, east), (south, north) = (
            (np.nanmin(a), np.nanmax(a)) for a in (self._lon, self.geometry.lat)
        )
        pad = min(max(east - west, north - south, 6), 40)
        lines = outlines(west - pad, south - pad, east + pad, north + pad, grain=0.002)
        return [
            {
                "colour": colour,
                "width": width,
                "lines": [each[:, ::-1].round(3) for each in lines[kind]],
            }
            for kind, (colour, width) in STYLES.items()
        ]

    def _stations(self, overlay: xr.Dataset) -> list[dict[str, Any]]:
        if overlay["soil_moisture"].ndim != 2:
            return []
        places = pixel.geometry_of(overlay)
        middle = np.nanmean(self._lon) if self.geometry.located else 0
        lon = (places.lon - middle + 180) % 360 - 180 + middle
        names = _sensor_names(overlay)
        return [{"name": n, "at": (y, x)} for n, y, x in zip(names, places.lat, lon, strict=True)]

    # The series

    def pixel(self, place: str) -> Index:
        """``place`` is "lat,lon", a site's name, or "#" and a point's number."""
        names = pixel.site_names(self.product)
        if place[:1] == "#" and place[1:].isdecimal() and int(place[1:]) < self.geometry.lat.size:
            return self.geometry.unravel(int(place[1:]))
        if place in names:
            return (names.index(place),)
        try:
            lat, lon = map(float, place.replace(",", " ").split())
        except ValueError:
            lat = lon = np.nan
        if not (abs(lat) <= 90 and abs(lon) <= 360):
            raise SmgridError("Give a latitude and then a longitude in degrees, as in 42.0, -93.6.")
        if not self.geometry.located or not self.geometry.locate(lat, lon).found[0]:
            raise SmgridError(f"There is no pixel at {words.position(lat, lon)}.")
        return self.geometry.cell_at(lat, lon, self.source)

    def _cube(self, index: Index) -> xr.Dataset | None:
        """The cube, for its rain. It is found once, and must hold the first pixel's retrievals."""
        if not hasattr(self, "_found"):
            wanted = self._given_cube is not None or pixel.is_filled(self.product)
            where = self.geometry.select(index)
            self._found = pixel.find_cube(self.product, where, self._given_cube) if wanted else None
        return self._found

    def series(self, index: Index, name: str) -> dict[str, Any]:
        """The pixel's lines. Each has a ``kind``, a column's ``name``, a ``label`` and values."""
        self._check_name(name)
        moisture = name in LAYERS or name.startswith(("soil_moisture_sm", _UNCERTAINTY))
        moisture = "soil_moisture" in self.arrays and (
            moisture or "time" not in self.arrays[name].dims
        )
        main = [*LAYERS, "soil_moisture_smoothed", _UNCERTAINTY] if moisture else [name]
        base = name.removesuffix(_PERCENTILE) if name in self._derived else name
        names = {*main, base, "precipitation", *["flag"] * pixel.is_filled(self.product)}
        names |= {"soil_moisture"} if "flag" in names else set()
        where = self.geometry.select(index)
        part = self.product[[each for each in self.product.data_vars if each in names]]
        own = pixel.pixel_series(part, self._cube(index), where)
        if name in self._derived:
            with warnings.catch_warnings(action="ignore"):
                own[name] = percentile(own[[base]].expand_dims("place"), base)[name].squeeze(
                    "place"
                )

        lines = []

        def add(kind: str, column: str, label: str, values: xr.DataArray) -> None:
            if "time" in values.dims:
                lines.append(
                    {"kind": kind, "name": column, "label": label, "values": values.values}
                )

        for each in (each for each in main if each in own and each != _UNCERTAINTY):
            add("line", each, _labels(own[each])["label"], own[each])
        if moisture and _UNCERTAINTY in own:
            centre = own.get("soil_moisture_smoothed", own["soil_moisture"])
            for kind, side in (("low", -1), ("high", 1)):
                add(
                    kind,
                    f"interval_90_{kind}",
                    f"90% {kind}",
                    centre + side * Z_90 * own[_UNCERTAINTY],
                )
        if moisture and "retrieval" in own:
            add("dots", "retrieval", "retrieval", own["retrieval"])
        if "precipitation" in own and name != "precipitation":
            add("rain", "precipitation", "rain (mm)", own["precipitation"])
        lines += (
            [each for o in self.overlays for each in self._beside(o, index)] if moisture else []
        )
        value = self.arrays[name].isel(where) if "time" not in self.arrays[name].dims else None
        return {
            "title": pixel.pixel_name(self.product, self.geometry, index),
            "at": (self.geometry.lat[index], self._lon[index]),
            "value": None if value is None else value.values.astype(float),
            "units": _labels(self.arrays["soil_moisture" if moisture else name])["units"],
            "lines": lines,
        }

    def _beside(self, overlay: xr.Dataset, index: Index) -> list[dict[str, Any]]:
        """Another grid's cell at the pixel, or the points that belong to the pixel."""
        if not np.isfinite(self.geometry.lat[index]):
            return []
        places, moisture = pixel.geometry_of(overlay), overlay["soil_moisture"]
        if moisture.ndim == 2:
            cells = self.geometry.locate(places.lat, places.lon)
            at = (cells.lat == self.geometry.lat[index]) & (cells.lon == self.geometry.lon[index])
            labels = _sensor_names(overlay)
            if at.any() and not pixel.site_names(overlay):  # a product, so its nearest point
                at &= cells.distance == cells.distance[at].min()
            chosen: dict[tuple[int, ...], str] = {
                (int(i),): labels[i] for i in np.flatnonzero(at & cells.found)[:_MOST_SENSORS]
            }
        else:
            cell = places.locate(self.geometry.lat[index], self.geometry.lon[index])
            there = tuple(int(each[0]) for each in cell.index.values())
            chosen = {there: overlay.attrs["label"]} if cell.found[0] else {}
        lines = []
        for there, label in chosen.items():
            known = moisture.isel(places.select(there)).compute().dropna("time")
            own = {"times": _seconds(known), "values": known.values}
            lines.append({"kind": "other", "name": label, "label": label, **own})
        return lines

    def table(self, index: Index, name: str) -> pd.DataFrame:
        """The same lines as columns, with a row for each time that any has."""
        lines, slots = self.series(index, name)["lines"], _seconds(self.product)
        columns = [
            pd.Series(each["values"], each.get("times", slots), name=each["name"]) for each in lines
        ]
        frame = pd.concat(columns, axis=1).sort_index()
        frame.index = pd.Index(
            pd.to_datetime(frame.index, unit="s").strftime("%Y-%m-%dT%H:%M:%SZ"), name="time"
        )
        frame.insert(0, "lat", self.geometry.lat[index])
        frame.insert(1, "lon", self.geometry.lon[index])
        return frame


def _overlay(given: CubeLike, number: int) -> xr.Dataset:
    opened = as_series(given)
    label = file_name(source_of(opened)) if "source" in opened.encoding else f"overlay {number}"
    overlay = in_time_order(with_places(opened, "soil_moisture", "overlay"), ["soil_moisture"])
    overlay = overlay.set_coords(["lat", "lon"])[["soil_moisture"]].assign_attrs(label=label)
    if "depth_to" in overlay.coords and overlay["depth_to"].ndim == 1:
        overlay = overlay.sortby("depth_to")
    return overlay


def _sensor_names(overlay: xr.Dataset) -> list[str]:
    count = pixel.geometry_of(overlay).lat.size
    names = pixel.site_names(overlay) or [overlay.attrs["label"]] * count
    depths = np.broadcast_to(overlay.coords.get("depth_to", np.nan), count)
    labels = pd.Series(
        [n + f", {100 * d:.3g} cm" * bool(d >= 0) for n, d in zip(names, depths, strict=True)]
    )
    numbers = labels.groupby(labels).cumcount() + 1
    return labels.where(
        ~labels.duplicated(keep=False), labels + " (" + numbers.astype(str) + ")"
    ).tolist()


def _labels(array: xr.DataArray) -> dict[str, str]:
    name = str(array.name)
    layer = next((each for each in sorted(LAYERS, reverse=True) if name.startswith(each)), "")
    label = name.replace("_", " ")
    if layer and name.removeprefix(layer) in ("", _PERCENTILE, "_anomaly", "_drought_class"):
        kind = name.removeprefix(layer).replace("_", " ").strip() or "soil moisture"
        label = f"{kind}, {layer_in_words(layer)}"
    return {"label": label, "units": words.units(str(array.attrs.get("units", "")))}


def _seconds(data: xr.Dataset | xr.DataArray) -> np.ndarray:
    return data["time"].values.astype("datetime64[s]").astype(np.int64)
