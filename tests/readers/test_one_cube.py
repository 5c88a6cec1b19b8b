"""One record gives one cube, in whatever dialect, zone and convention it is written."""

import tempfile
from datetime import timedelta, timezone
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import smgrid

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
HOUR = pd.Timedelta("1h")
# Zones, and a day shortly before one of their clock changes.
CHANGES = (
    ("America/Chicago", "2020-10-31"),
    ("America/Chicago", "2020-03-07"),
    ("Europe/Berlin", "2020-10-24"),
    ("Australia/Sydney", "2020-04-03"),
)
LAT = 40.0


class Record(NamedTuple):
    """Three days of hours. Rain is for the hour that ends at each UTC time."""

    times: pd.DatetimeIndex
    wet: np.ndarray
    mm: np.ndarray
    lon: float  # as it is written, from -180 or from 0
    zone: str
    offset: int  # the hours of a clock that does not change

    @property
    def fixed(self):
        return self.times + self.offset * HOUR

    @property
    def stated(self):
        return {"time": f"UTC{self.offset:+}"}

    @property
    def place(self):
        return {"lat": LAT, "lon": self.lon}


def table(folder, columns, above="", name="a.csv"):
    text = above + pd.DataFrame(columns).to_csv(index=False, lineterminator="\n")
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def local_ends(r, folder):
    local = r.times.tz_localize("UTC").tz_convert(r.zone).tz_localize(None)
    return table(folder, {"time": local, "sm": r.wet, "rain": r.mm} | r.place), {"time": r.zone}


def local_starts_as_rates(r, folder):
    local = r.times.tz_localize("UTC").tz_convert(r.zone).strftime("%d.%m.%Y %H:%M")
    columns = {"date": local, "VWC (%)": r.wet * 100, "rain (mm/day)": np.roll(r.mm, -1) * 24}
    return table(folder, columns | r.place), {"time": f"day-first,start,{r.zone}"}


def offsets(r, folder):
    times = r.times.tz_localize("UTC").tz_convert(timezone(timedelta(hours=r.offset + 0.5)))
    return table(folder, {"time": times, "sm": r.wet, "rain (in)": r.mm / 25.4} | r.place), {}


def days_of_the_year(r, folder):
    parts = {"year": r.fixed.year * 1.0, "doy": r.fixed.day_of_year, "hour": r.fixed.hour}
    return table(folder, parts | {"sm": r.wet, "rain": r.mm} | r.place), r.stated


def milliseconds(r, folder):
    counts = r.times.as_unit("ms").asi8
    return table(folder, {"time": counts, "sm": r.wet, "rain": r.mm} | r.place), {}


def cf_bounds(r, folder):
    made = xr.Dataset(
        {
            "precipitation": ("time", np.roll(r.mm, -1) / 3600, {"units": "kg m-2 s-1"}),
            "bounds": (("time", "two"), np.arange(r.times.size)[:, None] + [0, 1]),
        },
        r.place,
    )
    attrs = {"units": f"hours since {r.fixed[0]} {r.offset:+03}:00", "bounds": "bounds"}
    made.assign_coords(time=("time", np.arange(r.times.size), attrs)).to_netcdf(folder / "a.nc")
    return folder / "a.nc", {}


def cds_netcdf(r, folder):
    xr.Dataset(
        {
            "swvl1": ("valid_time", r.wet, {"units": "m**3 m**-3"}),
            "tp": ("valid_time", r.mm / 1000 - 1e-12, {"units": "m"}),
        },
        {"valid_time": r.times, "latitude": LAT, "longitude": r.lon},
    ).to_netcdf(folder / "a.nc")
    return folder / "a.nc", {}


def cds_csv(r, folder):
    columns = {"valid_time": r.times, "tp": r.mm / 1000, "swvl1": r.wet}
    return table(folder, columns | {"latitude": LAT, "longitude": r.lon}), {}


def open_meteo(r, folder):
    above = (
        "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n"
        f"{LAT},{r.lon},38.0,{r.offset * 3600},{r.zone},GMT{r.offset:+}\n\n"
    )
    columns = {"time": r.fixed.strftime("%Y-%m-%dT%H:%M"), "precipitation (mm)": r.mm}
    return table(folder, columns | {"soil_moisture_0_to_7cm (m³/m³)": r.wet}, above), {}


def ameriflux(r, folder):
    ends = {"TIMESTAMP_START": r.fixed - HOUR, "TIMESTAMP_END": r.fixed}
    columns = {name: times.strftime("%Y%m%d%H%M") for name, times in ends.items()}
    columns |= {"SWC_1_1_1": r.wet * 100, "P": r.mm}
    return table(folder, columns, "# Site: US-Abc\n# Version: 2-5\n"), r.stated


