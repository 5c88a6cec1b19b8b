import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import kstest, percentileofscore

import smgrid

pytestmark = pytest.mark.filterwarnings("ignore:The base period has")
PERCENTILE, ANOMALY = "soil_moisture_percentile", "soil_moisture_anomaly"
CLASS = "soil_moisture_drought_class"


def record(start="2015-01-01", end="2020-12-31", step="D", sites=3):
    """A seasonal cycle with noise."""
    time = pd.date_range(start, end, freq=step)
    noise = np.random.default_rng(1).normal(0, 0.03, (sites, time.size))
    values = 0.3 + 0.1 * np.sin(2 * np.pi * time.day_of_year.values / 365.25) + noise
    moisture = ("location", "time"), values.astype(np.float32)
    return xr.Dataset({"soil_moisture": moisture}, {"time": time})


def statuses(result):
    meanings = result["status"].attrs["flag_meanings"].split()
    return [meanings[code] for code in result["status"].values]


@pytest.mark.parametrize(
    ("day", "first", "last"),
    [
        ("2017-07-01", "06-16", "07-16"),
        ("2016-01-03", "12-19", "01-18"),
        ("2020-12-31", "12-16", "01-15"),  # the 366th day
        ("2016-02-29", "02-13", "03-15"),  # as 28 February
        ("2019-03-15", "02-28", "03-30"),  # with each 29 February
        ("2020-03-16", "03-01", "03-31"),
    ],
)
def test_the_sample_is_the_same_dates_of_every_year(day, first, last):
    product = record(sites=1).isel(location=0)
    product["soil_moisture"] = product["soil_moisture"].round(2)  # for ties
    series = product["soil_moisture"].to_series()
    dates = series.index.strftime("%m-%d")
    after, before = dates >= first, dates <= last
    sample = series[after & before if first < last else after | before]
    result = smgrid.drought(product).sel(time=day)
    assert result[PERCENTILE] == pytest.approx(percentileofscore(sample, series[day], "mean"))
    assert result[ANOMALY] == pytest.approx(series[day] - sample.mean(), abs=1e-7)


def test_anomalies_agree_with_pytesmo():
    peer = pytest.importorskip("pytesmo.time_series.anomaly")
    product = record(sites=1).isel(location=0)
    series = product["soil_moisture"].to_series().astype(float)
    normal = peer.calc_climatology(series, moving_avg_orig=1, moving_avg_clim=31, wraparound=True)
    theirs = peer.calc_anomaly(series, climatology=normal, respect_leap_years=False)
    difference = (smgrid.anomaly(product)[ANOMALY].to_series() - theirs).abs()
    assert difference.max() < 2e-3  # it gives 29 February a day of its own
    assert difference[(series.index.month > 3) & (series.index.month < 12)].max() < 1e-6


@pytest.mark.parametrize("step", ["h", "12h", "D", "7D"])
def test_percentiles_of_the_base_period_are_uniform(step):
    result = smgrid.drought(record(step=step, sites=20 if "D" in step else 2))
    half_a_rank = 0.5 / (31 * result.sizes["time"] / 365)
    distance = kstest(result[PERCENTILE].values.ravel() / 100, "uniform").statistic
    assert distance < half_a_rank + 0.02
    assert (result[CLASS] >= 0).mean() == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize("step", ["MS", "ME"])
def test_a_month_is_ranked_among_the_same_months(step):
    product = record("2017-01-01", "2019-12-31", step)
    with pytest.warns(UserWarning, match="among about 3.* 16.7, and D2 and D3 and D4 cannot"):
        result = smgrid.drought(product)
    months = product["soil_moisture"].values.reshape(-1, 3, 12)
    expected = 100 * (months.argsort(1).argsort(1) + 0.5) / 3
    np.testing.assert_allclose(result[PERCENTILE].values.reshape(-1, 3, 12), expected, 1e-6)


def test_a_class_includes_its_limit():
    time = pd.date_range("1971-01-01", periods=50 * 12, freq="MS")
    years = time.year.values - 1971
    # The two driest years tie, with the percentile 2. The third has 5, and the next four 10.
    moisture = np.select([years < 2, years < 3, years < 7], [0.01, 0.02, 0.03], years / 100)
    result = smgrid.drought(xr.DataArray(moisture, {"time": time}, name="soil_moisture"))
    assert result[PERCENTILE].values[::12][[0, 2, 3]].tolist() == [2, 5, 10]
    assert result[CLASS].values[::12][:17].tolist() == [
        4,
        4,
        3,
        *[2] * 4,
        *[1] * 3,
        *[0] * 5,
        -1,
        -1,
    ]
    assert "comment" not in result[CLASS].attrs


