"""A table's times: how they are written, clock changes, mistyped dates and changes of step."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smgrid

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LEAP = ["2020-02-29", "2020-03-01"]
NIGHT = ["2020-02-29 00:30", "2020-03-01 00:00"]


def table(folder, header, *rows):
    (folder / "a.csv").write_text("".join(f"{row}\n" for row in (header, *rows)), "utf-8")
    return folder / "a.csv"


@pytest.mark.parametrize(
    ("header", "first", "second", "expected"),
    [
        ("YEAR,DOY", "2020,60", "2020,61", LEAP),
        ("year,yday", "2020.0,60.0", "2020.0,61.0", LEAP),
        ("year,month,day", "2020.0,2.0,29.0", "2020.0,3.0,1.0", LEAP),
        ("year,doy,hour", "2020,1,5", "2020,2,6", ["2020-01-01 05:00", "2020-01-02 06:00"]),
        ("Year,DoY,Hour", "2020,60,0.5", "2020,60,24", NIGHT),
        ("Year,Julian Day,Time", "2020,60,30", "2020,60,2400", NIGHT),
        ("year,doy", "2020,60.0208", "2020,61", NIGHT),
        ("date", "2020-060", "2020061", LEAP),
        ("date", "20200229.0", "20200301.0", LEAP),
        ("time", "202002290030.0", "202003010000.0", NIGHT),
        ("date", "2020-02", "2020-03", ["2020-02-01", "2020-03-01"]),
        ("time", "1582936200000", "1.5830208E12", NIGHT),
        ("time", '"1,582,936,200,000"', '"1,583,020,800,000"', NIGHT),
        ("time", "946684800000", "1009843200000", ["2000-01-01", "2002-01-01"]),
    ],
)
def test_days_of_the_year_and_milliseconds(header, first, second, expected, tmp_path):
    path = table(tmp_path, f"{header},sm", f"{first},0.1", f"{second},0.2")
    assert_array_equal(smgrid.read(path).time, pd.to_datetime(expected))
    assert_array_equal(smgrid.read(pd.read_csv(path)).time, pd.to_datetime(expected))


@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        ("year,doy", "2019,366", "'2019-366'.* not a date"),
        ("year,doy", "2019,0", "'2019-000'.* not a date"),
        ("time", "946684800000", "milliseconds since 1970, add units=.'time': 'unix-ms'"),
    ],
)
def test_counts_that_are_no_date(header, cells, message, tmp_path):
    with pytest.raises(smgrid.SmgridError, match=message):
        smgrid.read(table(tmp_path, f"{header},sm", f"{cells},0.1"))


def rain_of(frame, folder, **units):
    return smgrid.ingest(frame, folder / "c.zarr", units=units).precipitation[0].to_series()


def changing(first, second):
    """Two days at one step, and two at another."""
    before = pd.date_range("2020-06-01", "2020-06-03", freq=first)
    return before.union(pd.date_range("2020-06-03", "2020-06-05", freq=second))


@pytest.mark.parametrize("mark", ["end", "start"])
@pytest.mark.parametrize("steps", [("1h", "15min"), ("15min", "1h"), ("3h", "10min")])
def test_a_rate_holds_for_its_own_rows_interval(steps, mark, tmp_path):
    frame = pd.DataFrame({"time": changing(*steps), "rain (mm/h)": 1.0})
    rain = rain_of(frame, tmp_path, time=mark)
    assert_allclose(rain["2020-06-01 12:00":"2020-06-05 00:00"], [12] * 8, rtol=1e-6)
    assert smgrid.read(frame, units={"time": mark}).precipitation.notnull().all()


def test_amounts_through_a_change_of_step_and_a_gap_in_each_part(tmp_path):
    times = changing("1h", "15min")
    frame = pd.DataFrame({"rain": np.where(times > "2020-06-03", 0.25, 1.0)}, times)
    for lost in (("06-01 14:00", "06-01 17:00"), ("06-04 01:00", "06-04 03:00")):
        frame = frame.drop(frame[f"2020-{lost[0]}" : f"2020-{lost[1]}"].index)
    rain = rain_of(frame, tmp_path)["2020-06-01 12:00":]
    assert_allclose(rain, [12, np.nan, 12, 12, 12, 12, np.nan, 12])


def autumn(step="15min", zone="America/Chicago", change="2020-11-01 07:00", even=False):
    """Local times. 10 mm fall in the two hours that the clock shows alike."""
    utc = pd.date_range(
        pd.Timestamp(change).floor("D") - pd.Timedelta("1D"), periods=288, freq=step
    )
    since = (utc - pd.Timestamp(change)) / pd.Timedelta("1h")
    rain = ((since >= -1) & (since < 1)) * (1.0 if even else 2 + since.to_numpy())
    local = utc.tz_localize("UTC").tz_convert(zone).tz_localize(None)
    return pd.DataFrame({"time": local, "rain": 10 * rain / rain.sum()}), utc


ARRANGED = {
    "in order": lambda frame: frame,
    "newest first": lambda frame: frame[::-1],
    "sorted by the clock": lambda frame: frame.sort_values("time", kind="stable"),
    "as text": lambda frame: frame.astype({"time": str}),
    "downloaded twice": lambda frame: pd.concat([frame, frame]),
    "sites in turn": lambda f: pd.concat([f.assign(site=s) for s in "ab"]).sort_index(
        kind="stable"
    ),
}


@pytest.mark.parametrize("step", ["15min", "1h"])
@pytest.mark.parametrize("arranged", ARRANGED)
def test_the_order_of_rows_tells_the_repeated_hours_apart(arranged, step):
    frame, utc = autumn(step)
    found = smgrid.read(ARRANGED[arranged](frame), units={"time": "America/Chicago"})
    assert_array_equal(found.time, utc)
    assert_allclose(found.precipitation[-1], frame.rain, rtol=1e-6)


@pytest.mark.parametrize("even", [False, True])
@pytest.mark.parametrize("where", [(), ("Europe/Berlin", "2021-10-31 01:00")])
def test_a_clock_change_with_no_zone_is_named(where, even):
    with pytest.raises(smgrid.SmgridError, match=r"autumn clock change.*'time': 'ZONE'"):
        smgrid.read(autumn("15min", *where, even=even)[0])


def test_clock_changes_that_cannot_be_undone():
    zone = {"time": "America/Chicago"}
    with pytest.raises(smgrid.SmgridError, match="Put the rows in order"):
        smgrid.read(autumn()[0].sample(frac=1, random_state=0), units=zone)
    standard = pd.DataFrame({"rain": 1.0}, pd.date_range("2020-03-08", periods=6, freq="h"))
    with pytest.raises(smgrid.SmgridError, match=r"02:00.* skip.*'UTC-06'"):
        smgrid.read(standard, units=zone)


@pytest.mark.parametrize(
    ("row", "year"), [(100, 2117), (0, 1917), (364, 2071), (100, 2018), (200, 2007)]
)
def test_a_mistyped_year_is_quoted(row, year, tmp_path):
    days = [f"{day:%Y-%m-%d},0.2" for day in pd.date_range("2017-01-01", periods=365)]
    days[row] = f"{year}{days[row][4:]}"
    path = table(tmp_path, "date,sm", *days)
    for function in (smgrid.read, smgrid.open_cube):
        with pytest.raises(smgrid.SmgridError, match=f"line {row + 2} has '{days[row][:10]}'"):
            function(path)


def test_a_visit_some_years_later_is_no_stray():
    days = pd.date_range("2017-01-01", periods=30).union(pd.to_datetime(["2020-05-01"]))
    assert smgrid.read(pd.DataFrame({"sm": 0.2}, days)).sizes["time"] == 31


@pytest.mark.parametrize(("name", "wet"), [("rain", 2), ("rain (m)", 2000), ("rain (mm/h)", 48)])
def test_rain_just_below_zero_is_none(name, wet):
    frame = pd.DataFrame({name: [-1e-8, 2, -1e-8, -1e-8]}, pd.date_range("2020", periods=4))
    assert_allclose(smgrid.read(frame).precipitation[0], [0, wet, 0, 0], rtol=1e-6)


def test_a_rate_in_the_wrong_units_is_named():
    rain = np.resize([0, 0, 0, 5.0], 40)
    frame = pd.DataFrame({"rain (mm/s)": rain / 5}, pd.date_range("2020", periods=40))
    with pytest.raises(smgrid.SmgridError, match=r"rain \(mm/s\).* 86,400 mm"):
        smgrid.read(frame)


@pytest.mark.parametrize("zone", ["UTC", "UTC+7", "Europe/Berlin"])
@pytest.mark.parametrize("frequency", ["MS", "ME"])
def test_a_months_rain_falls_in_that_month(frequency, zone):
    frame = pd.DataFrame({"rain (mm/day)": 1.0}, pd.date_range("2020", periods=6, freq=frequency))
    found = smgrid.read(frame, units={"time": zone}).precipitation[0]
    assert_allclose(found, [31, 29, 31, 30, 31, 30], atol=0.05)
    assert_array_equal(found.time.dt.round("D"), pd.date_range("2020-02", periods=6, freq="MS"))


def zentra(folder, *days):
    rows = (f"{day} {hour:02}:00,0.2" for day in days for hour in (0, 12))
    return table(folder, "z6,Port 1\n# Records: 4,TEROS\nTimestamps,m³/m³ Water Content", *rows)


@pytest.mark.parametrize(
    ("days", "first"),
    [
        (("06/01/2025", "06/02/2025"), "2025-06-01"),
        (("06/01/2025",), "2025-06-01"),
        (("12/06/2025", "13/06/2025"), "2025-06-12"),
    ],
)
def test_a_dialects_order_of_dates_holds_until_the_dates_deny_it(tmp_path, days, first):
    assert smgrid.read(zentra(tmp_path, *days)).time[0] == np.datetime64(first)


def test_a_dialect_saved_again_with_the_day_first_is_not_read_as_months(tmp_path):
    path = zentra(tmp_path, "01/06/2025", "02/06/2025")
    with pytest.raises(smgrid.SmgridError, match="01 June 2025 or 06 January 2025"):
        smgrid.read(path)
    assert smgrid.read(path, units={"time": "day-first"}).time[0] == np.datetime64("2025-06-01")
