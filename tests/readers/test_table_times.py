"""A table's times: how they are written, clock changes, mistyped dates and changes of step."""

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import smgrid

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LEAP = ["2020-02-29", "2020-03-01"]
NIGHT = ["2020-02-29 00:30", "2020-03-01 00:00"]


def table(folder, header, *rows):
    (folder / "a.csv").write_text("".join(f"{row}\n" for row in (header, *rows)))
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
