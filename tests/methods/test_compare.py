import numpy as np
import pandas as pd
import pytest
import xarray as xr

import smgrid
from smgrid import SmgridError
from smgrid.methods.compare.causes import links

DAYS = 200


def grid(values, size, freq="1D", west=10.0, name="soil_moisture"):
    """Cells of ``size`` degrees, northwards and eastwards from the equator."""
    lat, lon = ((np.arange(n) + 0.5) * size for n in values.shape[:2])
    time = pd.date_range("2020-01-01", periods=values.shape[2], freq=freq)
    coords = {"lat": lat, "lon": west + lon, "time": time}
    return xr.Dataset({name: (("lat", "lon", "time"), np.float32(values))}, coords)


@pytest.fixture(scope="module")
def study():
    """A fine truth, and three products of it: on other grids, steps and units."""
    random = np.random.default_rng(0)
    fine = 0.25 + 0.03 * random.normal(size=DAYS) + 0.01 * random.normal(size=(8, 12, DAYS))
    coarse = fine.reshape(2, 4, 3, 4, DAYS).mean((1, 3))

    def seen(error):
        return coarse + random.normal(0, error, coarse.shape)

    good = seen(0.005).repeat(2, 0).repeat(2, 1).repeat(4, 2) + np.tile([0.1, -0.1], 2 * DAYS)
    products = {
        "fair": grid(seen(0.01) + 0.03, 0.04),
        "good": grid(good, 0.02, "6h", west=-350.0).isel(lat=slice(None, None, -1)),
        "poor": grid(seen(0.02) * 200, 0.04, name="degree_of_saturation"),
    }
    return products, grid(fine, 0.01), coarse


def test_products_are_brought_to_one_grid_step_and_unit(study):
    products, reference, coarse = study
    factors = reference.soil_moisture.isel(time=0, drop=True).to_dataset(name="clay")
    result = smgrid.compare(
        products, reference, porosity=0.5, factors=factors, flux=reference.soil_moisture
    )
    whole = result.sel(season="all")
    difference = products["fair"].soil_moisture.values - coarse
    np.testing.assert_allclose(whole.mbd.sel(product="fair"), difference.mean(-1), atol=1e-6)
    np.testing.assert_allclose(whole.ubrmse.mean(["y", "x"]), [0.01, 0.005, 0.02], rtol=0.06)
    np.testing.assert_allclose(whole.error_std.mean(["y", "x"]), [0.01, 0.005, 0.02], rtol=0.15)
    assert whole.area_ubrmse[0] == pytest.approx(difference.mean((0, 1)).std(), rel=1e-4)
    assert result.n.isel(product=0, y=0, x=0).values.tolist() == [200, 60, 92, 48, 0]
    assert result["rank"].values.tolist() == [2, 1, 3]
    assert (result.best == 1).all()
    np.testing.assert_allclose(result.area_flux_pearson, whole.area_pearson)
    cell = factors.clay[4:, 8:].astype(float)
    assert result.variation[0, 1, 2] == pytest.approx((cell.std() / cell.mean()).item(), rel=1e-4)
    assert result.reference_variation.shape == (2, 3)

    lazy = {name: each.chunk(lat=1, time=50) for name, each in products.items()}
    again = smgrid.compare(lazy, reference.chunk(lon=5), porosity=0.5)
    xr.testing.assert_allclose(again, result[list(again)], rtol=1e-4, atol=1e-7)


