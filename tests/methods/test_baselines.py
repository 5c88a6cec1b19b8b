import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

import smgrid
from dense import dense_minimum
from helpers import flagged, series_cube, statuses
from smgrid.reporting.summaries import summary
from smgrid_kernels import multigrid

SMALL_TILES = {"dct_tile": 3, "dct_margin": 2}
both = pytest.mark.parametrize("method", ["linear", "dct"])


@pytest.fixture(scope="module")
def grid(simulated):
    """With no rain, and with a pixel that has no retrieval."""
    cube = simulated[["soil_moisture"]].isel(time=slice(340, None)).copy(deep=True)
    cube["soil_moisture"][{"y": 1, "x": 2}] = np.nan
    return cube


@pytest.fixture(scope="module")
def iowa(data, tmp_path_factory):
    store = tmp_path_factory.mktemp("iowa") / "cube.zarr"
    return smgrid.ingest(data / "formats" / "smap-l3", store).load()


@both
def test_real_retrievals_pass_through_and_are_flagged(conus, method):
    product = smgrid.gapfill(conus.drop_vars("precipitation"), method)
    present, filled = conus.soil_moisture.notnull(), product.soil_moisture.notnull()
    bits = [cube.soil_moisture.values[present].view(np.uint32) for cube in (product, conus)]
    np.testing.assert_array_equal(*bits)
    np.testing.assert_array_equal(flagged(product, "observed"), present)
    np.testing.assert_array_equal(flagged(product, "filled"), filled & ~present)
    cold = conus.air_temperature < 273.15
    np.testing.assert_array_equal(flagged(product, "frozen"), filled & cold)
    recent = present.rolling(time=15, min_periods=1).max() > 0
    begun = filled & (present.cumsum("time") > 0)
    np.testing.assert_array_equal(flagged(product, "long_gap") & begun, begun & ~recent)
    assert json.loads(product.smgrid_gapfill)["uses_rain"] is False


def test_linear_agrees_with_pandas(conus):
    expected = conus.soil_moisture.to_pandas().interpolate(axis=1, limit_area="inside")
    np.testing.assert_allclose(smgrid.gapfill(conus, "linear").soil_moisture, expected, atol=1e-7)


def test_dct_agrees_with_a_dense_solve_on_real_cells(iowa):
    cube = iowa.isel(y=slice(2, 7), x=slice(20, 26))
    seen = cube.soil_moisture.notnull().any("time")
    assert 0 < seen.sum() < seen.size
    expected = cube.soil_moisture.copy(data=dense_minimum(cube.soil_moisture.values)).where(seen)
    np.testing.assert_allclose(smgrid.gapfill(cube, "dct").soil_moisture, expected, atol=1e-5)


def test_dct_on_points_takes_no_neighbours(conus):
    cube = conus.isel(location=[20, 80], time=slice(200))
    expected = [dense_minimum(series, 0.5) for series in cube.soil_moisture.values]
    expected = cube.soil_moisture.fillna(np.array(expected))
    product = smgrid.gapfill(cube, "dct", dct_smoothing=0.5)
    np.testing.assert_allclose(product.soil_moisture, expected, atol=1e-6)


def test_dct_is_the_cubic_spline_across_very_long_gaps():
    slots, values = [0, 9000, 14000, 29999], [0.2, 0.3, 0.25, 0.4]
    moisture = np.full(30000, np.nan)
    moisture[slots] = values
    spline = CubicSpline(slots, values, bc_type="clamped")(np.arange(30000))
    product = smgrid.gapfill(series_cube(moisture, step="1h"), "dct")
    np.testing.assert_allclose(product.soil_moisture[0], spline, atol=2e-5)


def test_the_grid_solver_converges_across_a_winter(conus):
    """Where every cell has the same series, the minimum is that of the series alone."""
    pixel = conus[["soil_moisture"]].isel(location=20, drop=True).copy(deep=True)
    pixel["soil_moisture"][500:800] = np.nan
    product = smgrid.gapfill(pixel.expand_dims(y=5, x=6), "dct").soil_moisture
    assert abs(product - smgrid.gapfill(pixel, "dct").soil_moisture).max(skipna=False) < 1e-5


