import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import smgrid
from helpers import flagged, series_cube
from smgrid.grids.geometry import Geometry
from smgrid.plotting.maps import Scale, draw_map
from smgrid.plotting.series import draw_series, limbs_of, loss_function
from smgrid.reporting.context import ReportContext

NAN = np.nan


def test_limbs_by_hand():
    # One dry-down of three retrievals, then a fall that rain breaks.
    cube = series_cube([0.30, NAN, 0.26, 0.25, 0.4, 0.3, 0.2], [0, 0, 0, 0, 9, 5, 0])
    series = cube.isel(location=0).rename(soil_moisture="retrieval")
    start, loss = limbs_of(series, {"max_gap_days": 7.0, "max_rain": 0.1, "min_run": 3})
    np.testing.assert_allclose([start, loss], [[0.30, 0.26], [0.04, 0.02]], atol=1e-6)


@pytest.mark.parametrize("method", ["pqf", "pld"])
def test_the_loss_function_drawn_is_the_one_that_dried_the_soil(simulated, method):
    cube = simulated.isel(y=2, x=3)
    pixel = smgrid.gapfill(cube, method)
    state = pixel.soil_moisture.values
    free = (flagged(pixel, "filled") & (cube.precipitation == 0)).values[1:]
    free &= (state[:-1] < pixel.phi.item()) & (state[1:] > 0.021)
    assert free.sum() > 50
    drawn = np.interp(state[:-1][free], *loss_function(pixel, 0.02))
    np.testing.assert_allclose(drawn, -2 * np.diff(state)[free], atol=1e-6)


def test_the_band_is_ninety_percent_about_the_smoothed_series():
    cube = series_cube([0.2, NAN, 0.3])
    series = ReportContext.of(smgrid.gapfill(cube, "linear"), cube).series.assign(
        soil_moisture_smoothed=("time", [0.25] * 3), soil_moisture_uncertainty=("time", [0.1] * 3)
    )
    draw_series(axes := Figure().add_subplot(), series)
    heights = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == pytest.approx((0.0855, 0.4145), abs=1e-4)


@pytest.mark.parametrize("rain", [[0, NAN, 3], [0, 0, 3]])
def test_unknown_rain_is_not_drawn_as_dry(rain):
    cube = series_cube([0.2, NAN, 0.3], rain)
    draw_series(
        axes := Figure().add_subplot(),
        ReportContext.of(smgrid.gapfill(cube, "linear"), cube).series,
    )
    legend = [text.get_text() for text in axes.get_legend().texts]
    assert ("rain unknown" in legend) == np.isnan(rain).any()


def test_a_map_puts_each_value_at_its_place_across_the_date_line():
    lon, lat = np.meshgrid([179.0, -180, -179], [11.0, 10])
    values = np.arange(6.0).reshape(2, 3)
    mesh = draw_map(Figure().add_subplot(), Geometry(("y", "x"), lat, lon), values, Scale(""))
    corners = mesh.get_coordinates()
    np.testing.assert_allclose([corners[0, 0], corners[-1, -1]], [[178.5, 11.5], [181.5, 9.5]])
    np.testing.assert_array_equal(mesh.get_array(), values)


def test_places_without_coordinates_are_named_by_position():
    places = Geometry.of(xr.Dataset({"v": (("site", "time"), np.zeros((3, 2)))}))
    assert (places.located, places.name((2,))) == (False, "site 2")
