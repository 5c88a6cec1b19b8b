import importlib
import sys

import dask.array
import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import smgrid
from helpers import series_cube
from smgrid import plot

NAN = np.nan


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def product(simulated):
    return smgrid.gapfill(simulated)


def lines(ax):
    return {line.get_label(): line.get_ydata() for line in ax.lines}


def rain_bars(ax):
    return [segment[1, 1] for segment in ax.figure.axes[1].collections[0].get_segments()]


def dots(ax):
    """The scores drawn in each row."""
    offsets = [each.get_offsets() for each in ax.collections if hasattr(each, "get_sizes")]
    return [np.asarray(each)[:, 0] for each in offsets]


def test_a_map_has_each_value_at_its_place(product, ax):
    held = product.rename(lat="latitude", lon="longitude").transpose("time", "x", "y")
    assert plot.map(held, time="2020-06-01 07:00-05:00", vmin=0.1, ax=ax) is ax
    mesh = ax.collections[0]
    np.testing.assert_array_equal(mesh.get_array(), product.soil_moisture.sel(time="2020-06-01T12"))
    corners = mesh.get_coordinates()
    centre = (corners[4, 7] + corners[5, 8]) / 2
    np.testing.assert_allclose(centre, [product.lon[7], product.lat[4]], atol=1e-3)
    assert (ax.get_title(), mesh.get_clim()[0]) == ("2020-06-01 12:00 UTC", 0.1)
    assert mesh.colorbar.ax.get_xlabel() == "soil moisture (m³ m⁻³)"


@pytest.mark.parametrize(("time", "drawn"), [(None, 5), ("2020-01-02", 3), ("2020-01-01 11:00", 1)])
def test_the_slot_of_a_map_of_points(ax, time, drawn):
    values = np.full((2, 40), NAN)
    values[:, [1, 3, 5]], values[0, [2, 6]] = [[0.1, 0.2, 0.3], [0.15, 0.25, 0.35]], 0.4
    times = pd.date_range("2020-01-01", periods=40, freq="12h")
    coords = {"time": times, "lat": ("site", [40, 41]), "lon": ("site", [179, -179])}
    plot.map(xr.DataArray(values, coords, ("site", "time")), time=time, ax=ax)
    np.testing.assert_array_equal(ax.collections[1].get_array(), values[:, drawn])
    np.testing.assert_array_equal(ax.collections[1].get_offsets(), [[179, 40], [181, 41]])


def test_a_map_of_codes_has_a_colour_for_each_meaning(product, ax):
    status = product.status.copy(data=np.zeros((6, 10), np.uint8))
    status[0, 1] = 3
    plot.map(status, ax=ax)
    legend, mesh = ax.get_legend(), ax.collections[0]
    assert [text.get_text() for text in legend.texts] == ["fitted", "constant"]
    keys = [patch.get_facecolor() for patch in legend.get_patches()]
    np.testing.assert_allclose(mesh.to_rgba(mesh.get_array())[0, :2], keys)


def test_a_series_draws_the_pixel_s_own_values(simulated, ax):
    # pqd replaces most retrievals, so the dots must come from the cube.
    product, point = smgrid.gapfill(simulated, "pqd"), (simulated.lat[4], simulated.lon[7] + 360)
    plot.series(product, point, cube=simulated, start="2020-05", end="2020-06-30", ax=ax)
    part = {"y": simulated.y[4], "x": simulated.x[7], "time": slice("2020-05-01", "2020-06-30")}
    given = simulated.sel(part)
    np.testing.assert_array_equal(lines(ax)["retrievals"], given.soil_moisture)
    np.testing.assert_array_equal(lines(ax)["gap-filled"], product.soil_moisture.sel(part))
    np.testing.assert_array_equal(rain_bars(ax), given.precipitation[given.precipitation > 0])
    with pytest.warns(UserWarning, match="retrievals that the method replaced"):
        plot.series(product, ax=ax)


@pytest.mark.parametrize("part", [{"y": 1, "x": 8}, {"y": 1}, {"y": [3, 1], "x": [8, 2]}])
def test_a_selection_finds_its_rain_in_the_stored_cube(simulated, tmp_path, ax, part):
    smgrid.write(simulated, tmp_path / "cube.zarr")
    selection = smgrid.gapfill(tmp_path / "cube.zarr", "linear").isel(part)
    plot.series(selection, (simulated.lat[1], simulated.lon[8]), ax=ax)
    rain = simulated.precipitation[1, 8]
    np.testing.assert_array_equal(rain_bars(ax), rain[rain > 0])


def test_a_site_of_a_table_that_is_not_filled(ax):
    table = pd.DataFrame(
        {
            "site": ["$a^$"] * 3 + ["$b^$"] * 3,
            "time": [*pd.date_range("2020-01-01", periods=3)] * 2,
            "soil_moisture": [0.1, 0.2, 0.3, 0.4, NAN, 0.2],
            "precipitation": [0, 1, 2, 0, 5, 0],
        }
    )
    plot.series(table, "$b^$", ax=ax).figure.draw_without_rendering()
    np.testing.assert_allclose(lines(ax)["soil moisture"], [0.4, NAN, 0.2])
    assert (rain_bars(ax), ax.get_title()) == ([5], "$b^$")
    with pytest.raises(smgrid.SmgridError, match="no site named 'c'"):
        plot.series(table, "c", ax=ax)


