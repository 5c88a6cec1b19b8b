"""Scores are the same however the user holds the data: other names, zones, paths and tables."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import smgrid
from smgrid import SmgridError, sm2rain

PLAIN = {"latitude": "lat", "longitude": "lon"}


def long_names(data):
    return data.rename({short: long for long, short in PLAIN.items()})


def zoned(data):
    times = data.indexes["time"].tz_localize("UTC").tz_convert("America/Chicago")
    return data.assign_coords(time=times)


def reordered(data):
    return data.transpose(*reversed(list(data["soil_moisture"].dims)))


def stacked(data):
    return data.stack(location=("lat", "lon")) if "lat" in data.dims else data


def east_of_greenwich(data):
    return data.assign_coords(lon=data["lon"] % 360)


FORMS = [long_names, zoned, reordered, stacked, east_of_greenwich]
every_form = pytest.mark.parametrize("form", FORMS)


@pytest.fixture(scope="module")
def cube(simulated):
    """On (lat, lon, time) near 100° W, where 00 UTC is the evening and at 0° it is not."""
    part = simulated.isel(y=[0, 1], x=[0, 1, 2]).compute()
    names = ("soil_moisture", "precipitation", "truth")
    coords = {"lat": [40.25, 40.0], "lon": [-100.25, -100.0, -99.75], "time": part["time"].values}
    return xr.Dataset({name: (tuple(coords), part[name].values) for name in names}, coords)


@pytest.fixture(scope="module")
def stations(cube):
    points = cube.stack(location=("lat", "lon")).reset_index("location").isel(location=[0, 4])
    points = points.assign(soil_moisture=points["truth"]).drop_vars("truth")
    return points.assign_coords(station=("location", ["a", "b"])).transpose("location", "time")


@pytest.fixture(scope="module")
def parameters(cube):
    return sm2rain.calibrate(cube, daily="linear")


def as_table(points):
    return points.to_dataframe().reset_index().drop(columns="location")


def plain(result):
    """Undo the forms, without the code under test."""
    result = result.unstack("location") if "location" in result.indexes else result
    result = result.rename({k: v for k, v in PLAIN.items() if k in result.coords})
    result = result.assign_coords(lon=(result["lon"] + 180) % 360 - 180)
    return result.sortby("lat", ascending=False).transpose(..., "lat", "lon")


def assert_same(found, expected, names=None):
    for name in names or expected.data_vars:
        np.testing.assert_array_equal(found[name], expected[name], err_msg=name)


@every_form
def test_sm2rain_gives_the_same_values_under_the_users_names(cube, parameters, form, tmp_path):
    given = form(cube)
    days = sm2rain.daily(given, "linear")
    assert set(days["time"].dt.hour.values) == {0}  # 18:00 local time
    assert days["soil_moisture"].dims == given["soil_moisture"].dims
    assert_same(plain(days), plain(sm2rain.daily(cube, "linear")))
    fitted = sm2rain.calibrate(days)
    assert_same(plain(fitted), parameters)
    rain = sm2rain.estimate(days, fitted)
    assert_same(plain(rain), plain(sm2rain.estimate(cube, parameters, daily="linear")))

    smgrid.write(fitted, tmp_path / "parameters.zarr")
    assert_same(sm2rain.estimate(days, tmp_path / "parameters.zarr"), rain)
    smgrid.write(rain, tmp_path / "rain.zarr")
    assert_same(smgrid.open_cube(tmp_path / "rain.zarr"), rain.transpose(..., "time"))


def test_classes_and_presets_may_use_the_users_names(cube):
    days = sm2rain.daily(cube, "linear")
    labels = (days["lon"] > -100).astype(int)
    found = sm2rain.calibrate(long_names(days), classes=labels.rename(lon="longitude"))
    assert_same(found, sm2rain.calibrate(days, classes=labels))
    annual = xr.full_like(days["soil_moisture"].isel(time=0, drop=True), 400) + 500 * labels
    rain = sm2rain.estimate(long_names(days), sm2rain.preset(long_names(annual)))
    assert_same(rain, sm2rain.estimate(days, sm2rain.preset(annual)))


def test_the_evening_is_found_across_greenwich_and_a_missing_longitude_is_told(cube):
    # The median of 358, 359, 1 and 2 is 180, where the other slot is the evening.
    wide = cube.isel(lon=[0, 1, 2, 0]).assign_coords(lon=[358.0, 359.0, 1.0, 2.0])
    wide = wide.assign_coords(time=wide["time"] - np.timedelta64(6, "h"))
    assert set(sm2rain.daily(wide, "linear")["time"].dt.hour.values) == {18}
    with pytest.warns(UserWarning, match="has no longitude"):
        sm2rain.daily(cube.drop_vars("lon"), "linear")


@every_form
def test_crossvalidate(cube, form):
    # Points draw what is hidden one by one, so stacked points are set beside plain points.
    given = form(cube)
    same = stacked(cube).reset_index("location") if form is stacked else cube
    found = smgrid.crossvalidate(given, "linear", compute=True)
    expected = smgrid.crossvalidate(same, "linear")
    assert found["rmse"].dims[1:] == tuple(d for d in given["soil_moisture"].dims if d != "time")
    assert_same(*((found, expected) if form is stacked else (plain(found), expected)))


@every_form
def test_validate_and_proxy(cube, stations, form):
    def scores(cube, stations):
        product = smgrid.gapfill(cube, "linear")
        validation = smgrid.validate(product, stations, cube=cube, rain=cube, model=cube)
        numbers = {"z": 60, "a": 5, "b": 2}
        return validation, sm2rain.proxy(cube, stations, numbers, rain=cube, daily="linear")

    found, expected = scores(form(cube), form(stations)), scores(cube, stations)
    assert_same(found[0], expected[0], ["rmse", "csi", "retrieval", "precipitation", "time"])
    assert_same(found[1], expected[1], ["proxy_pearson", "direct_pearson"])
    assert expected[0]["csi"].notnull().any() & expected[1]["direct_pearson"].notnull().all()


@every_form
def test_compare(cube, stations, form):
    def scores(cube, stations):
        saturation = (200 * cube["truth"]).rename("degree_of_saturation")
        porosity = 0.5 + 0 * cube["precipitation"].isel(time=0, drop=True)
        products = {"retrieved": cube, "relative": saturation}
        return smgrid.compare(products, stations, porosity=porosity, flux=cube["precipitation"])

    expected = scores(cube, stations)
    assert_same(scores(form(cube), form(stations)), expected, ["rmse", "area_flux_pearson", "time"])
    assert expected["rmse"].sel(product="relative", season="all").max() < 1e-6


@pytest.mark.parametrize("form", [long_names, stacked])
def test_every_result_is_exported(cube, stations, form, tmp_path):
    given = form(cube)
    fitted = sm2rain.calibrate(given, daily="linear")
    results = {
        "scores.csv": (smgrid.crossvalidate(given.chunk(), "linear"), "", "rmse"),
        "parameters.csv": (fitted, "", "z"),
        "proxy": (sm2rain.proxy(given, None, fitted, daily="linear"), "scores.csv", "proxy_pbias"),
        "validation": (smgrid.validate(given, stations), "scores.csv", "rmse"),
        "comparison": (smgrid.compare({"a": given}, stations), "places.csv", "rmse"),
    }
    for name, (result, table, column) in results.items():
        smgrid.export(result, tmp_path / name)
        written = pd.read_csv(tmp_path / name / table)[column]
        np.testing.assert_allclose(written, result[column].values.ravel(), err_msg=name)
        with pytest.raises(SmgridError, match="exists"):
            smgrid.export(result, tmp_path / name)
        smgrid.export(result, file := tmp_path / f"{name}.nc")
        np.testing.assert_array_equal(xr.load_dataset(file)[column], result[column])
    with pytest.raises(SmgridError, match="Name a folder"):
        smgrid.export(results["validation"][0], tmp_path / "validation.csv")
    with pytest.raises(SmgridError, match="only a whole result"):
        smgrid.export(results["validation"][0][["rmse"]], tmp_path / "part")


def test_statistics_take_times_in_any_zone(cube):
    truth, rain = cube["truth"], cube["precipitation"]
    expected = smgrid.metrics(cube["soil_moisture"], truth)
    xr.testing.assert_identical(smgrid.metrics(zoned(cube["soil_moisture"]), truth), expected)
    assert_same(sm2rain.score(rain / 2, zoned(rain), 2), sm2rain.score(rain / 2, rain, 2))
    three = xr.concat([truth, truth.roll(time=1), truth.roll(time=3)], "product")
    for method in (smgrid.three_cornered_hat, smgrid.triple_collocation):
        xr.testing.assert_identical(method(zoned(three)), method(three))
        assert_same(plain(method(stacked(three))), plain(method(three)))
    assert_same(plain(smgrid.metrics(stacked(cube["soil_moisture"]), stacked(truth))), expected)
    same_clock = truth.assign_coords(time=truth.indexes["time"].tz_localize("Asia/Tokyo"))
    with pytest.raises(SmgridError, match="time has other labels"):
        smgrid.metrics(same_clock, truth)


def test_only_a_path_finds_the_products_cube(cube, stations, tmp_path):
    smgrid.write(cube, tmp_path / "cube.zarr")
    smgrid.write(smgrid.gapfill(tmp_path / "cube.zarr", "linear"), path := tmp_path / "p.zarr")
    probes = stations[["soil_moisture"]]
    assert set(smgrid.validate(path, probes)["rain_source"].values) == {"driving rain"}
    assert set(smgrid.validate(smgrid.open_cube(path), probes)["rain_source"].values) == {"none"}
    joined = smgrid.open_cube(path).assign(precipitation=cube["precipitation"])
    assert_same(sm2rain.calibrate(path), sm2rain.calibrate(joined))
    with pytest.raises(SmgridError, match="no precipitation"):
        sm2rain.calibrate(smgrid.open_cube(path))


def test_tables_serve_as_cubes_and_stations(cube, stations, tmp_path):
    table = as_table(stations)
    table.to_csv(path := tmp_path / "probes.csv", index=False)
    fitted = sm2rain.calibrate(stations)
    for given in (table, path):
        assert_same(smgrid.validate(cube, given), smgrid.validate(cube, stations), ["rmse"])
        assert_same(sm2rain.calibrate(given), fitted, ["z", "rmse"])
        scores = smgrid.crossvalidate(given, "linear")
        assert_same(scores, smgrid.crossvalidate(stations, "linear"), ["rmse"])
    found = smgrid.compare([path, ("retrieved", cube)], table)
    assert found["product"].values.tolist() == ["probes", "retrieved"]
    assert_same(found, smgrid.compare({"a": stations, "b": cube}, stations), ["rmse"])
    with pytest.raises(SmgridError, match="Two products are called probes"):
        smgrid.compare([path, path], table)


def test_a_table_of_parameters_must_be_for_the_cubes_places(cube, parameters, tmp_path):
    days = sm2rain.daily(cube, "linear")
    table = parameters.to_dataframe().reset_index()
    table.to_csv(tmp_path / "parameters.csv", index=False)
    expected = sm2rain.estimate(days, parameters)
    for given in (table, tmp_path / "parameters.csv"):
        assert_same(sm2rain.estimate(days, given), expected)
    numbers = {"z": 60, "a": 5, "b": 2}
    assert_same(sm2rain.estimate(days, pd.DataFrame([numbers])), sm2rain.estimate(days, numbers))
    for wrong in (table[::-1], table[:1], table[["z", "a", "b"]]):
        with pytest.raises(SmgridError, match="for other pixels"):
            sm2rain.estimate(days, wrong)


def test_maps_may_be_files_or_tables(cube, tmp_path):
    lat, lon = np.arange(39.9375, 40.375, 0.125), np.arange(-100.3125, -99.625, 0.125)
    sand = np.random.default_rng(0).uniform(10, 60, (4, 6))
    maps = xr.Dataset({"sand": (("lat", "lon"), sand)}, {"lat": lat, "lon": lon})
    long_names(maps).to_netcdf(tmp_path / "maps.nc")
    flux = cube[["precipitation"]].to_dataframe()
    truth = cube["truth"].rename("soil_moisture")
    blocks = maps["sand"].coarsen(lat=2, lon=2)
    for factors in (tmp_path / "maps.nc", long_names(maps).to_dataframe()):
        found = smgrid.compare({"cube": cube}, truth, factors=factors, flux=flux)
        by_hand = (blocks.std() / blocks.mean())[::-1]
        np.testing.assert_allclose(found["variation"][0], by_hand, rtol=5e-3)
    expected = smgrid.compare({"cube": cube}, truth, flux=cube["precipitation"])
    np.testing.assert_allclose(found["area_flux_pearson"], expected["area_flux_pearson"], 1e-6)


def test_holdout_leaves_out_the_end_of_the_record(cube):
    days = sm2rain.daily(cube, "linear").isel(time=slice(180))
    until = str(days["time"].values[120].astype("datetime64[s]"))
    assert_same(sm2rain.calibrate(days, holdout=1 / 3), sm2rain.calibrate(days, until=until))
    with pytest.raises(SmgridError, match="not both"):
        sm2rain.calibrate(days, holdout=0.5, until=until)
