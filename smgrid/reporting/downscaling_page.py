"""The pages for a downscaled product, and for experiments on hidden scenes."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from smgrid.core.errors import spelled
from smgrid.core.words import MOISTURE_UNITS, counted, moment, number, percent, setting_rows
from smgrid.cube.schema import recorded
from smgrid.grids.geometry import Geometry
from smgrid.methods.downscale.holdout import loss_warning
from smgrid.plotting.maps import Scale, limits_of
from smgrid.plotting.scores import draw_importances
from smgrid.reporting.page import (
    SIMULATED,
    Headline,
    Page,
    Part,
    Picture,
    Section,
    Table,
    is_simulated,
)
from smgrid.reporting.pictures import box_picture, map_picture, picture
from smgrid.reporting.summaries import summary

_EXPERIMENTS = {
    "overlap": ("Training sets", "The part of a scene that an earlier swath overlaps is hidden."),
    "ratio": ("Test to train", "The west of a scene is hidden, and the rest trains the models."),
    "lag": ("Time since the last cover", "The overlap again, with both training sets."),
}


def downscaling_page(result: xr.Dataset) -> Page:
    return _experiments_page(result) if "trial" in result.dims else _product_page(result)


def _product_page(product: xr.Dataset) -> Page:
    moisture, record = product["soil_moisture"], recorded(product, "downscale")
    geometry, scores = Geometry.of(moisture), record.pop("holdout", None)
    lost = scores and loss_warning(record["method"], scores)
    means = xr.Dataset({"mean": moisture.mean("time"), "count": moisture.count(geometry.dims)})
    means = means.compute()
    day = moisture.isel(time=-1 - int(means["count"].values[::-1].argmax())).compute()
    maps = {
        "One day": (
            f"{moment(day['time'].values.flat[0])}, the last day with the most values.",
            day,
        ),
        "Mean": ("The mean over all days that have a value.", means["mean"]),
    }
    scale = Scale(MOISTURE_UNITS, "YlGnBu")
    parts: list[Part] = [
        map_picture(title, text, geometry, each.transpose(*geometry.dims).values, scale, "half")
        for title, (text, each) in maps.items()
    ]
    tables = [
        Table("Summary", "", (), summary(product), 2, "half"),
        Table("Settings", "", (), setting_rows(record), 2, "half"),
    ]
    lead = "These maps do not measure skill. The summary below has the errors on hidden cells."
    return Page(
        title=f"Downscaled soil moisture: {record['method']}",
        subtitle=f"After Mao et al. (2019) · {counted(product.sizes['time'], 'day')}",
        warnings=[SIMULATED] * is_simulated(product) + ([spelled(lost)] if lost else []),
        headlines=[
            Headline(f"{geometry.lat.size:,}", "cells", "on the fine grid"),
            Headline(
                percent(means["count"].sum().item(), moisture.size), "have a value", "over all days"
            ),
        ],
        sections=[
            Section("Soil moisture", lead, [*parts, *_importances(product)]),
            Section("How it was made", "What was downscaled, and with which settings.", tables),
        ],
    )


def _experiments_page(result: xr.Dataset) -> Page:
    columns = [str(name) for name, array in result.items() if array.dims == ("trial",)]
    trials = pd.DataFrame({name: result[name].values for name in columns})
    usual = trials[(trials["experiment"] == "overlap") & (trials["case"] == "both")]
    settings = setting_rows(recorded(result, "downscale"))
    sections = [
        _experiment(*_EXPERIMENTS[name], own)
        for name in _EXPERIMENTS
        if len(own := trials[trials["experiment"] == name])
    ]
    return Page(
        title="Downscaling, tested on hidden scenes",
        subtitle=f"After Mao et al. (2019) · {counted(trials['day'].nunique(), 'day')}",
        warnings=[SIMULATED] * is_simulated(result),
        headlines=[
            Headline(
                number(r, ".2f"), f"R of {method}", "median over days, with both training sets"
            )
            for method, r in usual.groupby("method", sort=False)["pearson"].median().items()
        ],
        sections=[
            _last_day(result),
            *sections,
            Section(
                "How it was made",
                "The last method's settings.",
                [Table("Settings", "", (), settings, 2)],
            ),
        ],
    )


def _experiment(title: str, lead: str, trials: pd.DataFrame) -> Section:
    rows = [
        [
            *map(str, names),
            str(len(own)),
            number(own["pearson"].median(), ".3f"),
            number(own["ubrmse"].median(), ".4f"),
            number(own["mbd"].median(), ".4f"),
            percent(own["coarse_share"].mean(), 1),
        ]
        for names, own in trials.groupby(["case", "method"], sort=False)
    ]
    header = ["Case", "Method", "Days", "R", "ubRMSE", "Bias", "Coarse value"]
    caption = (
        f"Medians over days, in {MOISTURE_UNITS}. The last is the share that was not modelled."
    )
    parts: list[Part] = [Table("Scores", caption, header, rows, 2)]
    for case, own in trials.groupby("case", sort=False):
        scores = {
            method: r.to_numpy() for method, r in own.groupby("method", sort=False)["pearson"]
        }
        parts.append(box_picture(str(case), "Each dot is a day.", scores, "R"))
    return Section(title, lead, parts)


def _last_day(result: xr.Dataset) -> Section:
    shown = result["map"].transpose("shown", "y", "x")
    rows, columns = (np.flatnonzero(shown[-1].notnull().any(dim)) for dim in "xy")
    shown = shown[:, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    places, scale = (
        Geometry.of(shown, ("y", "x")),
        Scale(MOISTURE_UNITS, "YlGnBu", limits_of(shown.values)),
    )
    parts: list[Part] = [
        map_picture(
            str(own["shown"].item()), "The hidden cells.", places, own.values, scale, "half"
        )
        for own in shown
    ]
    parts += _importances(result)
    return Section(
        "One day", f"{moment(result['time'].values.flat[0])}, with both training sets.", parts
    )


def _importances(result: xr.Dataset) -> list[Picture]:
    pictures = []
    for layer in result.get("importance", ()):
        shares = layer.to_series().dropna()
        title = f"What predicts {str(layer['learns'].item()).replace('_', ' ')}"
        draw = partial(draw_importances, shares=shares.sort_values())
        pictures.append(picture(title, "The importance of each input.", draw, "half", 3.8))
    return pictures