def test_tiles_agree_with_one_whole_solve(iowa):
    tiled, whole = (smgrid.gapfill(iowa, "dct", dct_tile=side) for side in (32, 100))
    xr.testing.assert_equal(tiled.flag, whole.flag)
    assert 0 < abs(tiled.soil_moisture - whole.soil_moisture).max() < 1e-3


@settings(max_examples=8)
@given(
    st.permutations(["y", "x", "time"]),
    st.fixed_dictionaries({"y": st.integers(1, 6), "x": st.integers(3, 10)}),
    st.sampled_from([-1, 25]),
    st.sampled_from(["dct", "linear"]),
)
def test_any_chunks_and_order_give_the_same_values(grid, order, blocks, steps, method):
    cube = grid.transpose(*order).chunk(blocks | {"time": steps})
    lazy = smgrid.gapfill(cube, method, **SMALL_TILES)
    assert all(array.chunks for array in lazy.data_vars.values())
    assert lazy.soil_moisture.dims == tuple(order)
    product, eager = lazy.compute(), smgrid.gapfill(grid, method, **SMALL_TILES)
    assert product.dtypes == lazy.dtypes
    assert not eager.chunks
    xr.testing.assert_identical(product.transpose("y", "x", ...), eager)


@both
def test_a_grid_is_written_and_summarised(grid, method, tmp_path, client):
    smgrid.write(grid.chunk(y=4, x=4), tmp_path / "cube")
    product = smgrid.gapfill(smgrid.open_cube(tmp_path / "cube"), method, **SMALL_TILES)
    smgrid.write(product, tmp_path / "product")
    stored = smgrid.open_cube(tmp_path / "product")
    xr.testing.assert_equal(stored, smgrid.gapfill(grid, method, **SMALL_TILES))
    assert stored.soil_moisture.isel(y=1, x=2).isnull().all()
    assert {"59 of 60 filled", "1 left out: no retrievals"} <= {text for _, text in summary(stored)}


@both
def test_bad_points_get_a_status(method):
    nan = np.nan
    moisture = [[nan, nan, nan], [nan, 0.25, nan], [0.25, nan, 0.25]]
    product = smgrid.gapfill(series_cube(moisture), method)
    assert statuses(product) == ["no_data", "too_few_retrievals", "fitted"]
    np.testing.assert_array_equal(product.soil_moisture, [*moisture[:2], [0.25] * 3])


@pytest.mark.filterwarnings("ignore:No pixel could be fitted")
def test_an_empty_grid_stays_empty(grid):
    assert set(statuses(smgrid.gapfill(grid * np.nan, "dct"))) == {"no_data"}


@pytest.mark.filterwarnings("ignore:No pixel could be fitted")
def test_a_solve_that_does_not_converge_fills_nothing_and_says_so(grid, monkeypatch):
    monkeypatch.setattr(multigrid, "_MOST_STEPS", 2)
    product = smgrid.gapfill(grid, "dct")
    assert set(statuses(product)) == {"not_converged", "no_data"}
    xr.testing.assert_equal(product.soil_moisture, grid.soil_moisture)


@both
@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda c: {"cube": c * 100}, "soil_moisture holds.*percent"),
        (lambda c: {"cube": c.fillna(-9999)}, "must be NaN"),
        (lambda c: {"cube": c.fillna(np.inf)}, "holds inf"),
        (lambda c: {"cube": c.isel(time=[0])}, "single time step"),
        (lambda c: {"cube": c.rename(soil_moisture="sm")}, "no soil_moisture"),
        (lambda c: {"cube": smgrid.gapfill(c, "linear")}, "already gap-filled"),
        (lambda c: {"cube": c, "parameters": c}, "takes no parameters"),
        (lambda c: {"cube": c, "dct_smoothing": 0}, "dct_smoothing"),
        (lambda c: {"cube": c, "dct_tile": 8}, "above dct_margin"),
    ],
)
def test_bad_input(grid, method, call, cause):
    with pytest.raises(smgrid.SmgridError, match=cause):
        smgrid.gapfill(method=method, **call(grid))


def test_dct_does_not_guess_which_dimensions_are_a_grid(grid):
    with pytest.raises(smgrid.SmgridError, match=r"cannot tell.*member"):
        smgrid.gapfill(grid.expand_dims(member=pd.RangeIndex(2)), "dct")
