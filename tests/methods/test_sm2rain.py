import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import differential_evolution
from scipy.stats import pearsonr

import smgrid
from helpers import series_cube, statuses
from smgrid import SmgridError, sm2rain

nan = np.nan


def by_formula(s, z, a, b, dt=1.0):
    rise = np.diff(s)
    rain = (z * rise + dt * a * (s[..., 1:] ** b + s[..., :-1] ** b) / 2) * (rise > 1e-4)
    return np.concatenate([np.full_like(s[..., :1], nan), rain], axis=-1)


def saturation(seed, steps=400, places=1):
    random = np.random.default_rng(seed)
    showers = random.exponential(1, (places, steps)) * (random.random((places, steps)) < 0.3)
    s = pd.DataFrame(showers.T).ewm(alpha=0.15).mean().to_numpy().T
    return np.float32((s - s.min(1, keepdims=True)) / np.ptp(s, axis=1, keepdims=True)).astype(
        float
    )


def days(moisture, rain=0.0, **static):
    return series_cube(moisture, rain, "1D", **static)


def test_the_inversion_by_hand():
    cube = days([0.1, 0.2, 0.15, nan, 0.3, 0.30001, 0.5])  # s: 0, 0.25, 0.125, -, 0.5, 0.5, 1
    rain = sm2rain.estimate(cube, {"z": 100, "a": 16, "b": 2}).precipitation[0]
    np.testing.assert_allclose(rain, [nan, 25 + 0.5, 0, nan, nan, 0, 50 + 10], rtol=1e-4)


def test_the_full_equation_by_hand():
    cube = days([0.1, 0.5, 0.46, 0.5]).assign(air_temperature=("time", [293.15] * 4))
    cube = cube.assign_coords(lat=("location", [0.0]))
    rain = sm2rain.estimate(cube, {"z": 100, "a": 10, "b": 1, "c": 2}).precipitation[0]
    potential = -2 + 1.26 * 100 / 365 * (0.46 * 20 + 8.13)  # the equator's days are all alike
    guarded = (10 + 9.5 + 0.95 * potential) / 0.1  # 1 - 0.95² is 0.0975
    np.testing.assert_allclose(rain, [nan, (105 + 0.5 * potential) / 0.75, 0, guarded], rtol=1e-5)


def test_the_constant_filter_is_an_exponentially_weighted_mean():
    s = saturation(0)[0]
    s[[50, 51, 200]] = nan
    filtered = pd.Series(s).ewm(alpha=1 - np.exp(-1 / 2.5)).mean().where(~np.isnan(s)).to_numpy()
    rain = sm2rain.estimate(days(s), {"z": 80, "a": 5, "b": 3, "t_base": 2.5}).precipitation[0]
    np.testing.assert_allclose(rain, by_formula(filtered, 80, 5, 3), rtol=1e-5)


def test_the_variable_filter_is_slower_on_dry_soil():
    given = {"z": 100, "a": 0, "b": 1, "t_base": 1, "t_pot": 0.5}
    cube, scale = days([0.25, 0.75]), {"moisture_min": 0, "moisture_max": 1}
    rain = sm2rain.estimate(cube, given | scale).precipitation[0, 1]
    assert rain == pytest.approx(50 / (1 + np.exp(-1 / 2)))  # T = 1 x 0.25^-0.5 = 2 days


@given(
    st.integers(0, 999), st.floats(5, 700), st.floats(2, 500), st.floats(1.1, 20), st.integers(1, 5)
)
def test_known_parameters_are_recovered(seed, z, a, b, window):
    s = saturation(seed)
    found = sm2rain.calibrate(days(s, by_formula(s, z, a, b)), window)
    np.testing.assert_allclose([found.z[0], found.a[0], found.b[0]], [z, a, b], rtol=0.02)


@pytest.mark.parametrize(
    ("more", "options"),
    [
        ({"c": 4}, {"equation": "full"}),
        ({"t_base": 1.5}, {"filter": "constant"}),
        ({"t_base": 0.8, "t_pot": 0.4}, {"filter": "variable"}),
    ],
)
def test_the_further_parameters_are_recovered(more, options):
    cube = days(saturation(3, 1500)).assign(air_temperature=("time", np.full(1500, 290.0)))
    cube, true = cube.assign_coords(lat=("location", [40.0])), {"z": 70, "a": 12, "b": 2.5} | more
    cube["precipitation"] = sm2rain.estimate(cube, true).precipitation
    found = sm2rain.calibrate(cube, **options)
    assert {name: found[name].item() for name in true} == pytest.approx(true, rel=0.1)
    scores = sm2rain.score(sm2rain.estimate(cube, found).precipitation, cube.precipitation)
    assert scores.rmse.item() == pytest.approx(found.rmse.item(), rel=1e-3)