def test_values_after_the_base_period_change_nothing_and_rank_no_rarer_than_it():
    product = record(step="MS")
    product["soil_moisture"][:, -1] = 0.001
    result = smgrid.drought(product, base_end=2018)
    alone = smgrid.drought(product.sel(time=slice("2018")))
    xr.testing.assert_equal(result[PERCENTILE].sel(time=slice("2018")), alone[PERCENTILE])
    assert (result[PERCENTILE][:, -1] == 12.5).all()
    assert result[PERCENTILE].attrs["base_period"] == "2015-01-01 00:00 to 2018-12-01 00:00 UTC"


def test_each_pixel_needs_three_years_at_the_time_of_year():
    product = record(sites=6)
    values, time = product["soil_moisture"].values, product.indexes["time"]
    values[1] = np.nan
    values[2, (time < "2016-04-01") | (time >= "2018-04-01")] = np.nan  # in three calendar years
    values[3, (time.month.isin([11, 12, 1, 2])) & (time < "2019-06-01")] = np.nan
    values[4] = 0.25
    values[5, ~time.month.isin([6, 7]) | (time.year > 2017)] = np.nan
    result = smgrid.drought(product)
    expected = ["complete", "no_data", "too_few_years", "partial", "constant", "complete"]
    assert statuses(result) == expected
    assert (result[CLASS][1:3] == -2).all()
    assert result[ANOMALY][1:3].isnull().all()
    assert result[CLASS].sel(time="2020-01-01")[3] == -2  # two winters
    assert (result[PERCENTILE][4] == 50).all()
    assert (result[ANOMALY][4] == 0).all()
    np.testing.assert_allclose(result["base_years"][[0, 1, 5]], [6, np.nan, 3], atol=0.1)
    with pytest.warns(UserWarning, match="every result is missing"):
        smgrid.percentile(product.isel(location=[1, 2]))


def test_every_layer_lazily_and_the_same_for_any_chunks(tmp_path):
    product = record(sites=5).transpose("time", "location")
    product["soil_moisture_100cm"] = (1 - product["soil_moisture"]).where(product["location"] > 0)
    product.attrs["smgrid_gapfill"] = json.dumps({"method": "pqf"})
    eager = smgrid.drought(product)
    assert statuses(eager) == ["partial", *["complete"] * 4]
    assert eager[CLASS].dims == ("time", "location")
    assert "smgrid_gapfill" not in eager.attrs  # or `status` would be read as the fill's
    mirrored = 100 - eager["soil_moisture_100cm_percentile"][:, 1:]
    np.testing.assert_allclose(mirrored, eager[PERCENTILE][:, 1:], atol=0.3)
    for chunks in ({"location": 2}, {"time": 500, "location": 3}):
        lazy = smgrid.drought(product.chunk(chunks))
        assert all(array.chunks for array in lazy.values())
        assert dict(lazy.dtypes) == dict(eager.dtypes)
        xr.testing.assert_identical(lazy.compute(), eager)
    smgrid.write(lazy, tmp_path / "drought.zarr")
    stored = smgrid.open_cube(tmp_path / "drought.zarr").transpose("time", ...)
    xr.testing.assert_equal(stored, eager)
    for function, name in ((smgrid.percentile, PERCENTILE), (smgrid.anomaly, ANOMALY)):
        alone = function(product, "soil_moisture")
        assert list(alone) == [name, "status", "base_years"]
        xr.testing.assert_identical(alone[name], eager[name])


def test_a_short_base_period_is_named_in_the_result():
    with pytest.warns(UserWarning, match="6.0 years, which is short for the rarest"):
        assert "short for the rarest" in smgrid.drought(record())[CLASS].attrs["comment"]
    with pytest.warns(UserWarning, match="base period is only 2015-01-01 00:00 to 2020-12-31"):
        smgrid.anomaly(record(), base_start=1991, base_end=2020)


@pytest.mark.parametrize(
    ("product", "options", "message"),
    [
        (record(end="2017-11-30"), {}, "1,065 days. A climatology needs three years"),
        (record(end="2015-01-01"), {}, "needs three years"),
        (record(), {"base_start": 2019}, "gives the base period 731 days.*base_start="),
        (record(), {"base_start": 2030}, "gives the base period 0 days"),
        (record(), {"base_start": 2019, "base_end": 2016}, "is after its end"),
        (record(), {"base_end": "1/2/2019"}, "is not a date"),
        (record(), {"window_days": 200}, "window_days must be a whole number"),
        (record(), {"variable": "loss"}, "no series 'loss'.*Choose from soil_moisture"),
        (record().rename(soil_moisture="swi"), {}, "no layer.*variable='swi'"),
        (record().isel(time=0), {}, "no series of numbers"),
        (record().isel(time=slice(None, None, -1)), {}, "does not ascend"),
        (record().where(record() > 0.2, -9999), {}, "Missing values must be NaN"),
        (100 * record().rename(soil_moisture="soil_moisture_30cm"), {}, "30cm.*divide it by 100"),
    ],
)
def test_bad_input_is_refused(product, options, message):
    with pytest.raises(smgrid.SmgridError, match=message):
        smgrid.drought(product, **options)
