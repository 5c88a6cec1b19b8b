import io
import random
import warnings
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import smgrid
from smgrid.readers import files as files_module
from smgrid.readers.formats import table_text

CLEAN = (
    "site,time,lat,lon,soil_moisture,precipitation\n"
    "Müll,2024-01-12 00:00,36.5,-99,0.25,0\n"
    "Müll,2024-01-12 12:00,36.5,-99,,1.5\n"
    "Müll,2024-01-13 00:00,36.5,-99,0.125,\n"
)
TIMES = ["2024-01-12 00:00", "2024-01-12 12:00", "2024-01-13 00:00"]


def saved(folder, content, name="site.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def dated(style):
    text = CLEAN
    for time in TIMES:
        text = text.replace(time, f"{pd.Timestamp(time):{style}}")
    return text


def workbook(*sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes"])
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


SHEET = [
    ["A title"],
    [],
    [None, "Station", "Date", "Lat", "Lon", "VWC (%)", "Rain (mm)"],
    [None, "Müll", datetime(2024, 1, 12), 36.5, -99, 25, 0],
    [None, "Müll", datetime(2024, 1, 12, 11, 59, 59, 990000), 36.5, -99, "#N/A", "1,5"],
    [None, "Müll", datetime(2024, 1, 13), 36.5, -99, 12.5],
]
FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal comma": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "title": "Report\n# time, soil moisture\n,,,,,\n" + CLEAN + "\n,,,,,\nTotal,,,,0.375,1.5\n",
    "commented header": "# " + CLEAN,
    "fills": CLEAN.replace(",,", ",-9999,").replace(",\n", ",NA\n"),
    "day first": dated("%d.%m.%Y %H:%M"),
    "month first": dated("%m/%d/%Y %I:%M %p"),
    "month name": dated('"%b %d, %Y %H:%M"'),
    "compact": dated("%Y%m%d%H%M"),
    "date and time": dated("%Y-%m-%d,%H%M").replace("time", "date,time"),
    "parts": dated("%Y,%m,%d,%H").replace("time", "year,month,day,hour"),
    "zone in header": CLEAN.replace("time", "Time (UTC+1)")
    .replace("0:00", "1:00")
    .replace("2:00", "3:00"),
    "units row": CLEAN.replace("tion\n", "tion\n,,,,vol%,cm\n")
    .replace("0.25", "25")
    .replace("0.125", "12.5")
    .replace("1.5", ".15"),
    "units in name": CLEAN.replace("precipitation", "rain_cm").replace("1.5", ".15"),
    "rate": CLEAN.replace("precipitation", "Rain [mm/day]").replace("1.5", "3"),
    "reversed": "\n".join(CLEAN.splitlines()[:1] + CLEAN.splitlines()[:0:-1] + [""]),
    "xlsx": workbook(SHEET),
}


def check_clean(read):
    assert list(read.time.values) == list(pd.to_datetime(TIMES))
    assert (read.station.item(), read.lat.item(), read.lon.item()) == ("Müll", 36.5, -99)
    np.testing.assert_allclose(read.soil_moisture, [[0.25, np.nan, 0.125]], rtol=1e-6)
    np.testing.assert_allclose(read.precipitation, [[0, 1.5, np.nan]], rtol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result_whatever_the_file_is_called(form, tmp_path):
    check_clean(smgrid.read(saved(tmp_path, FORMS[form])))
    if form in ("clean", "unicode text", "xlsx"):
        check_clean(smgrid.open_cube(str(saved(tmp_path, FORMS[form], "export.dat"))))


def test_zoned_and_naive_times_together(tmp_path):
    text = CLEAN.replace(TIMES[0], "2024-01-11T18:00-06:00").replace(TIMES[2], "2024-01-13T00:00Z")
    with pytest.warns(UserWarning, match="line 3 has '2024-01-12 12:00'.*taken as UTC"):
        check_clean(smgrid.read(saved(tmp_path, text)))
    local = saved(tmp_path, text.replace("12:00", "06:00"))
    check_clean(smgrid.read(local, units={"time": "America/Chicago"}))


def test_code_pages(tmp_path):
    with pytest.warns(UserWarning, match=r"line 2 has 'Müll'.*units=.'site': '"):
        check_clean(smgrid.read(saved(tmp_path, CLEAN.encode("cp1252"))))
    path = saved(tmp_path, CLEAN.replace("Müll", "Омск").encode("cp1251"))
    with pytest.raises(smgrid.SmgridError, match=r"line 2 .* not UTF-8"):
        smgrid.read(path)
    assert smgrid.read(path, units={"site": "cp1251"}).station.item() == "Омск"


@pytest.mark.parametrize(
    ("text", "message", "option"),
    [
        ("date,sm\n01/02/2024,0.2", "line 2 has '01/02/2024'", "units time=month-first"),
        ("date,sm\n02/01/2024,0.2", "02 January 2024 or 01 February", "units time=day-first"),
        ("date,sm\n45293,0.2", "line 2 has '45293'", "units time=excel"),
        ("date,sm\n2024-01-02,20", "line 2 has '20'", "units soil_moisture=vol%"),
        ("date,sm (%)\n2024-01-02,20", "not of saturation", "units soil_moisture=vol%"),
        ("date,VWC (%)\n2024-01-02,0.2", "line 2 has '0.2'", "units soil_moisture=m3/m3"),
        ("date,sm5,sm9\n2024-01-02,0.3,0.2", "line 1 has 2 columns", "variable soil_moisture=sm9"),
        ("when,sm\n2024-01-02,0.2", "line 1 has when, sm", "variable time=When"),
        ("id,date,sm\na,2024-01-02,0.2\nb,2024-01-02,0.3", "lines 2 and 3", "variable site=id"),
    ],
)
def test_ambiguity_is_refused_and_the_option_settles_it(text, message, option, tmp_path):
    kind, name, value = option.replace("=", " ").split()
    options, message = {kind: {name: value}}, f"{message}.*{kind}=.'{name}': '({value}|NAME)"
    with pytest.raises(smgrid.SmgridError, match=message):
        smgrid.read(path := saved(tmp_path, text))
    read = smgrid.read(path, **options)
    assert read.time.values[0] == np.datetime64("2024-01-02")
    assert read.soil_moisture[0, 0] == pytest.approx(0.2)
    assert "lat" not in read.coords


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,sm\n2024-01-01,0,2", "line 2 has 3 cells"),
        ("date,sm\n\n2024-01-01,wet", "line 3 has 'wet' in column sm"),
        ("date,sm\n2024-01-01,.2\n,.3", "line 3 has '' in column date"),
        ("date,sm\n2024-02-30,.2", "line 2 has '2024-02-30'"),
        ("date;sm;rain\n2024-01-01;.2;1,200\n2024-01-02;.2;1.5", "decimals or thousands"),
        ('date,sm,note\n2024-01-01,.2,"a\n2024-01-02,.3,b\n', "line 2 has a quote"),
        ("date,sm,rain\n2024-01-01,.2,0\ndate,rain,sm\n2024-01-02,0,.2", "line 3 has 'rain'"),
        (CLEAN.replace("lat,lon", "lon,lat").replace("-99", "-98"), "swapped"),
        (CLEAN.replace("36.5", "40", 1), "line 3 has '36.5'.*began at 40"),
        (workbook(SHEET, SHEET), "both hold a table"),
        (b"\xd0\xcf\x11\xe0", "save it as .xlsx"),
    ],
    ids=range(11),
)
def test_faults_are_named(content, message, tmp_path):
    with pytest.raises(smgrid.SmgridError, match=message):
        smgrid.read(saved(tmp_path, content))