def test_noisy_rain_gets_the_optimum_of_differential_evolution():
    s = saturation(1, places=3)
    rain = np.float32(np.random.default_rng(0).gamma(0.5, 2, s.shape) * by_formula(s, 60, 30, 6))
    found = sm2rain.calibrate(days(s, rain), 3)
    for i in range(3):

        def rmse(x, i=i):
            errors = (by_formula(s[i], *x) - rain[i])[1:].reshape(-1, 3).sum(axis=1)
            return np.sqrt(np.mean(errors**2))

        best = differential_evolution(rmse, [(1, 800), (0, 2000), (1, 50)], rng=0, tol=1e-4).fun
        assert found.rmse[i] == pytest.approx(rmse([found[p][i].item() for p in "zab"]), rel=1e-6)
        assert found.rmse[i] <= best * (1 + 1e-6)


def site(data, name, every):
    _, s, rain = np.loadtxt(next((data / "sm2rain").glob(f"{name}_*"))).T
    s = s[::every]
    totals = rain[: (s.size - 1) * every].reshape(-1, every).sum(axis=1)
    return series_cube(s, np.r_[nan, totals], f"{every}h")


@pytest.mark.parametrize(
    ("name", "every", "rmse", "pearson"),
    [
        ("CER", 24, 1.418, 0.834),
        ("K10", 24, 4.505, 0.742),
        ("VOB", 24, 15.50, 0.687),
        ("CER", 1, 1.051, 0.912),
        ("K10", 1, 2.624, 0.920),
        ("VOB", 1, 9.127, 0.904),
        ("gypsum", 24, 5.175, 0.676),
    ],
)
def test_reference_optima_at_real_sites(data, name, every, rmse, pearson):
    if name == "gypsum":
        table = pd.read_csv(data / "sm2rain" / "gypsum_2018_daily.csv")
        cube = days(table.VWC5CM, table.PRECIP)
    else:
        cube = site(data, name, every)
    found = sm2rain.calibrate(cube, 24 // every)
    rain = sm2rain.estimate(cube, found).precipitation
    scores = sm2rain.score(rain, cube.precipitation, 24 // every)
    print(name, every, scores.rmse.item(), scores.pearson.item())
    assert scores.rmse.item() == pytest.approx(rmse, rel=0.005)
    assert scores.pearson.item() == pytest.approx(pearson, abs=0.005)


def test_each_bad_place_has_a_status():
    s = saturation(2)[0]
    short = np.where(np.arange(400) < 25, s, nan)
    moisture = [s, s * nan, s * 0 + 0.2, s, s, short, s, np.linspace(1, 0, 400)]
    cube = days(moisture, 1.0).assign(air_temperature=lambda c: c.precipitation * 0 + 280)
    cube.air_temperature.attrs = {}
    cube.precipitation[3], cube.air_temperature[4], cube.precipitation[6] = nan, 260, 0
    found = sm2rain.calibrate(cube)
    bad = ["no_data", "constant", "no_rain_data", "all_frozen", "too_short", "no_rain"]
    assert statuses(found) == ["fitted", *bad, "never_rises"]
    assert found.z.notnull().values.tolist() == [True] + [False] * 7
    assert statuses(sm2rain.estimate(cube, found))[:4] == ["fitted", *bad[:2], "no_parameters"]
    assert statuses(sm2rain.calibrate(cube, keep_frozen=True))[4] == "fitted"


@pytest.fixture(scope="module")
def filled(simulated):
    return sm2rain.daily(simulated, "linear")


def test_the_same_for_any_chunks_and_order(filled):
    lazy = filled.transpose("time", "x", "y").chunk(x=4, y=3, time=50)
    ours, eager = (sm2rain.calibrate(c, 2, until="2020-06-30") for c in (lazy, filled))
    assert ours.z.chunks is not None
    assert (eager.status == 0).sum() > 30
    xr.testing.assert_allclose(ours.compute().transpose("y", "x"), eager, rtol=1e-12)


def test_nothing_after_until_reaches_the_fit():
    s = saturation(4)
    cube = days(s, by_formula(s, 50, 5, 2))
    cube.precipitation.loc[{"time": slice("2020-09-01", None)}] *= 2
    found = sm2rain.calibrate(cube, until="2020-08-31")
    alone = sm2rain.calibrate(cube.sel(time=slice("2020-08-31")))
    xr.testing.assert_equal(
        found[["z", "a", "b", "moisture_max"]], alone[["z", "a", "b", "moisture_max"]]
    )
    assert (found.n.item(), found.holdout_n.item()) == (243, 156)
    assert found.holdout_pbias.item() == pytest.approx(-50, abs=3)


def test_stored_parameters_keep_their_range_but_not_for_another_product(tmp_path):
    def recording(cube, product):
        return cube.assign_attrs(smgrid_ingest=json.dumps({"products": {"soil_moisture": product}}))

    s = saturation(5)
    cube = recording(days(0.1 + 0.3 * s, by_formula(s, 50, 5, 2)), "SMAP")
    smgrid.write(sm2rain.calibrate(cube), tmp_path / "parameters.zarr")
    found = smgrid.open_cube(tmp_path / "parameters.zarr")
    later = cube.isel(time=slice(-20, None))
    rain = sm2rain.estimate(later, found).precipitation
    np.testing.assert_allclose(rain[:, 1:], later.precipitation[:, 1:], rtol=2e-3)
    rain = sm2rain.estimate(recording(days(0.3 + 0.1 * s), "SMOS"), found).precipitation
    np.testing.assert_allclose(rain, cube.precipitation, rtol=5e-3)
    with pytest.raises(SmgridError, match="other pixels"):
        sm2rain.estimate(days(saturation(5, places=2)), found)


def test_pooling_takes_the_better_half_of_each_class():
    s = saturation(6, places=8)
    rain = np.concatenate([by_formula(s[:4], 40, 4, 2), by_formula(s[4:], 90, 9, 3)])
    rain[[0, 1, 4]] = np.random.default_rng(0).exponential(3, (3, 400))
    s[7] = nan
    labels = xr.DataArray([*"aaaabbb", "c"], dims="location")
    found = sm2rain.calibrate(days(s, rain), classes=labels, better_half=True)
    np.testing.assert_allclose(found.class_z, [40, 90, nan], rtol=1e-3)
    np.testing.assert_allclose(found.b, [2] * 4 + [3] * 3 + [nan], rtol=1e-2)
    assert found.class_places.values.tolist() == [2, 2, 0]
    assert statuses(found)[-2:] == ["fitted", "empty_class"]
    assert abs(sm2rain.calibrate(days(s, rain), classes=labels).class_z[0] - 40) > 5


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda c: sm2rain.estimate(c, {"z": -5, "a": 1, "b": 1}), "z must be a number.* not -5"),
        (lambda c: sm2rain.estimate(c, {"z": 5, "a": 1, "b": "2"}), "b must be .* not '2'"),
        (lambda c: sm2rain.estimate(c, {"z": 5, "a": 1, "b": 1, "t_pot": 1}), "lack t_base"),
        (lambda c: sm2rain.estimate(c, "parameters.zarr"), "parameters.zarr: no such file"),
        (lambda c: sm2rain.estimate(c, [60, 5, 2]), "not of type list"),
        (lambda c: sm2rain.preset(-600), "annual_rain .* not -600"),
        (lambda c: sm2rain.preset(600, {"z": 5}), "of type dict"),
        (lambda c: sm2rain.score(c, c), "DataArray.* not Dataset"),
        (lambda c: sm2rain.calibrate(c, 0.5), "window must be a whole number.* not 0.5"),
        (lambda c: sm2rain.proxy(c, max_distance="far"), "max_distance .* not 'far'"),
    ],
)
def test_an_error_names_the_value(call, cause):
    with pytest.raises(SmgridError, match=cause):
        call(days([0.1, 0.2, 0.3]))


