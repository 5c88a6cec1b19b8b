import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import find_peaks

import smgrid
from smgrid import SmgridError
from smgrid.methods.validation.sampling import totals_at, values_at


@pytest.fixture(scope="module")
def cube(simulated):
    return simulated[["soil_moisture", "precipitation"]].compute()


@pytest.fixture(scope="module")
def pqf(cube):
    return smgrid.gapfill(cube)


def stations_at(product, pixels, **coords):
    """Sensors that read as the product does, plus noise, a little off each pixel's centre."""
    y, x = (xr.DataArray(list(axis), dims="location") for axis in zip(*pixels, strict=True))
    seen = product["soil_moisture"].isel(y=y, x=x).transpose("location", "time")
    noise = np.random.default_rng(0).uniform(0, 0.03, seen.shape)
    places = {"lat": seen["lat"].values + 0.02, "lon": seen["lon"].values - 0.02} | coords
    return xr.Dataset(
        {"soil_moisture": (seen.dims, np.float32(seen.fillna(0.2).values + noise))},
        {"time": seen["time"].values} | {k: ("location", v) for k, v in places.items()},
    )


def reasons(result):
    return dict(zip(result.left_out_station.values, result.left_out_reason.values, strict=True))


def test_scores_match_pandas_on_the_same_pairs(cube, pqf):
    stations = stations_at(pqf, [(1, 2), (4, 7)])
    pqd = smgrid.gapfill(cube, "pqd")
    pqd["soil_moisture"].loc[{"time": slice("2020-06-01", "2020-06-20")}] = np.nan
    result = smgrid.validate([pqf, pqd.isel(time=slice(9, None))], stations, cube=cube)
    assert result["product"].values.tolist() == ["pqf", "pqd"]
    assert (result.pixel_y.values.tolist(), result.pixel_x.values.tolist()) == ([1, 4], [2, 7])

    sources = {"pqf": pqf, "pqd": pqd, "smap": cube}
    frame = pd.DataFrame(
        {k: v.soil_moisture.isel(y=4, x=7).to_series() for k, v in sources.items()}
    )
    frame = frame.assign(station=stations.soil_moisture.values[1]).iloc[9:].astype(float)
    frame = frame.dropna(subset=["pqf", "pqd"])
    warm = (frame.index.month >= 5) & (frame.index.month <= 10)
    for subset, rows in {
        "overall": frame,
        "synchronous": frame[frame.smap.notna()],
        "non_synchronous": frame[frame.smap.isna()],
        "may_to_october": frame[warm],
        "november_to_april": frame[~warm],
    }.items():
        for name in ("pqf", "pqd"):
            ours = result.sel(product=name, subset=subset).isel(location=1)
            error = rows[name] - rows.station
            expected = len(rows), error.mean(), error.std(ddof=0), rows[name].corr(rows.station)
            assert [ours[k] for k in ("n", "mbd", "ubrmse", "pearson")] == pytest.approx(expected)
    # pqd replaces most retrievals, and its flags alone still tell where they were.
    alone = smgrid.validate(pqd, stations)["synchronous"][1]
    np.testing.assert_array_equal(alone, cube.soil_moisture.isel(y=4, x=7).notnull())


def test_peak_scores_match_a_count_with_scipy(cube, pqf):
    stations = stations_at(pqf, [(2, 3)])
    result = smgrid.validate(pqf, stations, cube=cube).isel(location=0, product=0)
    rain, product = (
        cube.precipitation.isel(y=2, x=3).values,
        pqf.soil_moisture.isel(y=2, x=3).values,
    )
    peaks = [
        set(find_peaks(series, plateau_size=1)[1]["left_edges"])
        for series in (product, stations.soil_moisture.values[0])
    ]
    wet = np.flatnonzero(rain > 0.25)
    events = np.split(wet, np.flatnonzero(np.diff(wet) > 1) + 1)
    events = [e for e in events if e[0] and e[-1] < rain.size - 1 and product[e[0] - 1] > 0]
    heavy = [e for e in events if rain[e].max() > np.percentile(rain[rain > 0], 80)]
    assert 3 < len(heavy) < len(events)
    for kind, chosen in (("all", events), ("heavy", heavy)):
        ours, theirs = (np.array([bool(own & set(e)) for e in chosen]) for own in peaks)
        hits = (ours & theirs).sum()
        expected = (
            len(chosen),
            hits / theirs.sum(),
            1 - hits / ours.sum(),
            hits / (ours | theirs).sum(),
        )
        found = result.sel(rain=kind)
        assert [found[k] for k in ("events", "pod", "far", "csi")] == pytest.approx(expected)