@pytest.mark.parametrize(
    ("name", "mm"),
    [
        ("Rain (0.1 mm)", 6),
        ("Rain (2 m)", 60),
        ("rain_mm_per_hour", 720),
        ("rain_mmhr", 720),
        ("Rainfall in mm", 60),
        ("Rain_in_Tot", 1524),
        ("rain_in", 1524),
        ("precip_cm_24h", 600),
        ("Rain in 12h", None),
        ("rain_15_m", None),
        ("rain_0.1mm", None),
        ("precip_tenths_mm", None),
        ("P", None),
    ],
)
def test_the_units_in_a_rain_column_s_name(name, mm, tmp_path):
    path = saved(tmp_path, f"time,sm,{name}\n" + "".join(f"{time},0.2,60\n" for time in TIMES))
    if mm is None:
        with pytest.raises(smgrid.SmgridError, match=r"units=.'precipitation': '"):
            smgrid.read(path)
    read = smgrid.read(path, units=None if mm else {"precipitation": "mm"})
    np.testing.assert_allclose(read.precipitation, mm or 60, 1e-6)


def test_limits(tmp_path, monkeypatch):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(files_module.LARGEST_FILE + 1)
    with pytest.raises(smgrid.SmgridError, match="limit of 500 MB"):
        smgrid.read(tmp_path / "huge.csv")
    with pytest.raises(smgrid.SmgridError, match="limit of 10,000,000 rows"):
        smgrid.read(saved(tmp_path, CLEAN + "\n" * table_text.MOST_ROWS))
    monkeypatch.setattr(table_text, "LARGEST_WORKBOOK", 100_000)
    with zipfile.ZipFile(path := saved(tmp_path, FORMS["xlsx"]), "a", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/padding.xml", " " * 100_000)
    with pytest.raises(smgrid.SmgridError, match="unpacks to over"):
        smgrid.read(path)


def test_rain_in_a_table_of_its_own(tmp_path):
    saved(tmp_path, "date,sm\n2024-01-02,.2\n2024-01-03,.3", "probe.csv")
    saved(tmp_path, "date,rain_in\n2024-01-01,1\n2024-01-02,2", "gauge.csv")
    files = sorted(tmp_path.glob("*.csv"))
    cube = smgrid.ingest(files, tmp_path / "cube", step="1d", units={"time": "start"})
    np.testing.assert_allclose(cube.precipitation, [[25.4, 50.8]], rtol=1e-6)
    saved(tmp_path, "site,date,rain\nfar,2024-01-01,1\nfar,2024-01-02,2", "gauge.csv")
    with pytest.warns(match="end at 00:00 on its date.*'time': 'start'"):
        smgrid.read(tmp_path / "gauge.csv")
    with pytest.warns(match="position is absent"):
        smgrid.ingest(files, tmp_path / "other")


def test_a_table_keeps_its_own_step_and_uneven_times_need_one(tmp_path):
    sparse = "time,sm\n2024-01-01 06:00,.2\n2024-01-03 06:00,.3\n2024-01-06 06:00,.4\n"
    cube = smgrid.open_cube(str(saved(tmp_path, sparse)))
    assert list(cube.time.values) == list(pd.date_range("2024-01-01 06:00", periods=6))
    uneven = str(saved(tmp_path, sparse.replace("03 06:00", "03 06:47")))
    with pytest.raises(smgrid.SmgridError, match=r"uneven.*step='24h'"):
        smgrid.open_cube(uneven)
    assert smgrid.open_cube(uneven, step="24h").equals(cube)


def test_real_tables_equal_a_direct_read(data):
    table = pd.read_csv(path := data / "conus" / "three_sites.csv", parse_dates=["time"])
    for cube in (smgrid.read(path), smgrid.open_cube(str(path))):
        assert list(cube.station.values) == ["site-a", "site-b", "site-c"]
        np.testing.assert_array_equal(np.tile(cube.time, 3), table.time)
        for name in ("soil_moisture", "precipitation"):
            np.testing.assert_array_equal(cube[name].values.ravel(), np.float32(table[name]))
    table = pd.read_csv(path := data / "sm2rain" / "gypsum_2018_daily.csv", parse_dates=[0])
    cube = smgrid.open_cube(str(path), variable={"soil_moisture": "VWC5CM"})
    np.testing.assert_array_equal(cube.time, table.TIMESTAMP)
    np.testing.assert_array_equal(cube.soil_moisture[0], np.float32(table.VWC5CM))
    np.testing.assert_array_equal(cube.precipitation[0], np.float32(table.PRECIP))


def hour(stamp, rain="1.5", top="0.250"):
    fields = ["53136", *stamp.split(), "20240101", "0000", "2.6", "-116.02", "36.62", "1.0", "20.0"]
    fields += ["0", "0", rain, *["0"] * 15, top, "0.1", "0.1", "-99.000", "0.1", *["-9999.0"] * 5]
    return " ".join(fields) + "\n"


USCRN = hour("20241231 2300", top="-99.000") + hour("20250101 0000", rain="-9999.0")


def test_uscrn_years_in_a_folder(tmp_path):
    saved(tmp_path, USCRN, "CRNH0203-2024-NV_Made_Up.txt")
    saved(tmp_path, hour("20250101 0100", "2.0", "0.300"), "CRNH0203-2025-NV_Made_Up.txt")
    read = smgrid.read(tmp_path)
    assert list(read.depth_from.values) == [0.05, 0.1, 0.2, 0.5, 1]
    assert set(read.station.values) == {"NV_Made_Up"}
    np.testing.assert_allclose(read.soil_moisture[0], [np.nan, 0.25, 0.3])
    np.testing.assert_allclose(read.precipitation[4], [1.5, np.nan, 2])
    np.testing.assert_allclose(read.air_temperature, 293.15)
    with pytest.raises(smgrid.SmgridError, match="line 2 is not"):
        smgrid.read(saved(tmp_path, USCRN[:-20], "cut"))


def test_real_uscrn_equals_a_direct_read(data, tmp_path):
    (path,) = (folder := data / "formats" / "uscrn").iterdir()
    table = pd.read_csv(
        path, sep=r"\s+", header=None, dtype={1: str, 2: str}, na_values=[-99, -9999]
    )
    times = pd.to_datetime(table[1] + table[2], format="%Y%m%d%H%M")
    read = smgrid.read(folder)
    assert (read.lat[0], read.lon[0]) == (36.62, -116.02)
    np.testing.assert_array_equal(read.time, times)
    np.testing.assert_array_equal(read.soil_moisture.T, np.float32(table.loc[:, 28:32]))
    np.testing.assert_array_equal(read.precipitation[0], np.float32(table[12]))
    np.testing.assert_allclose(read.air_temperature[0], table[9] + 273.15, rtol=1e-6)
    cube = smgrid.ingest(folder, tmp_path / "cube")
    totals = table[12].set_axis(times).resample("12h", closed="right", label="right").sum()
    rain = cube.precipitation[0].to_series().dropna()
    assert rain.sum() > 10
    np.testing.assert_allclose(rain, totals[rain.index], rtol=0.1)


_SCRAPS = [
    b"",
    b",",
    b";",
    b'"',
    b"\n",
    b" ",
    b"\0",
    b"\xff",
    b"-",
    b"9999",
    b"e99",
    b":",
    b"+",
    b"0",
]


def mutated(content, rng):
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(content) + 1)
        scrap = rng.choice([*_SCRAPS, rng.randbytes(1), content[rng.randrange(at + 1) :][:20]])
        content = content[:at] + scrap + content[at + rng.choice([0, 1, 1, 5, 30]) :]
    return content