def test_the_preset_is_table_2():
    cube = days(saturation(0, places=4), [[1.0], [2.0], [4.0], [nan]])
    found = sm2rain.preset(cube)
    np.testing.assert_allclose(found.annual_rain, [365.25, 730.5, 1461, nan])
    np.testing.assert_allclose(found.z, [29.03, 56.44, 90.01, nan])
    assert statuses(sm2rain.estimate(cube, found)) == ["fitted"] * 3 + ["no_class"]
    assert sm2rain.preset(600).b == 1.15
    assert sm2rain.preset(cube.isel(time=slice(200))).z.isnull().all()


def test_soil_moisture_filled_with_rain_is_refused(simulated):
    product, numbers = smgrid.gapfill(simulated), {"z": 50, "a": 5, "b": 2}
    carried = simulated.assign(soil_moisture=product.soil_moisture)
    for cube in (product.assign(precipitation=simulated.precipitation), carried):
        for call in (sm2rain.calibrate, sm2rain.proxy):
            with pytest.raises(SmgridError, match="filled by pqf"):
                call(cube)
        with pytest.raises(SmgridError, match="allow_circular=True"):
            sm2rain.estimate(cube, numbers)
        insisted = sm2rain.estimate(cube, numbers, allow_circular=True)
        assert json.loads(insisted.smgrid_sm2rain)["circular"]
    for again in (sm2rain.daily(carried, "linear"), smgrid.gapfill(carried, "linear")):
        with pytest.raises(SmgridError, match="filled by pqf"):
            sm2rain.estimate(again, numbers)