def test_stations_are_compared_with_the_cells_that_hold_them(study):
    products, _, coarse = study
    places = {"lat": [0.05, 0.05, 3], "lon": [10.1, 10.1, 10.1], "depth_to": [0.05, 0.5, 0.05]}
    stations = xr.Dataset(
        {"soil_moisture": (("location", "time"), np.tile(coarse[1, 2], (3, 1)))},
        {name: ("location", v) for name, v in places.items()} | {"time": products["fair"].time},
    )
    result = smgrid.compare({"fair": products["fair"]}, stations).isel(season=0, product=0)
    assert result.n.values.tolist() == [200, 0]
    expected = (products["fair"].soil_moisture[1, 2] - coarse[1, 2]).std().item()
    assert result.ubrmse[0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("rescale", ["mean-variance", "cdf"])
@pytest.mark.parametrize("anomaly", [None, "moving", "climatology"])
def test_rescaling_serves_in_place_of_porosity(study, rescale, anomaly):
    result = smgrid.compare(study[0], rescale=rescale, anomaly=anomaly)
    assert result["rank"].values.tolist() == [2, 1, 3]
    np.testing.assert_allclose(result.relative_uncertainty, result.error_std / 0.0028, rtol=0.05)


def test_bad_input_names_the_product(study):
    products, reference, _ = study
    fair = products["fair"]
    in_kg = fair.soil_moisture.assign_attrs(units="kg")
    odd = {
        "poor is in percent of saturation": {},
        "x does not overlap the grid|not overlap the grid of x": {
            "x": fair.assign_coords(lon=fair.lon + 50)
        },
        "x runs from 2030": {"x": fair.assign_coords(time=fair.time + np.timedelta64(3653, "D"))},
        "x: soil_moisture is in 'kg'": {"x": fair.assign(soil_moisture=in_kg)},
        "x has no value": {"x": fair * np.nan},
        "x: soil_moisture holds": {"x": fair * 100},
    }
    for message, more in odd.items():
        with pytest.raises(SmgridError, match=message):
            smgrid.compare(products | more, reference, porosity=0.5 if more else None)
    with pytest.raises(SmgridError, match="only fair and good"):
        smgrid.compare({"fair": fair, "good": fair})


def test_links_are_lines_or_parabolas():
    x = np.array([0.1, 0.2, 0.4, 0.5, np.nan])
    found = links(2 + 3 * x**2, {"pearson": x, "mad": x**2, "ts": x * 0})
    np.testing.assert_allclose(found["link_coefficients"][1][:2], [[2, 0, 3], [2, 3, 0]], atol=1e-9)
    np.testing.assert_allclose(found["link_r2"][1], [1, 1, np.nan])


@pytest.mark.parametrize(
    ("n", "mbd", "sd", "u95", "ts"),
    [(722, -0.133, 0.057, 0.305, 61.8), (758, -0.033, 0.089, 0.255, 10.2)],
)
def test_u95_and_ts_give_lu_s_table_3(n, mbd, sd, u95, ts):
    difference = xr.DataArray(mbd + sd * (-1.0) ** np.arange(n), dims="time")
    scores = smgrid.metrics(difference, difference * 0)
    assert (scores.u95, scores.ts) == pytest.approx((u95, ts), rel=0.02)


@pytest.mark.parametrize("chunks", [None, 25])
def test_a_projected_reference_is_averaged_within_the_cells(study, chunks):
    across, down = np.meshgrid(*[np.arange(-60, 60) / 600] * 2)
    lon, lat = 10.06 + 0.8 * across - 0.6 * down, 0.04 + 0.6 * across + 0.8 * down  # turned by 37°
    fair = study[0]["fair"]
    slope = (0.2 + lat + 0.5 * (lon - 10))[..., None] + np.linspace(0, 0.1, 20)
    slope[(lon > 10.09) & (lat > 0.04)] = np.nan  # three quarters of the last cell
    coords = {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon), "time": fair.time[:20]}
    reference = xr.Dataset({"soil_moisture": (("y", "x", "time"), slope)}, coords)
    result = smgrid.compare({"fair": fair}, reference.chunk(chunks) if chunks else reference)
    expected = fair.soil_moisture[..., :20].mean("time") - (0.25 + fair.lat + 0.5 * (fair.lon - 10))
    expected[1, 2] = np.nan
    np.testing.assert_allclose(result.mbd.isel(product=0, season=0), expected, atol=5e-4)
