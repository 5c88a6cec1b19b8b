import html
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import smgrid
from smgrid.core.variables import LAYERS
from smgrid.reporting.summaries import summary, validation_summary

WORDS = ["0 to 5 cm", "0 to 30 cm", "0 to 100 cm"]


@pytest.fixture(scope="module")
def cube(simulated):
    cube = simulated.isel(y=[2], x=[1, 4, 7], time=slice(240)).compute()
    cube["soil_moisture"][{"x": 2}] = np.nan
    return cube.assign(porosity=xr.full_like(cube["lat"] + cube["lon"], 0.45))


@pytest.fixture(scope="module")
def product(cube):
    return smgrid.profile(cube.drop_vars("truth"))


@pytest.fixture(scope="module")
def validation(cube, product):
    """Every probe reads the true surface. The second station has none below 20 cm."""
    truth = cube["truth"].isel(x=[0, 1]).stack(location=("y", "x")).reset_index("location")
    probes = truth.expand_dims(depth=[0.05, 0.2, 0.5, 1]).copy()
    probes[{"depth": [2, 3], "location": 1}] = np.nan
    probes = probes.assign_coords(station=("location", ["<b>deep</b>", "shallow"]))
    return smgrid.validate(product, probes.rename("soil_moisture"), cube=cube)


def test_the_page_shows_each_layer_and_what_is_not_covered(cube, product, validation, tmp_path):
    smgrid.export(validation, tmp_path / "scores")
    page = smgrid.report(product, tmp_path / "a.html", cube=cube, validation=tmp_path / "scores")
    source = page.read_text()
    text = html.unescape(re.sub(r"(\s*<[^>]*>\s*)+", "|", source))
    assert "<b>deep" not in source
    for words in WORDS:
        assert f"|{words}|" in text
    r = np.corrcoef(product["soil_moisture_100cm"][0, 0], cube["truth"][0, 0])[0, 1]
    assert f"|0 to 100 cm|profile|1|240|{r:.3f}|" in text
    assert "|0 to 100 cm at <b>deep</b>|" in text
    assert "|the probes do not cover the layer|the probes are at 5, 20 cm;" in text
    assert "1 pixel come from the soil model alone" in text
    assert "|100%|now have a value|" in text


def test_the_printed_summaries_name_the_layers(product, validation):
    assert ("Layers", ", ".join(WORDS)) in summary(product)
    assert ("", "1 from the soil model alone: no usable retrievals") in summary(product)
    lines = validation_summary(validation)
    assert [dict(lines)[f"  profile, {words}"].split()[0] for words in WORDS] == ["2", "2", "1"]
    assert ("", "0 to 100 cm, 1 station(s): the probes do not cover the layer") in lines


def test_series_and_scores_are_drawn_by_layer(cube, product, validation):
    point = (product["lat"].values.flat[0], product["lon"].values.flat[0])
    ax = smgrid.plot.series(product, point, cube=cube, ax=Figure().add_subplot())
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    for name, words in zip(LAYERS, WORDS, strict=True):
        np.testing.assert_array_equal(lines[words], product[name][0, 0])

    layer = "soil_moisture_30cm"
    ax = smgrid.plot.scores(validation, "layer_pearson", subset=layer, ax=Figure().add_subplot())
    assert ax.get_xlabel() == "R, 0 to 30 cm"
    drawn = ax.collections[0].get_offsets()[:, 0]
    np.testing.assert_allclose(drawn, validation["layer_pearson"].sel(layer=layer)[0])


def test_the_tables_of_layers_are_written_and_do_not_outlive_their_run(validation, tmp_path):
    smgrid.export(validation, tmp_path / "scores")
    rows = pd.read_csv(tmp_path / "scores/layers.csv")
    np.testing.assert_allclose(rows["pearson"], validation["layer_pearson"].values.ravel(), 1e-5)
    assert pd.read_csv(tmp_path / "scores/layer_summary.csv")["stations"].tolist() == [2, 2, 1]
    assert pd.read_csv(tmp_path / "scores/summary.csv")["anomaly_pearson"].notna().any()

    older = validation.drop_dims(["layer", "site"]).drop_vars("anomaly_pearson")
    smgrid.export(older, tmp_path / "scores", overwrite=True)
    assert not list((tmp_path / "scores").glob("layer*"))