def fuzzed(rng):
    seed = rng.choice([*FORMS.values(), *[USCRN] * 6])
    if seed is not FORMS["xlsx"] or rng.random() < 0.3:
        return mutated(seed.encode() if isinstance(seed, str) else seed, rng)
    with (
        zipfile.ZipFile(io.BytesIO(seed)) as old,
        zipfile.ZipFile(file := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, mutated(old.read(name), rng) if "sheet2" in name else old.read(name))
    return file.getvalue()


def test_any_input_gives_a_result_or_a_message(tmp_path):
    rng, outcomes = random.Random(4), set()
    for _ in range(400):
        path = saved(tmp_path, fuzzed(rng))
        try:
            with warnings.catch_warnings(action="ignore"):
                outcomes.add(smgrid.open_cube(str(path)).sizes["location"])
        except smgrid.SmgridError:
            outcomes.add("refused")
    assert {1, 5, "refused"} <= outcomes


@pytest.mark.parametrize("units", ["m3 m-3", "cm3 cm-3", "m^3 m^-3", "m3/m3"])
def test_volumetric_units_are_not_taken_for_a_depth(tmp_path, units):
    path = tmp_path / "probes.csv"
    names = f"time,soil moisture ({units}) 5 cm,soil moisture ({units}) 20 cm"
    path.write_text(f"{names}\n2020-01-01,0.2,0.3\n2020-01-02,0.21,0.31\n")
    assert smgrid.read(path)["depth_to"].values.tolist() == [0.05, 0.2]
