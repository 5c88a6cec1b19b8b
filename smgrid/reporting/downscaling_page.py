"""The page for hold-out experiments in downscaling."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from smgrid.core.words import MOISTURE_UNITS, counted, moment, number, percent, setting_rows
from smgrid.cube.schema import recorded
from smgrid.plotting.maps import Scale, limits_of, map_picture
from smgrid.plotting.scores import box_picture
from smgrid.plotting.style import FILL, label, picture
from smgrid.reporting.comparison_page import places_of
from smgrid.reporting.gapfill_page import SIMULATED, is_simulated
from smgrid.reporting.page import Headline, Page, Part, Section, Table

_EXPERIMENTS = {
    "overlap": ("Training sets", "The part of a scene that an earlier swath overlaps is hidden."),
    "ratio": ("Test to train", "The west of a scene is hidden, and the rest trains the models."),
    "lag": ("Time since the last cover", "The overlap again, with both training sets."),
}


def downscaling_page(result: xr.Dataset) -> Page:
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
        places_of(shown.to_dataset()),
        Scale(MOISTURE_UNITS, "YlGnBu", limits_of(shown.values)),
    )
    parts: list[Part] = [
        map_picture(
            str(own["shown"].item()), "The hidden cells.", places, own.values, scale, "half"
        )
        for own in shown
    ]
    for layer in result["importance"]:
        title = f"What predicts {str(layer['learns'].item()).replace('_', ' ')}"
        draw = partial(_importances, layer.to_series().dropna().sort_values())
        parts.append(picture(title, "Importance in the two-layer model.", draw, "half", 3.8))
    return Section(
        "One day", f"{moment(result['time'].values.flat[0])}, with both training sets.", parts
    )


def _importances(shares: pd.Series, axes: Axes) -> None:
    axes.barh([label(name.replace("_", " ")) for name in shares.index], shares, color=FILL)
    axes.tick_params(axis="y", length=0)
    axes.margins(y=0.01)
    axes.grid(axis="x")