def test_each_sensor_left_out_has_its_reason(pqf):
    names = ["good", "deep", "far", "lost", "flagged", "short", "flat", "lake", "still", "rival"]
    stations = stations_at(
        pqf,
        [*((0, x) for x in range(9)), (0, 0)],
        station=names,
        depth_to=np.float32([0.1, 0.2, *[0.05] * 8]),
        values_removed=[7] * 10,
    )
    stations["lat"].values[2:4] = 10, np.nan
    values = stations["soil_moisture"].values
    values[4], values[5, :-59], values[6], values[9] = np.nan, np.nan, 0.3, values[9, ::-1]
    product = pqf.copy(deep=True)
    product["soil_moisture"][{"y": 0, "x": 7}] = np.nan
    product["soil_moisture"][{"y": 0, "x": 8}] = 0.2
    result = smgrid.validate(product, stations)
    assert result["station"].values.tolist() == ["good"]
    assert reasons(result) == {
        "deep": "too deep",
        "far": "outside the product",
        "lost": "no position",
        "flagged": "no good values",
        "short": "too few pairs",
        "flat": "constant station",
        "lake": "no product data",
        "still": "constant product",
        "rival": "another sensor in the pixel",
    }
    assert "none of its 7 values is flagged G" in result["left_out_detail"]
    assert "short" in smgrid.validate(product, stations, min_pairs=59)["station"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s: s.assign_coords(lon=s.lon + 30), "outside the product .* km away"),
        (lambda s: s.assign_coords(time=s.time + pd.Timedelta("900D")), "no overlap in time"),
        (lambda s: s.assign_coords(time=s.time + pd.Timedelta("2h")), "no values at the slots"),
        (lambda s: s * np.nan, "every value is missing"),
        (lambda s: s * 100, "divide it by 100"),
        (lambda s: s.assign(soil_moisture=s.soil_moisture.assign_attrs(units="%")), "is in '%'"),
        (lambda s: s.rename(lat="lon", lon="lat").assign_coords(lat=s.lon - 20), "swapped"),
        (lambda s: s.drop_vars("lat"), "has no lat"),
        (lambda s: s.isel(time=[0, 1, 1]), "a time twice"),
        (lambda s: s.isel(location=[]), "is empty"),
        (lambda s: s.expand_dims(member=2), "Select one of any other"),
        (lambda s: s.expand_dims(depth=2), "depth has no values"),
        (lambda s: "stations.zip", "stations.zip: no such file"),
        (lambda s: 3, "Expected an xarray.Dataset, a path or a pandas.DataFrame, not int"),
    ],
)
def test_stations_that_cannot_be_scored_give_an_error(pqf, spoil, message):
    with pytest.raises(SmgridError, match=message):
        smgrid.validate(pqf, spoil(stations_at(pqf, [(1, 1)])))


def test_products_and_options_that_do_not_fit(cube, pqf):
    stations = stations_at(pqf, [(1, 1)])
    for products, options, message in [
        ([], {}, "no product"),
        ([pqf, pqf.isel(time=slice(None, None, 2))], {}, "steps differ"),
        ([pqf.isel(time=slice(9)), pqf.isel(time=slice(9, None))], {}, "share no slots"),
        (pqf, {"cube": cube * 0.9}, "retrievals differ"),
        (pqf, {"cube": cube.isel(y=[3, 4])}, "lacks some"),
        (pqf, {"rain": cube.isel(time=slice(None, None, 2))}, "no rain for any station"),
        (pqf, {"pairs": 3}, "no option 'pairs'"),
        (pqf, {"max_depth": -1}, "0 or more, not -1"),
    ]:
        with pytest.raises(SmgridError, match=message):
            smgrid.validate(products, stations, **options)


def test_every_nan_has_a_note(cube, pqf):
    stations = stations_at(pqf, [(1, 1)]).isel(location=0)
    result = smgrid.validate(cube, stations)
    assert set(result["note"].sel(subset="non_synchronous").values.flat) == {"no pairs"}
    assert ((result["note"] != "") == result["pearson"].isnull()).all()
    assert set(result["peak_note"].values.flat) == {"no such event has unbroken series"}
    assert set(smgrid.validate(pqf, stations)["peak_note"].values.flat) == {"no rain data"}


def test_the_model_can_overturn_smaps_choice(cube, pqf):
    stations = stations_at(pqf, [(1, 1), (1, 1)], station=["like SMAP", "like the model"])
    other = np.random.default_rng(3).uniform(0, 0.3, cube.sizes["time"])
    stations["soil_moisture"].values[1] += other
    model = stations.isel(location=[1]).assign(soil_moisture=(("location", "time"), [other]))

    def choice(**options):
        result = smgrid.validate(pqf, stations, **options)
        return result["station"].item(), result["chosen_by"].item()

    assert choice() == ("like SMAP", "SMAP")
    assert choice(model=model) == ("like the model", "SMAP and model")
    with pytest.warns(UserWarning, match="chosen without it"):
        assert choice(model=model.assign_coords(lat=model.lat + 1)) == ("like SMAP", "SMAP")


def test_a_pixel_with_no_usable_retrievals_keeps_its_longest_record(cube, pqf):
    stations = stations_at(pqf, [(1, 1), (1, 1)], station=["short", "long"])
    stations["soil_moisture"].values[:, cube.soil_moisture.isel(y=1, x=1).notnull()] = np.nan
    stations["soil_moisture"].values[0, -50:] = np.nan
    result = smgrid.validate(pqf, stations)
    assert (result["station"].item(), result["chosen_by"].item()) == ("long", "most pairs")


