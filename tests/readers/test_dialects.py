"""Tables as providers write them: real exports, and other layouts of each, made by hand."""

import shlex
import sys
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smgrid
from smgrid.cli.app import main
from smgrid.core import errors
from smgrid.writers.csv import write_csv

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NAN = np.nan
UTC_5 = {"time": "UTC-5"}


@pytest.fixture
def real(data):
    return lambda pattern: sorted((data / "tables").glob(pattern))


@pytest.fixture
def saved(tmp_path):
    def save(text, name="table.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


def known(array, location=0):
    return array[location].to_series().dropna()


def check(series, count, first, total=None, mean=None):
    assert (len(series), series.index[0]) == (count, pd.Timestamp(first))
    assert total is None or series.sum() == pytest.approx(total, abs=1e-3)
    assert mean is None or series.mean() == pytest.approx(mean, abs=1e-5)


def check_position(read, lat, lon):
    assert_allclose([read.lat[0], read.lon[0]], [lat, lon], atol=1e-3)


# Real exports. The right values were worked out with pandas.


def test_appeears(real):
    read = smgrid.read(path := real("districts-*"))
    check(good := known(read.soil_moisture), 9, "2026-09-05 12:00", mean=0.47624)
    assert sorted(good.index.hour) == [0] * 5 + [12] * 4
    assert read.station.item() == "barguna"
    check(known(smgrid.read(path, quality="all").soil_moisture), 26, "2026-09-01", mean=0.45669)
    assert smgrid.read(path, quality="recommended").soil_moisture.isnull().all()


def test_the_two_parts_of_a_cds_download(real):
    read = smgrid.read(real("reanalysis-*"))
    check_position(read, 10.7, 76.6)
    check(known(read.precipitation), 49, "2024-08-30", total=12.847)
    check(known(read.soil_moisture), 49, "2024-08-30", mean=0.48883)


def test_open_meteo(real):
    read = smgrid.read(real("open-meteo-*"))
    check_position(read, 52.548, 13.408)
    check(known(read.precipitation, 1), 720, "2020-05-31 15:00", total=51.2)
    assert_allclose(read.soil_moisture.mean("time"), [0.19401, 0.17766], atol=1e-5)
    assert_array_equal([read.depth_from, read.depth_to], [[0, 0.07], [0.07, 0.28]])


def test_earth_engine_s_millimetres_are_not_taken_for_percent(real):
    with pytest.raises(smgrid.SmgridError, match="ssm is in mm of water") as refusal:
        smgrid.read(path := real("earth_engine_*"))
    assert "vol%" not in str(refusal.value)
    read = smgrid.read(path, units={"soil_moisture": "mm/100mm"})
    assert_allclose(read.lat, [36.624, 35.858], atol=1e-3)
    check(known(read.soil_moisture, 1), 109, "2019-01-01", mean=0.121196)


def test_ameriflux(real):
    with pytest.warns(UserWarning, match="local standard time.*no zone.*'time': 'UTC-5'"):
        smgrid.read(real("AMF_*"))
    read = smgrid.read(real("AMF_*"), units=UTC_5)
    check(known(read.soil_moisture), 48, "2011-01-01 05:30", mean=0.45446)
    assert (read.station.item(), read.precipitation.sum()) == ("US-CRT", pytest.approx(9.144))


def test_power(real):
    read = smgrid.read(real("POWER_*"))
    check(known(read.precipitation), 183, "2024-01-01 23:32", total=36.84)
    check(known(read.degree_of_saturation) / 100, 183, "2024-01-01 23:32", mean=0.10858)
    assert "soil_moisture" not in read
    with pytest.raises(smgrid.SmgridError, match=r"GWETTOP is wetness.*porosity"):
        smgrid.read(real("POWER_*"), variable={"soil_moisture": "GWETTOP"})
    wanted = pytest.raises(smgrid.SmgridError, match=r"porosity.*GWETTOP.* is wetness")
    with wanted, warnings.catch_warnings(action="ignore"):
        smgrid.gapfill(real("POWER_*")[0], method="linear")


def test_daymet(real):
    read = smgrid.read(real("daymet_*"))
    check_position(read, 36.0133, -84.2625)
    check(rain := known(read.precipitation), 396, "2000-01-02 06:00", total=1432)
    assert rain["2000-04-04 06:00"] == pytest.approx(55)
    assert "2001-01-01 06:00" not in rain


def test_giovanni(real):
    check_position(read := smgrid.read(real("g4.*")), 4.05, 9.7)
    check(known(read.precipitation), 59, "2015-01-02", total=110.338)


def test_scan(real):
    with pytest.warns(UserWarning, match="local standard time.*no zone.*UTC-6"):
        smgrid.read(real("scan_*"))
    read = smgrid.read(real("scan_*"), units={"time": "UTC-6"})
    check(known(read.soil_moisture), 719, "2017-06-01 06:00")
    means = [0.06307, 0.09467, 0.14399, 0.08178, 0.07431]
    assert_allclose(read.soil_moisture.mean("time"), means, atol=1e-5)
    assert_allclose(read.depth_to, np.array([2, 4, 8, 20, 40]) * 0.0254)
    assert set(read.station.values) == {"Crescent Lake #1"}


def test_uscrn_daily_with_names_and_without(real, saved):
    (path,) = real("uscrn_daily_*")
    check_position(read := smgrid.read(path), 38.89, -86.57)
    check(known(read.precipitation), 366, "2016-01-02 06:00", total=1338.6)
    check(known(read.soil_moisture), 363, "2016-01-02 06:00", mean=0.36119)
    rows = path.read_text().partition("\n")[2].replace(",", "   ")
    bare = smgrid.read(saved(rows, "CRND0103-2016-IN_Bedford_5_WNW.txt").parent)
    assert bare.drop_vars("station").equals(read.drop_vars("station"))
    assert (bare.station[0], bare.depth_to[4]) == ("IN_Bedford_5_WNW", 1)


def test_toa5(real):
    with pytest.warns(UserWarning, match="logger's clock.*no stated zone"):
        read = smgrid.read(real("CR300_*"))
    assert dict(read.sizes) == {"location": 4, "time": 19}
    assert (read.sensor[0], read.precipitation[0].sum()) == ("VWC_1_Avg", pytest.approx(1.016))
    assert known(read.soil_moisture).mean() == pytest.approx(0.40375)


def test_zentra(real):
    check_position(read := smgrid.read(real("zentra_*")), 38.5, -121.8)
    assert dict(read.sizes) == {"location": 24, "time": 72}
    assert read.soil_moisture.mean() == pytest.approx(0.28303, abs=1e-5)
    check(known(read.soil_moisture), 72, "2025-06-01 16:45", mean=0.32173)
    assert (read.sensor[0], read.depth_to[0]) == ("Port 1 15 cm Water Content", 0.15)


# Other layouts. In each, 1 and 2 mm end at the times given, when soil moisture is 0.1 and 0.2.

POWER = "-BEGIN HEADER-\nNASA/POWER Data\nDates: in {}\nLocation: latitude 40 longitude -100\n"
METEO = "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n"
METEO += "40,-100,9,-18000,America/Chicago,CDT\n\n"
POINT = "prod_name,{}\nparam_short_name,{}\nunit,{}\nundef,-9999.9\nlat,40\nlon,-100\n\n"
POINT += "Timestamp (UTC),Data\n"
HOURS, DAYS = ("2020-06-01 06:00", "2020-06-01 07:00"), ("2020-06-02 05:00", "2020-06-03 05:00")
LAYOUTS = {
    "POWER hours": (
        POWER.format("LST") + "PRECTOTCORR  Precipitation (mm/day)\n-END HEADER-\n"
        "YEAR,MO,DY,HR,PRECTOTCORR\n2020,5,31,22,24\n2020,5,31,23,48\n",
        HOURS,
    ),
    "POWER days in UTC": (
        POWER.format("UTC") + "YEAR,MO,DY,PRECTOTCORR\n2020,6,1,1\n2020,6,2,2\n2020,6,3,-999\n",
        ("2020-06-02", "2020-06-03"),
    ),
    "Open-Meteo days": (
        METEO + "time,rain_sum (mm),precipitation_sum (mm),precipitation_hours (h),"
        "soil_moisture_0_to_7cm_mean (m³/m³)\n2020-06-01,0,1,5,0.1\n2020-06-02,0,2,5,0.2\n",
        DAYS,
    ),
    "Open-Meteo in seconds": (
        METEO + "time,precipitation (mm)\n1590991200,1\n1590994800,2\n",
        HOURS,
    ),
    "Giovanni's half hours": (
        POINT.format("GPM_3IMERGHH.07", "precipitation", "mm/hr")
        + "2020-06-01 00:00,2\n2020-06-01 00:30,4\n2020-06-01 01:00,-9999.9\n",
        ("2020-06-01 00:30", "2020-06-01 01:00"),
    ),
    "Giovanni's NLDAS": (
        POINT.format("NLDAS_FORA0125_H.2.0", "Rainf", "kg m-2")
        + "2020-06-01 06:00,1\n2020-06-01 07:00,2\n",
        HOURS,
    ),
    "Giovanni's months": (
        'Data Bounding Box:,"170,0,-170,2"\n\ntime, mean_GPM_3IMERGM_07_precipitation\n'
        f"2021-02-01 00:00:00,{1 / 672}\n2021-03-01 00:00:00,{2 / 744}\n",
        ("2021-03-01", "2021-04-01"),
    ),
    "Earth Engine's ERA5-Land": (
        "system:time_start,total_precipitation_hourly,volumetric_soil_water_layer_1\n"
        "1590991200000,0.001,0.1\n1590994800000,0.002,0.2\n",
        HOURS,
    ),
    "FLUXNET": (
        "TIMESTAMP_START,TIMESTAMP_END,P_F,P_F_QC,SWC_F_MDS_1,SWC_F_MDS_1_QC\n"
        "202006010000,202006010100,1,0,10,0\n202006010100,202006010200,2,0,20,1\n",
        HOURS,
    ),
    "SCAN days": (
        "# Reporting Frequency: Daily\nDate,Station Id,Station Name,Precipitation Accumulation "
        "(mm) Start of Day Values,Precipitation Increment (mm),Soil Moisture Percent -2in (pct) "
        "Mean of Hourly Values\n2020-06-01,2002,Lake,90,1,10\n2020-06-02,2002,Lake,91,2,20\n",
        DAYS,
    ),
    "TOA5 arrays": (
        '"TOA5","CR1000","CR1000","17","OS","CPU:a","1","T"\n'
        '"TIMESTAMP","RECORD","VWC(1)","VWC(2)","P","Rain_Tot"\n"TS","RN","%","%","","mm"\n'
        '"","","Smp","Smp","Smp","Tot"\n'
        '"2020-06-01 01:00:00",1,10,30,9,1\n"2020-06-01 02:00:00",2,20,7999,9,2\n',
        HOURS,
    ),
    "METER's CSV": (
        "z6-1,Port1,Port2,Port3,Port3\n# Records: 2,TEROS 12,TEROS 12,ECRN-100,ECRN-100\n"
        "Timestamps, m3/m3 Water Content, m3/m3 Water Content, mm Precipitation, mm/h Max Precip "
        "Rate\n06/01/2020 01:00:00 AM,0.1,0.3,1,9\n06/01/2020 02:00:00 AM,0.2,#N/A,2,9\n",
        HOURS,
    ),
}
LAYOUTS["CDS with dashes for units"] = (
    f"valid_time,tp,swvl1,latitude,longitude\n,-,-,-,-\n{HOURS[0]},0.001,0.1,1,2\n"
    f"{HOURS[1]},0.002,0.2,1,2\n",
    HOURS,
)
UNZONED = ("FLUXNET", "SCAN days", "TOA5 arrays", "METER's CSV")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_other_layouts(layout, saved):
    text, ends = LAYOUTS[layout]
    if layout in UNZONED:
        with pytest.warns(UserWarning, match="no (stated )?zone.*'time': 'UTC-5'"):
            smgrid.read(saved(text))
    read = smgrid.read(saved(text), units=UTC_5 if layout in UNZONED else None)
    for name, values in {"precipitation": [1, 2], "soil_moisture": [0.1, 0.2]}.items():
        if name == "precipitation" or not layout.startswith(("POWER", "Gio", "Open-Meteo in")):
            assert list(known(read[name]).index) == list(pd.to_datetime(ends))
            assert_allclose(known(read[name]), values, 1e-5)


def test_open_meteo_s_sites_each_have_their_own_offset(saved):
    text = "location_id,latitude,longitude,elevation,utc_offset_seconds,timezone\n"
    text += "0,1,2,9,3600,A\n1,3,4,9,7200,B\n\nlocation_id,time,precipitation (mm)\n"
    text += (
        "0,2020-06-01T01:00,1\n0,2020-06-01T02:00,2\n1,2020-06-01T02:00,3\n1,2020-06-01T03:00,4\n"
    )
    with pytest.warns(UserWarning, match="another table begins at line 11"):
        read = smgrid.read(saved(text + "\nlocation_id,time,rain_sum (mm)\n0,2020-06-01,3\n"))
    assert (list(read.lat), read.time[0]) == ([1, 3], np.datetime64("2020-06-01"))
    assert_array_equal(read.precipitation, [[1, 2], [3, 4]])


def test_scan_stations_side_by_side(saved):
    names = (
        "{0} Soil Moisture Percent -2in (pct) Start of Day Values,{0} Precipitation Increment (in)"
    )
    text = f"Date,{names.format('A (1)')},{names.format('B (2)')}\n"
    read = smgrid.read(saved(text + "2020-06-01,10,1,30,0\n2020-06-02,20,0,40,2\n"), units=UTC_5)
    assert list(read.station) == ["A", "B"]
    assert_allclose(read.soil_moisture, [[0.1, 0.2, NAN], [0.3, 0.4, NAN]], 1e-6)
    assert_allclose(read.precipitation, [[NAN, 25.4, 0], [NAN, 0, 50.8]], 1e-6)


def test_a_morning_pass_in_asia_is_late_in_its_utc_day(saved):
    text = "ID,Latitude,Longitude,Date,SPL3SMP_009_Soil_Moisture_Retrieval_Data_AM_soil_moisture\n"
    with pytest.warns(UserWarning, match="lacks retrieval_qual_flag"):
        read = smgrid.read(saved(text + "a,30,120,2020-06-01,0.1\n"))
    assert read.time[0] == np.datetime64("2020-06-01T22:00")


def test_era5_land_s_running_totals_saved_as_a_table_are_not_summed(saved):
    hours = pd.date_range("2020-06-01 01:00", periods=48, freq="h")
    rows = [f"{time},{(i % 24 + 1) / 1000},1,2\n" for i, time in enumerate(hours)]
    with pytest.warns(UserWarning, match="total since 00 UTC"):
        read = smgrid.read(saved("valid_time,tp,latitude,longitude\n" + "".join(rows)))
    assert_allclose(read.precipitation, 1, 1e-5)


def test_the_options_for_one_file_do_not_spoil_another(saved, tmp_path):
    probe = saved("time,lat,lon,sm\n2020-06-01 00:00,40,-100,10\n2020-06-01 01:00,40,-100,20\n")
    rain = saved(METEO + "time,rain (mm)\n2020-06-01T01:00,1\n2020-06-01T02:00,2\n", "rain.csv")
    units = {"time": "UTC-6", "soil_moisture": "vol%"}
    cube = smgrid.ingest([probe, rain], tmp_path / "cube", step="1h", units=units)
    assert list(cube.time.values) == list(pd.to_datetime(HOURS))
    assert_allclose(cube.precipitation, [[1, 2]])


# Any table


def test_repeated_names_and_depths_are_locations(saved):
    rows = "2020-06-01,10,1,30,1\n2020-06-02,20,2,40,2\n"
    for names in ("VWC (%),rain,VWC (%),rain", "VWC_5cm (%),rain,VWC 0-10 cm (%),other"):
        read = smgrid.read(saved(f"date,{names}\n{rows}"))
        assert_allclose(read.soil_moisture, [[0.1, 0.2], [0.3, 0.4]], 1e-6)
        assert_allclose(read.precipitation, [[1, 2], [1, 2]])
    assert_array_equal([read.depth_from, read.depth_to], [[0.05, 0], [0.05, 0.1]])
    gauges = saved(f"date,VWC (%),rain,rain,other\n{rows}")
    with pytest.raises(smgrid.SmgridError, match=r"'precipitation': 'rain\.1'"):
        smgrid.read(gauges)
    assert smgrid.read(gauges, variable={"precipitation": "rain.1"}).precipitation.sum() == 70
    with pytest.raises(smgrid.SmgridError, match="side by side"):
        smgrid.read(saved("date,sm,date,rain\n2020-06-01,0.1,2020-06-05,1\n"))


def test_one_message_has_every_problem_and_its_command_runs(saved, tmp_path, monkeypatch):
    long = "soil_moisture_of_the_plot_north_of_the_old_barn"
    rows = "01/02/2024 00:00,10,11\n01/02/2024 01:00,,12\n01/02/2024 02:00,30,13\n"
    path, output = (
        saved(f"time_lst,{long}_a,{long}_b\n{rows}", "my site.csv"),
        tmp_path / "out.csv",
    )
    monkeypatch.setattr("atexit.register", lambda _: None)

    def run(*words):
        monkeypatch.setattr(sys, "argv", list(words))
        with pytest.raises(SystemExit) as stop, warnings.catch_warnings(action="ignore"):
            main()
        errors.typed_arguments.clear()
        return stop.value.code

    message = run("smgrid", "gapfill", str(path), "-o", str(output), "--method", "linear")
    for words in ("4 problems", f"{long}_b", "01 February", "vol%", "local time"):
        assert words in message
    assert not run(*shlex.split(message.splitlines()[-1]))
    filled = pd.read_csv(output)
    assert (filled.time[0], list(filled.soil_moisture)) == ("2024-02-01T05:00:00Z", [0.1, 0.2, 0.3])


def test_a_site_that_looks_like_a_formula_comes_back_from_our_own_csv(tmp_path):
    names = ["-5cm", "=a", "'tis"]
    write_csv(pd.DataFrame({"site": names, "time": "2020-06-01", "sm": 0.1}), tmp_path / "a.csv")
    assert list(smgrid.read(tmp_path / "a.csv").station.values) == names


def test_probes_come_back_from_our_own_csv(real, tmp_path):
    filled = smgrid.gapfill(real("open-meteo-*")[0], method="linear")
    smgrid.export(filled, tmp_path / "filled.csv")
    back = smgrid.read(tmp_path / "filled.csv")
    assert list(back.sensor) == ["soil_moisture_0_to_7cm", "soil_moisture_7_to_28cm"]
    assert_array_equal(back.depth_to, [0.07, 0.28])
    assert_allclose(back.soil_moisture, filled.soil_moisture)


def test_a_position_can_be_given_to_a_logger_s_file(saved):
    path = saved(LAYOUTS["TOA5 arrays"][0])
    read = smgrid.read(path, variable={"lat": "40.5", "lon": "-100"}, units=UTC_5)
    check_position(read, 40.5, -100)


def test_a_meter_logger_s_configurations_are_joined_by_port(tmp_path):
    book = openpyxl.Workbook()
    for name, ports, row in [
        ("Processed Data Config 1", ["Port 2"], ["2020-06-01 01:00", 0.1]),
        ("Raw Data Config 1", ["Port 2"], ["2020-06-01 01:00", 2000]),
        ("Processed Data Config 2", ["Port 1", "Port 2"], ["2020-06-01 02:00", 0.3, 0.2]),
    ]:
        sheet, names = book.create_sheet(name), [" m³/m³ Water Content"] * len(ports)
        for cells in (["z6-1", *ports], ["Records: 1"], ["Timestamp", *names], row):
            sheet.append(cells)
    book.save(tmp_path / "z6.xlsx")
    read = smgrid.read(tmp_path / "z6.xlsx", units=UTC_5)
    assert list(read.sensor) == ["Port 2 Water Content", "Port 1 Water Content"]
    assert_allclose(read.soil_moisture, [[0.1, 0.2], [NAN, 0.3]], 1e-6)


def test_a_row_of_totals_is_known_by_its_first_cell(saved):
    read = smgrid.read(saved("note,date,sm\na,2020-06-01,0.1\nb,2020-06-02,0.2\nTotal,,0.3\n"))
    assert read.sizes["time"] == 2


def test_a_day_s_mean_is_validated_at_its_noon(real):
    (path,) = real("uscrn_daily_*")
    table = pd.read_csv(path, na_values=[-99])
    noons = pd.to_datetime(table.LST_DATE.astype(str), format="%Y%m%d") + pd.Timedelta("12h")
    columns = {"time": noons, "lat": 38.89, "lon": -86.57, "sm": table.SOIL_MOISTURE_5_DAILY}
    with warnings.catch_warnings(action="ignore"):
        scores = smgrid.validate(
            smgrid.open_cube(pd.DataFrame(columns)), stations=path, max_depth=0.05
        )
    assert (scores.n.max(), scores.rmse.max()) == (363, 0)