def test_the_default_pixel_has_values(ax):
    values = np.full((100, 3), NAN)
    values[2] = [0.1, 0.2, 0.3]
    plot.series(series_cube(values), ax=ax)
    np.testing.assert_allclose(lines(ax)["soil moisture"], values[2])


def test_a_series_reads_only_the_block_of_its_pixel(product, ax):
    read = set()

    def watched(block, block_id=None):
        read.add(block_id[:2])
        return block

    lazy = product.chunk(y=3, x=2)
    for array in lazy.data_vars.values():
        array.variable.data = dask.array.map_blocks(watched, array.data, meta=array.data._meta)
    plot.series(lazy, (product.lat[4], product.lon[9]), ax=ax)
    assert read == {(1, 4)}


def test_methods_are_compared_on_the_pixels_that_all_scored(simulated, tmp_path):
    result = smgrid.crossvalidate(simulated.isel(y=0, x=slice(4)), ["pqf", "linear"])
    result["rmse"][0, 1] = NAN
    smgrid.export(result, tmp_path / "scores.csv")
    for given in (result, result.rmse, tmp_path / "scores.csv"):
        ax = plot.scores(given, ax=Figure().add_subplot())
        assert [text.get_text() for text in ax.get_yticklabels()] == list(result.method.values)
        np.testing.assert_allclose(dots(ax), result.rmse[:, [0, 2, 3]], rtol=1e-4)


def test_scores_of_a_validation_and_of_a_comparison(simulated, product, tmp_path):
    products = {"pqf": product, "linear": smgrid.gapfill(simulated, "linear")}
    truth = simulated.truth.rename("soil_moisture")
    cells = xr.DataArray([1, 2, 3], dims="location")
    stations = truth.isel(y=cells, x=cells).drop_vars(["y", "x", "crs"]).to_dataset()
    validation = smgrid.validate(products, stations, cube=simulated)
    comparison = smgrid.compare(products, reference=truth.to_dataset())
    smgrid.export(validation, tmp_path / "v")
    for given, options, expected in (
        (validation, {}, validation.pearson.sel(subset="overall")),
        (tmp_path / "v", {"score": "csi"}, validation.csi.sel(rain="all")),
        (comparison, {"subset": "JJA"}, comparison.ubrmse.sel(season="JJA")),
    ):
        ax = plot.scores(given, **options, ax=Figure().add_subplot())
        rows = expected.transpose("product", ...).values.reshape(2, -1)
        np.testing.assert_array_equal(dots(ax), rows)
    assert ax.get_xlabel() == "ubRMSE (m³ m⁻³), JJA"
    for options in ({"score": "r"}, {"subset": "summer"}):
        with pytest.raises(smgrid.SmgridError, match="Choose from"):
            plot.scores(validation, **options)


def test_mistakes_are_named(product):
    for draw, options, cause in (
        (plot.map, {"variable": "rain"}, "has no rain. Give variable= one of"),
        (plot.map, {"time": "2021-01-01"}, "has no slot at 2021-01-01"),
        (plot.map, {"time": 3}, "not a date"),
        (plot.map, {"variable": "rmse", "time": "2020-06-01"}, "no time axis"),
        (plot.series, {"point": (40, 96)}, "no pixel at 40.00°N, 96.00°E"),
        (plot.series, {"point": (-96, 40)}, r"takes \(lat, lon\)"),
        (plot.series, {"start": "2021"}, "fewer than two slots"),
        (plot.scores, {}, "has no scores"),
    ):
        with pytest.raises(smgrid.SmgridError, match=cause):
            draw(product, **options)


def test_a_new_figure_is_pyplot_s_and_no_setting_changes(simulated):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    before = matplotlib.rcParams.copy()
    for draw in (plot.map, plot.series):
        assert draw(simulated) is plt.gca()
        plt.close()
    assert matplotlib.rcParams == before


def test_given_axes_need_no_pyplot(simulated, ax, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)  # so that importing it fails
    assert importlib.reload(plot).series(simulated, ax=ax).lines


@pytest.mark.parametrize("turn", [0, 360])
def test_a_map_has_the_coast_where_it_is(turn):
    """Taveuni, in Fiji, lies across the date line, from 16.7 to 17.0°S."""
    coords = {"lat": np.arange(-17.1, -16.6, 0.05), "lon": np.arange(179.8, 180.3, 0.05) - turn}
    field = xr.DataArray(np.ones([each.size for each in coords.values()]), coords)
    axes = smgrid.plot.map(field, ax=Figure().add_subplot())
    lines = [each for each in axes.collections if isinstance(each, LineCollection)]
    points = np.concatenate([line for each in lines for line in each.get_segments()])
    for east, south in ((179.93, -17.01), (180.13, -16.68)):
        assert np.hypot((points[:, 0] - east + 180) % 360 - 180, points[:, 1] - south).min() < 0.05
    assert np.ptp(axes.get_xlim()) < 0.6
