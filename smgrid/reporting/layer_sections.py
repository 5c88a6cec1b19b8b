"""The sections of a product's page that show its soil layers."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from smgrid.core.variables import LAYERS, layer_in_words
from smgrid.core.words import MOISTURE_UNITS, counted, moment, number, position
from smgrid.methods.validation.layers import layer_tables
from smgrid.plotting.maps import Scale, limits_of
from smgrid.plotting.series import LAYER_COLOURS, draw_layer
from smgrid.reporting.context import ReportContext, median_position
from smgrid.reporting.gapfill_sections import slot_to_map
from smgrid.reporting.page import Part, Picture, Section, Table
from smgrid.reporting.pictures import box_picture, map_picture, picture
from smgrid.reporting.station_sections import COLUMNS, MOST_ROWS

_NUMBERS = {"n": ("Pairs", ",.0f")} | COLUMNS
_HEADS = tuple(head for head, _ in _NUMBERS.values())


def layer_maps(context: ReportContext) -> Section | None:
    layers = [name for name in LAYERS if name in context.product]
    if len(layers) < 2 or not context.has_maps:
        return None
    then = context.product[layers].isel(time=slot_to_map(context)).compute()
    maps = np.array([then[name].transpose(*context.geometry.dims).values for name in layers])
    scale = Scale(MOISTURE_UNITS, "YlGnBu", limits_of(maps))
    parts = [
        map_picture(layer_in_words(name), "", context.geometry, values, scale)
        for name, values in zip(layers, maps, strict=True)
    ]
    when = moment(then["time"].values.flat[0])
    lead = (
        f"Each layer is the mean from the surface down, at {when} and on the same colours. Only "
        "the top one is observed."
    )
    return Section("The layers", lead, parts)


def layers_against_stations(context: ReportContext) -> Section | None:
    if context.stations is None or not (tables := layer_tables(context.stations.validation)):
        return None
    validation, rows, own = context.stations.validation, tables["layers"], context.stations.own
    parts: list[Part] = [
        _boxes(rows, name, units)
        for name, units in (("pearson", "R"), ("anomaly_pearson", "R"), ("ubrmse", MOISTURE_UNITS))
    ]
    medians = [
        (layer_in_words(row["layer"]), row["product"], f"{row['stations']:,}", *_cells(row))
        for row in tables["layer_summary"].to_dict("records")
    ]
    caption = f"ubRMSE, RMSE and bias (product minus station) are in {MOISTURE_UNITS}."
    header = ("Layer", "Product", "Stations", *_HEADS)
    parts.append(Table("Medians over stations", caption, header, medians, 2))
    if own is not None:
        parts += _typical_station(validation.sel(product=own))
        parts += _each_station(rows[rows["product"] == own])
    lead = (
        "Each layer is compared with the mean of a station's probes, in which a probe counts for "
        "the soil that is nearest to it. A station is scored only in the layers that its probes "
        "cover, so the layers may have different stations. A dot is a station."
    )
    return Section("Layers against stations", lead, parts)


def _cells(row: dict) -> list[str]:
    return [number(row[name], spec) for name, (_, spec) in _NUMBERS.items()]


def _boxes(rows: pd.DataFrame, name: str, units: str) -> Picture:
    several = rows["product"].nunique() > 1
    scores, colours = {}, []
    for layer, depth in LAYERS.items():
        for product, own in rows[rows["layer"] == layer].groupby("product", sort=False):
            text = f"{100 * depth:g} cm, {product}" if several else layer_in_words(layer)
            scores[text] = own[name].to_numpy()
            colours.append(LAYER_COLOURS[layer])
    caption = "With the seasons taken out, by a 35-day mean." if name == "anomaly_pearson" else ""
    return box_picture(f"{COLUMNS[name][0]} by layer", caption, scores, units, colours)


def _typical_station(validation: xr.Dataset) -> list[Picture]:
    """The layers at the station with the median R in the deepest layer that has scores."""
    r = validation["layer_pearson"].transpose("layer", "site").values
    if not (scored := r[np.isfinite(r).any(axis=1)]).size:
        return []
    site = validation.isel(site=median_position(scored[-1]))
    name = str(site["site_station"].item())
    pictures: list[Picture] = []
    for layer in site["layer"].values[site["layer_pearson"].notnull().values]:
        own = site.sel(layer=layer)
        series = own["layer_product_soil_moisture"], own["layer_station_soil_moisture"]
        draw = partial(draw_layer, layer=str(layer), series=series, station=name)
        caption = f"R is {number(own['layer_pearson'].item(), '.2f')}. "
        caption += f"Probes: {own['layer_probes'].item()}."
        if not pictures:
            caption += " This station has the median R in the deepest layer that is scored."
        pictures.append(picture(f"{layer_in_words(layer)} at {name}", caption, draw, "full", 2.3))
    return pictures


def _each_station(rows: pd.DataFrame) -> list[Table]:
    scored, others = [], []
    for row in rows.to_dict("records"):
        place = position(row["lat"], row["lon"])
        names = layer_in_words(row["layer"]), row["network"], row["station"], place
        if row["note"]:
            others.append((*names, row["note"], row["probes"]))
        else:
            scored.append((*names, *_cells(row)))
    header = ("Layer", "Network", "Station", "Place")
    tables: dict[str, tuple[tuple[str, ...], list, int]] = {
        "Each station and layer": ((*header, *_HEADS), scored, 4),
        "Layers that could not be scored": ((*header, "Reason", "Probes"), others, 6),
    }
    return [
        Table(title, _rest(len(cells)), heads, cells[:MOST_ROWS], words)
        for title, (heads, cells, words) in tables.items()
        if cells
    ]


def _rest(count: int) -> str:
    more = count - MOST_ROWS
    return f"The validation itself has {counted(more, 'more row')}." if more > 0 else ""