def earth_engine(r, folder):
    columns = {
        "system:index": r.times.strftime("%Y%m%dT%H"),
        "system:time_start": r.times.as_unit("ms").asi8,
        "total_precipitation_hourly": r.mm / 1000,
        "volumetric_soil_water_layer_1": r.wet,
        ".geo": f'{{"type":"Point","coordinates":[{r.lon},{LAT}]}}',
    }
    return table(folder, columns), {}


def power(r, folder):
    above = (
        "-BEGIN HEADER-\nNASA/POWER Source Native Resolution Hourly Data\n"
        "Dates (month/day/year): 01/01/2020 through 12/31/2020 in UTC\n"
        f"Location: latitude  {LAT}   longitude {r.lon}\nParameter(s):\n"
        "PRECTOTCORR     MERRA-2 Precipitation Corrected (mm/hour)\n-END HEADER-\n"
    )
    starts = r.times - HOUR
    parts = {"YEAR": starts.year, "MO": starts.month, "DY": starts.day, "HR": starts.hour}
    return table(folder, parts | {"PRECTOTCORR": r.mm}, above), {}


def giovanni(r, folder):
    name, box = "mean_GPM_3IMERGHH_07_precipitation", f"{r.lon - 0.2},39.8,{r.lon + 0.2},40.2"
    above = f'Title:,"Time Series"\nData Bounding Box:,"{box}"\nFill Value ({name}):, -9999.9\n\n'
    starts = pd.date_range(r.times[0] - HOUR, periods=2 * r.times.size, freq="30min")
    return table(folder, {"time": starts, name: r.mm.repeat(2)}, above), {}


def scan(r, folder):
    columns = {
        "Date": r.fixed.strftime("%Y-%m-%d %H:%M"),
        "Hill (2002) Soil Moisture Percent -2in (pct)": r.wet * 100,
        "Hill (2002) Precipitation Increment (in)": r.mm / 25.4,
    }
    return table(folder, columns, "# Reporting Frequency: Hourly\n#\n", "a.txt"), r.stated


def toa5(r, folder):
    above = (
        '"TOA5","Hill","CR300","1","CR300.Std.10","CPU:a.CR300","1","Hourly"\n'
        '"TIMESTAMP","RECORD","Rain_mm_Tot","VWC_Avg"\n"TS","RN","mm","m^3/m^3"\n'
    )
    columns = {"": r.fixed, " ": range(r.times.size), "Tot": r.mm, "Avg": r.wet}
    return table(folder, columns, above, "a.dat"), r.stated


def zentra(r, folder):
    above = f"z6-00000,Port 1,Port 2\n# Records: {r.times.size},TEROS 12,ECRN-100\n"
    columns = {"Timestamps": r.fixed.strftime("%m/%d/%Y %I:%M:%S %p")}
    columns |= {" m³/m³ Water Content": r.wet, " mm Precipitation": r.mm}
    return table(folder, columns, above), r.stated


FORMS = [
    *(local_ends, local_starts_as_rates, offsets, days_of_the_year, milliseconds),
    *(cf_bounds, cds_netcdf, cds_csv, open_meteo, ameriflux, earth_engine),
    *(power, giovanni, scan, toa5, zentra),
]


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=3)
@given(
    seed=st.integers(0, 99),
    change=st.sampled_from(CHANGES),
    offset=st.integers(-11, 12),
    lon=st.sampled_from((260.0, -100.0, 0.0, 359.5, 179.5)),
)
def test_one_record_gives_one_cube(form, seed, change, offset, lon):
    zone, start = change
    rng = np.random.default_rng(seed)
    times = pd.date_range(start, periods=73, freq="h")
    mm = rng.integers(1, 99, 73) / 10 * (rng.random(73) < 0.5)
    record = Record(times, rng.integers(100, 450, 73) / 1000, mm, lon, zone, offset)
    with tempfile.TemporaryDirectory() as folder:
        path, units = form(record, Path(folder))
        cube = smgrid.ingest(path, Path(folder) / "c.zarr", units=units).load()
    cube = cube.isel(location=0).sel(time=times[12::12])
    assert_allclose(cube.precipitation, mm[1:].reshape(6, 12).sum(axis=1), rtol=1e-5)
    if form not in (cf_bounds, power, giovanni):  # which give rain alone
        assert_allclose(cube.soil_moisture, record.wet[12::12], rtol=1e-6)
    if form not in (ameriflux, scan, toa5, zentra):  # which give no position
        assert_allclose([cube.lat, cube.lon], [LAT, (lon + 180) % 360 - 180], atol=1e-6)