def test_daily_averages_the_passes_and_long_gaps_give_no_rain():
    moisture = np.full(40, nan)
    moisture[[1, 5, 9, 23]], moisture[[2, 6, 10, 24]] = [0.1, 0.2, 0.3, 0.4], [0.2, 0.3, 0.4, 0.5]
    cube = series_cube(moisture, np.arange(40.0)).assign_coords(lon=("location", [-95.0]))
    day = sm2rain.daily(cube, "linear")  # 12 UTC is morning there, so a day ends at 00 UTC
    assert (day.time.dt.hour == 0).all()
    np.testing.assert_allclose(day.soil_moisture[0, :4], [nan, 0.15, 0.2, 0.25], rtol=1e-6)
    np.testing.assert_allclose(day.precipitation[0, :3], [nan, 1 + 2, 3 + 4])
    rain = sm2rain.estimate(day, {"z": 50, "a": 0, "b": 1}).precipitation[0]
    assert np.flatnonzero(rain.notnull()).tolist() == [2, 3, 4, 5]


def test_proxy_and_direct_scores_agree_with_scipy():
    s, random = saturation(7, 800, 8), np.random.default_rng(0)
    places = {"lat": ("location", np.arange(8.0)), "lon": ("location", np.zeros(8))}
    stations = days(0.1 + 0.3 * s, np.nan_to_num(by_formula(s, 45, 3, 1.2))).assign_coords(
        **places, network=("location", list("AAAABBBB")), climate=("location", ["Cfa", "BSk"] * 4)
    )
    noisy = 0.1 + 0.3 * s + random.normal(0, 1, s.shape) * np.linspace(0.002, 0.02, 8)[:, None]
    product = days(noisy + np.tile([0.01, -0.01], 4)[:, None])[["soil_moisture"]].assign_coords(
        places
    )
    result = sm2rain.proxy(product.isel(location=slice(7)), stations)
    assert result.note.values.tolist() == [""] * 7 + ["outside the product"]

    own = sm2rain.preset(stations.isel(location=0))
    rain = sm2rain.estimate(product.isel(location=0), own).precipitation
    ours, gauge = (v.values[1:799].reshape(-1, 3).sum(1) for v in (rain, stations.precipitation[0]))
    kept = gauge <= ours.max()
    assert result.proxy_pearson[0] == pytest.approx(pearsonr(ours[kept], gauge[kept])[0], rel=1e-5)
    expected = pearsonr(result.proxy_pearson[:7], result.direct_pearson[:7])
    overall = result.sel(group="all", indicator="pearson")
    assert (overall.agreement_pearson, overall.agreement_p_value) == pytest.approx(tuple(expected))
    assert overall.agreement_pearson > 0.8
    counts = result.stations.sel(group=["all", "network: B", "climate: arid"])
    assert counts.values.tolist() == [7, 3, 3]
    assert overall.same_sign + overall.false_negative + overall.false_positive == 7
    with pytest.raises(SmgridError, match="8 outside the product"):
        sm2rain.proxy(product.assign_coords(lon=("location", np.full(8, 90.0))), stations)


@pytest.fixture(scope="module")
def station():
    s = saturation(8)
    gauged = days(0.1 + 0.3 * s, np.nan_to_num(by_formula(s, 45, 3, 1.2)))
    return gauged.assign_coords(lat=("location", [40.0]), lon=("location", [0.0]))


def test_frozen_days_are_told_by_the_weather_if_the_product_has_none(station):
    product, numbers = station[["soil_moisture"]], {"z": 45, "a": 3, "b": 1.2}
    cold = station.assign(air_temperature=(("location", "time"), [[260.0] * 100 + [280] * 300]))
    for stations, rain, thawed in ((station, None, 400), (cold, None, 300), (station, cold, 300)):
        result = sm2rain.proxy(product, stations, numbers, rain=rain)
        assert result.direct_n.item() == thawed
        assert result.proxy_n.item() == pytest.approx(thawed / 3, abs=1.5)


def test_percent_of_saturation_never_passes_for_a_volume(station):
    percent = (station.soil_moisture * 200).assign_attrs(units="%")
    product = sm2rain.daily(percent.to_dataset(name="degree_of_saturation"), "linear")
    np.testing.assert_allclose(product.degree_of_saturation, percent, rtol=1e-6)
    result = sm2rain.proxy(product, station, sm2rain.calibrate(station))
    assert "direct_pbias" not in result
    assert result.proxy_pbias.item() == pytest.approx(0, abs=0.5)


def test_proxy_scores_on_a_grids_own_rain(filled):
    found = sm2rain.calibrate(filled, 3)
    result = sm2rain.proxy(filled, parameters=found)
    rain = sm2rain.estimate(filled, found).precipitation
    expected = sm2rain.score(rain, filled.precipitation, 3, drop_peaks=True).pearson.values.ravel()
    scored = result.note.values == ""
    assert scored.sum() > 30
    np.testing.assert_allclose(result.proxy_pearson[scored], expected[scored])
