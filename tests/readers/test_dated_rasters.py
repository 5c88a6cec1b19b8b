"""CHIRPS, PRISM, SMAP from AppEEARS, and rain from other GeoTIFFs."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import smgrid
from grid_files import tiff
from smgrid import SmgridError
from smgrid.readers.catalogue import scan
from smgrid.readers.protocol import Request

PRISM = "formats-more/prism/PRISM_ppt_stable_4kmD2_20170101_bil.zip"
HEADER = (
    "BYTEORDER I\nLAYOUT BIL\nNROWS 2\nNCOLS 2\nNBANDS 1\nNBITS 32\nPIXELTYPE FLOAT\n"
    "ULXMAP -97\nULYMAP 43\nXDIM 0.125\nYDIM 0.125\nNODATA -9999\n"
)


def filled(path, value, dtype="f4", **profile):
    path.parent.mkdir(exist_ok=True)
    return tiff(path, np.full((2, 2), value, dtype), **{"size": 0.25} | profile)


def bil(path, value):
    path.with_suffix(".hdr").write_text(HEADER)
    path.write_bytes(np.full(4, value, "<f4").tobytes())
    return path


def period(path):
    found = scan([str(path)], Request({}, {}, "all"))
    if found.bad:
        raise found.bad[0]
    (image,) = found.images
    return [pd.Timestamp(seconds, unit="s") for seconds in (image.start, image.end)]


def at(values, lat, lon):
    return values.isel(y=abs(values.lat - lat).argmin("y"), x=abs(values.lon - lon).argmin("x"))


@pytest.mark.parametrize(
    ("name", "times", "count", "mean", "place", "value"),
    [
        (
            "formats-more/chirps/chirps-v2.0.2017.05.05.tif.gz",
            *(["2017-05-05", "2017-05-06"], 18_126, 0.49285, (9.608, -3.694), 8.5566),
        ),
        (
            "formats-more/chirps/chirps-v2.0.2021.01.3.tif",
            *(["2021-01-21", "2021-02-01"], 70_742, 16.514, (9.725, -83.725), 261.76),
        ),
        (PRISM, ["2016-12-31 12:00", "2017-01-01 12:00"], 481_631, 2.9863, (30.417, -88.75), 208.3),
    ],
)
def test_real_rain(data, name, times, count, mean, place, value):
    rain = smgrid.read(data / name).precipitation.sel(time=pd.Timestamp(times[1]))
    assert period(data / name) == [*map(pd.Timestamp, times)]
    assert rain.count() == count
    assert_allclose([rain.mean(), at(rain, *place)], [mean, value], 1e-4)


def test_real_prism_unzipped(data, tmp_path):
    with zipfile.ZipFile(data / PRISM) as archive:
        archive.extractall(tmp_path)
    with pytest.warns(UserWarning, match="Passed over 7"):
        assert smgrid.read(tmp_path).identical(smgrid.read(data / PRISM))


@pytest.mark.filterwarnings("ignore:The slots are at")
def test_real_smap_is_seen_once(data, tmp_path):
    folder, named = data / "formats-more/smap-geotiff", {"soil_moisture": "*doy%Y%j*.tif"}
    with pytest.warns(UserWarning, match="no file of retrieval_qual_flag"):
        read = smgrid.read(folder).squeeze("time")
    moisture = read.soil_moisture
    assert moisture.count() == 48
    assert_allclose([moisture.mean(), at(moisture, -4.142, 15.469)], [0.19791, 0.5228], 1e-4)
    assert abs(read.time - np.datetime64("2024-05-11T17:00")) < np.timedelta64(5, "m")
    cube = smgrid.ingest(folder, tmp_path / "c.zarr", variable=named, quality="all")
    assert cube.soil_moisture.count() == 48


@pytest.mark.parametrize(
    ("name", "start", "end"),
    [
        ("chirps-v3.0.rnl.2020.02.29.cog", "2020-02-29", "2020-03-01"),
        ("mali_chirps-v2.0.2020.02_clipped.tif", "2020-02-01", "2020-03-01"),
        ("chirps-v3.0.2020.tif", "2020", "2021"),
        ("chirps-v2.0.2020.02.6.tif", "2020-02-26", "2020-03-01"),
        ("global_pentad/chirps-v2.0.2020.02.3.tif", "2020-02-11", "2020-02-16"),
        ("Dekads/chirps-v2.0.2020.02.2.tif", "2020-02-11", "2020-02-21"),
        ("prism_ppt_us_25m_20200301.tif", "2020-02-29 12:00", "2020-03-01 12:00"),
        ("prism_tmean_us_30s_202002.tif", "2020-01-31 12:00", "2020-02-29 12:00"),
        (
            "SPL4SMGP.007_Geophysical_Data_sm_surface_doy2020032043000_aid0001.tif",
            *("2020-02-01 03:00", "2020-02-01 06:00"),
        ),
    ],
)
def test_the_name_gives_the_period(tmp_path, name, start, end):
    assert period(filled(tmp_path / name, 0.5)) == [pd.Timestamp(start), pd.Timestamp(end)]


@pytest.mark.parametrize(
    "name",
    ["prism_ppt_us_25m_202001_avg_30y", "chirps-v2.0.2020.0102", "chirps-v2.0.2020.01.anomaly"],
)
def test_normals_and_the_like_are_not_rain(tmp_path, name):
    assert "time" not in smgrid.read(filled(tmp_path / f"{name}.tif", 1)).dims


def test_a_part_of_a_month_is_not_guessed(tmp_path):
    path = filled(tmp_path / "chirps-v2.0.2020.02.2.tif", 1)
    with pytest.raises(SmgridError, match="folder named pentads or dekads"):
        smgrid.read(path)
    filled(tmp_path / "chirps-v2.0.2020.02.4.tif", 1)
    assert period(path)[1] == pd.Timestamp("2020-02-11")


def test_chirps_versions_are_not_mixed(tmp_path):
    filled(tmp_path / "chirps-v2.0.2020.02.01.tif", 1)
    filled(tmp_path / "chirps-v3.0.sat.2020.02.02.tif", 1)
    with pytest.raises(SmgridError, match="2 inputs give precipitation"):
        smgrid.read(tmp_path)


def test_prism_gives_its_stable_rain_and_kelvin(tmp_path):
    names = {"ppt_early": 1, "ppt_stable": 2, "tmean_provisional": -5}
    paths = [bil(tmp_path / f"PRISM_{n}_4kmD2_20200301_bil.bil", v) for n, v in names.items()]
    read = smgrid.read(paths).sel(time=["2020-03-01 12:00"])
    assert_allclose([read.precipitation.mean(), read.air_temperature.mean()], [2, 268.15])
    assert (read.lat.max(), read.lon.min()) == (43, -97)


def test_a_zip_of_months_is_read_without_its_year(tmp_path):
    with zipfile.ZipFile(
        path := tmp_path / "PRISM_ppt_stable_4kmM3_2020_all_bil.zip", "w"
    ) as zipped:
        for date, mm in {"202001": 10, "202002": 20, "2020": 500}.items():
            name = f"PRISM_ppt_stable_4kmM3_{date}_bil"
            zipped.writestr(f"{name}.bil", np.full(4, mm, "<f4").tobytes())
            zipped.writestr(f"{name}.hdr", HEADER)
    assert smgrid.read(path).precipitation[0, 0].values.tolist() == [10, 20]


def appeears(folder, overpass, layer, values, dtype="f4", west=15.0, date="doy2024132", **profile):
    layer += "_pm" * (overpass == "PM")
    name = f"SPL3SMP_E.006_Soil_Moisture_Retrieval_Data_{overpass}_{layer}_{date}_aid0001.tif"
    return filled(folder / name, values, dtype, corner=(west - 0.25, 1), **profile)


def test_smap_is_screened_by_the_files_beside_it(tmp_path):
    for overpass, flags in {"AM": [[0, 1], [8, 65534]], "PM": 0}.items():
        appeears(tmp_path, overpass, "soil_moisture", 0.25)
        appeears(tmp_path, overpass, "retrieval_qual_flag", flags, "u2", nodata=65534)
    read = smgrid.read(tmp_path, quality="recommended")
    assert list(read.data_vars) == ["soil_moisture", "acquisition_time"]
    assert read.soil_moisture.count(["y", "x"]).values.tolist() == [2, 4]
    assert read.time.dt.round("h").dt.hour.values.tolist() == [5, 17]
    assert smgrid.read(tmp_path, quality="all").soil_moisture.count() == 8


def test_another_smap_layer_is_read_if_named(tmp_path):
    for overpass, kelvin in {"AM": 290, "PM": 300}.items():
        appeears(tmp_path, overpass, "surface_temperature", kelvin)
    with pytest.raises(SmgridError, match="surface_temperature is not read unless"):
        smgrid.read(tmp_path)
    read = smgrid.read(tmp_path, variable={"skin": "surface_temperature"})
    assert read.skin[0, 0].values.tolist() == [290, 300]


def test_smap_on_its_own_grid(tmp_path):
    where = {"size": 9008.055210146, "crs": "EPSG:6933"}
    name = "SPL3SMP_E.006_Soil_Moisture_Retrieval_Data_AM_soil_moisture_doy2024132_aid0001.tif"
    read = smgrid.read(filled(tmp_path / name, 0.25, corner=(0, 0), **where), quality="all")
    assert "EASE" in read.crs.attrs["long_name"]
    assert read.time.dt.round("min") == np.datetime64("2024-05-11T06:00")


def test_smap_stays_in_its_utc_day_unless_its_times_are_there(tmp_path):
    where = {"west": -97.5, "date": "20240511T000000"}
    appeears(tmp_path, "PM", "soil_moisture", 0.25, **where)
    with pytest.warns(UserWarning, match="may be a day out"):
        assert smgrid.read(tmp_path, quality="all").time == np.datetime64("2024-05-11T00:30")
    true = pd.Timestamp("2024-05-11 23:50:01")
    seconds = (true - pd.Timestamp("2000-01-01 12:00")).total_seconds()
    appeears(tmp_path, "PM", "tb_time_seconds", seconds, "f8", **where)
    assert smgrid.read(tmp_path, quality="all").time == true


@pytest.mark.parametrize(
    ("pattern", "dates", "units", "ends", "totals"),
    [
        ("%Y%m%d", ["20200201", "20200205"], "cm", ["2020-02-02", "2020-02-06"], [20, 20]),
        ("%Y%m", ["202002", "202003"], "mm/day", ["2020-03-01", "2020-04-01"], [58, 62]),
        ("%Y%j%H", ["202000103", "202000106"], "mm/h", ["2020-01-01T03", "2020-01-01T06"], [6, 6]),
    ],
)
def test_rain_of_no_known_product(tmp_path, pattern, dates, units, ends, totals):
    for date in dates:
        filled(tmp_path / f"rain_{date}.tif", 2)
    names = {"precipitation": f"rain_{pattern}.tif"}
    with pytest.warns(UserWarning, match="is taken to"):
        read = smgrid.read(tmp_path, variable=names, units={"precipitation": units})
    assert_array_equal(read.time, np.array(ends, "M8[ns]"))
    assert_allclose(read.precipitation[0, 0], totals, 1e-6)
    with pytest.raises(SmgridError, match="no units"):
        smgrid.read(tmp_path, variable=names)


@pytest.fixture(scope="module")
def wholes(tmp_path_factory):
    """By kind: the files of a map of 2 mm. The first is the one to cut."""
    folder, name = tmp_path_factory.mktemp("whole"), "prism_ppt_us_25m_20200301"
    plain = filled(folder / "a.tif", 2).read_bytes()
    packed = filled(folder / "b.tif", 20, "i2", scale=0.1, compress="deflate").read_bytes()
    with zipfile.ZipFile(folder / "a.zip", "w") as archive:
        archive.writestr(f"{name}.tif", plain)
    values, header = (
        (f"{name}.bil", np.full(4, 2, "<f4").tobytes()),
        (f"{name}.hdr", HEADER.encode()),
    )
    return {
        "tif": [(f"{name}.tif", plain)],
        "scaled": [(f"{name}.tif", packed)],
        "gz": [(f"{name}.tif.gz", gzip.compress(plain))],
        "zip": [(f"{name}.zip", (folder / "a.zip").read_bytes())],
        "bil": [values, header],
        "hdr": [header, values],
    }


@pytest.mark.parametrize("kind", ["tif", "scaled", "gz", "zip", "bil", "hdr"])
@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.data())
def test_a_cut_raster_is_refused_or_right(wholes, tmp_path_factory, kind, draw):
    folder, ((name, whole), *others) = tmp_path_factory.mktemp("cut"), wholes[kind]
    lost = draw.draw(st.integers(0, len(whole)))
    (folder / name).write_bytes(whole[: len(whole) - lost])
    for other, content in others:
        (folder / other).write_bytes(content)
    path = next(each for each in folder.iterdir() if each.suffix != ".hdr")
    try:
        rain = smgrid.read(path).precipitation
    except SmgridError:
        assert lost
    else:
        assert_allclose(rain, np.full((2, 2, 1), 2), 1e-6)
        assert float(rain.lat[1] - rain.lat[0]) in (0.125, 0.25)