def test_silver_sword_gives_the_independent_reference(data, tmp_path):
    archive = data / "hawaii" / "ismn-silver-sword.zip"
    cube = smgrid.ingest([data / "hawaii" / "smap-l3-v9", archive], tmp_path / "cube", offset="4h")
    products = [smgrid.gapfill(cube, method) for method in ("linear", "pqf", "pqd")]
    stations = smgrid.read(archive)
    result = smgrid.validate(products, stations.isel(location=[1, 3])).isel(location=0)
    assert result["sensor"].item().endswith("D")
    assert result["rain_source"] == "driving rain"
    assert "R with SMAP is -0.6" in result["left_out_detail"].item()
    r = result["pearson"].sel(subset="overall")
    assert r[0] == pytest.approx(0.69, abs=0.005)
    np.testing.assert_allclose(r[1:], [0.69, 0.73], atol=0.025)  # the fit has several minima


def test_events_come_from_the_most_independent_rain(cube, pqf):
    stations = stations_at(pqf, [(0, 0), (1, 1), (2, 2)])
    driving = np.array([cube.precipitation.isel(y=i, x=i) for i in range(3)])
    gauges = np.array([np.roll(driving[0], 1), driving[1], driving[2] * np.nan])
    stations["precipitation"] = (("location", "time"), gauges)
    result = smgrid.validate(pqf, stations, cube=cube)
    assert result["rain_source"].values.tolist() == ["station gauge", *["driving rain"] * 2]
    np.testing.assert_allclose(result["precipitation"], [gauges[0], *driving[1:]], atol=1e-5)
    result = smgrid.validate(pqf, stations, cube=cube, rain=cube[["precipitation"]] * 2)
    assert set(result["rain_source"].values) == {"independent"}
    np.testing.assert_allclose(result["precipitation"], 2 * driving, atol=1e-5)


def test_a_smoothed_series_is_an_entry_of_its_own(pqf):
    moisture = pqf["soil_moisture"]
    smoother = pqf.assign(soil_moisture_smoothed=moisture + 0.1, soil_moisture_uncertainty=moisture)
    result = smgrid.validate({"a": pqf, "b": smoother}, stations_at(pqf, [(1, 1)]))
    bias = result["mbd"].sel(subset="overall").squeeze().to_series()
    assert (bias - bias["a"]).to_dict() == pytest.approx({"a": 0, "b": 0, "b_smoothed": 0.1})
    assert result["product_uncertainty"].notnull().any("time").values.ravel().tolist() == [0, 1, 1]


def test_only_chunks_with_a_station_are_read(pqf):
    read = []

    def spy(block, block_id=None):
        read.append(block_id[:2])
        return block

    lazy = pqf.transpose("y", "x", ...).chunk(y=2, x=2)
    moisture = lazy["soil_moisture"]
    moisture.data = dask.array.map_blocks(spy, moisture.data, meta=np.empty((0, 0, 0), "f4"))
    stations = stations_at(pqf, [(5, 9), (0, 0), (1, 1)])
    result = smgrid.validate(lazy.transpose("time", "x", "y"), stations.chunk(location=1))
    assert sorted(read) == [(0, 0), (2, 4)]
    xr.testing.assert_identical(result, smgrid.validate(pqf, stations))


def test_the_value_at_the_slot_is_not_borrowed_from_the_next_hour():
    times = pd.date_range("2020", periods=26, freq="h").values
    values = np.arange(26.0)[None]
    values[0, 12] = np.nan
    np.testing.assert_array_equal(values_at(values, times, times[::12], 30), [[0, np.nan, 24]])
    late = times + np.timedelta64(20, "m")
    np.testing.assert_array_equal(values_at(values, late, times[::12], 30), [[0, np.nan, 24]])


@given(st.integers(0, 1000), st.integers(0, 11))
def test_hourly_rain_sums_as_in_pandas(seed, offset):
    random = np.random.default_rng(seed)
    rain = pd.Series(
        random.exponential(1, 200).round(), pd.date_range("2020", periods=200, freq="h")
    )
    rain[random.random(200) < 0.08] = np.nan
    slots = rain.resample("12h", closed="right", label="right", offset=f"{offset}h")
    expected = (slots.mean() * 12).where(slots.count() >= 11)
    found = totals_at(rain.values[None], rain.index.values, expected.index.values)
    np.testing.assert_allclose(found[0], expected, rtol=1e-6)


def test_a_fill_that_passes_one_after_a_storm_is_still_scored(pqf):
    stations, stormy = stations_at(pqf, [(1, 2)]), pqf.copy(deep=True)
    stormy["soil_moisture"][1, 2, 300] = 1.06
    assert smgrid.validate(stormy, stations).product_soil_moisture.max() == np.float32(1.06)
