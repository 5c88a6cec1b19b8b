import shutil
import warnings
import zipfile
from contextlib import suppress

import fsspec
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import smgrid
from point_files import stm, zipped
from smgrid.readers import files as files_module

NAN = np.nan
ROUNDS = 120


@pytest.mark.parametrize("ceop", [False, True])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\n\r"])
def test_layouts_line_ends_and_flags(tmp_path, ceop, end):
    values, flags = [0.1, 0.2, None, -9999, 0.3, -0.1], ["G", "D03,D05", "G", "M", "G", "C01"]
    path = stm(tmp_path, values, flags=flags, ceop=ceop, end=end, station="Site 1")
    found = smgrid.read(path).isel(location=0)
    assert_allclose(found.soil_moisture, [0.1, NAN, NAN, 0.3, NAN])
    assert_array_equal(found.time.dt.hour, [0, 1, 3, 4, 5])
    names = ("network", "station", "sensor", "depth_to", "lat", "lon", "values_removed")
    assert [found[n].item() for n in names] == ["NET", "Site 1", "Probe-A", 0.0508, 40, -100, 2]
    assert_allclose(smgrid.read(path, quality="all").soil_moisture[0], [0.1, 0.2, NAN, 0.3, -0.1])


@pytest.mark.filterwarnings("error")
def test_a_folder_a_zip_and_a_url_agree(tmp_path):
    folder = tmp_path / "in"
    stm(folder, [0.1, 0.2])
    stm(folder, [0.3, 0.4], sensor="Probe-B", flags="D06")
    stm(folder, [1.5, 0, 2], "p")
    stm(folder, [10], "ta")
    stm(folder, [25, 25, 25, 25], "ts")
    stm(folder, [0.2], station="Vale", lat=45)
    for companion in ("Metadata.xml", "HillTop/CSE_NET_HillTop_static_variables.csv"):
        (folder / companion).write_text("x")
    found = smgrid.read(folder)
    assert_allclose(found.soil_moisture, [[0.1, 0.2, NAN], [NAN] * 3, [0.2, NAN, NAN]])
    assert_allclose(found.precipitation, [[1.5, 0, 2], [1.5, 0, 2], [NAN] * 3])
    assert_allclose(found.air_temperature[:, 0], [283.15, 283.15, NAN])
    archive = zipped(folder, tmp_path / "download")
    fsspec.filesystem("memory").pipe_file("/ismn.zip", archive.read_bytes())
    for given in (archive, "memory://ismn.zip", [archive, folder]):
        xr.testing.assert_identical(smgrid.read(given), found)
    assert smgrid.read(archive, bbox="-101,44,-99,46").station.item() == "Vale"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(tmp_path, encoding):
    path = stm(tmp_path, [0.1], station="Sodankylä")
    path.write_bytes(path.read_bytes().decode().encode(encoding))
    assert smgrid.read(path).station.item() == "Sodankylä"


def test_repeated_times(tmp_path):
    path = stm(tmp_path / "a", [0.1, 0.2, 0.3])
    with pytest.raises(smgrid.SmgridError, match=r"different soil_moisture .* 2020-01-01 01:00"):
        smgrid.read([path, stm(tmp_path / "b", [0.1, 0.25])])
    path.write_text(path.read_text() + "2020/01/01 00:00 0.1 G\n2020/01/01 01:00 0.4 G\n")
    assert_allclose(smgrid.read(path).soil_moisture[0], [0.1, NAN, 0.3])


@pytest.mark.parametrize(
    "line",
    [
        "2020/01/01 02:00 0.1",
        "2020/02/30 02:00 0.1 G M",
        "01/02/2020 02:00 0.1 G M",
        "2020/01/01 25:00 0.1 G M",
        "2020/01/01 02:00 0,1 G M",
        "2020/01/01 02:00 0 1 G M",
    ],
)
def test_a_bad_line_is_quoted(tmp_path, line):
    path = stm(tmp_path, [0.1, 0.2])
    path.write_text(path.read_text() + line)
    with pytest.raises(smgrid.SmgridError, match=f"{path.name}: record 3 .*{line}"):
        smgrid.read(path)


def test_nothing_is_guessed(tmp_path):
    path = stm(tmp_path, [25, 30]).rename(tmp_path / "site.stm")
    with pytest.raises(smgrid.SmgridError, match=r"add variable=.'soil_moisture': 'site"):
        smgrid.read(path)
    named = {"soil_moisture": "site"}
    with pytest.raises(smgrid.SmgridError, match=r"units=.'soil_moisture': '"):
        smgrid.read(path, variable=named)
    found = smgrid.read(path, variable=named, units={"soil_moisture": "vol%"})
    assert_allclose(found.soil_moisture[0], [0.25, 0.3])


@pytest.mark.parametrize("limit", ["LARGEST_FILE", "LARGEST_ZIP"])
def test_limits_on_unpacked_size(tmp_path, monkeypatch, limit):
    archive = zipped(stm(tmp_path, [0.1] * 500).parent, tmp_path / "a.zip")
    monkeypatch.setattr(files_module, limit, 5000)
    with pytest.raises(smgrid.SmgridError, match=r"a\.zip.* over"):
        smgrid.read(archive)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", ["header", "ceop", "zip"])
def test_fuzzing_gives_a_result_or_our_error(tmp_path, form):
    path = stm(tmp_path, [0.1, 0.2, 0.3, 0.25], ceop=form == "ceop")
    path = zipped(path.parent, tmp_path / "a.zip") if form == "zip" else path
    clean, random, read = path.read_bytes(), np.random.default_rng(3), 0
    pieces = [
        b"",
        b" ",
        b"\n",
        b'"',
        b"\0",
        b"\xff",
        b"9" * 40,
        b"e99",
        b"-",
        b"nan",
        b"/",
        b"\x0c",
    ]
    for _ in range(ROUNDS):
        content = bytearray(clean)
        for at in random.integers(len(clean), size=random.integers(1, 4)):
            if form == "zip":
                content[at] = random.integers(256)
            else:
                content[at : at + random.choice([0, 1, 1, 9, 999])] = random.choice(
                    np.array(pieces, object)
                )
        path.write_bytes(content)
        with suppress(smgrid.SmgridError):
            moisture = smgrid.read(path).soil_moisture
            assert not ((moisture < 0) | (moisture > 1)).any()
            read += 1
    assert 0 < read < ROUNDS


@pytest.mark.parametrize(
    "name",
    [
        "formats/ismn/Data_seperate_files_20170810_20180809.zip",
        "formats/ismn/Data_seperate_files_header_20170810_20180809.zip",
        "hawaii/ismn-silver-sword.zip",
    ],
)
def test_agrees_with_the_ismn_package(data, tmp_path, name):
    from ismn.base import IsmnRoot
    from ismn.filehandlers import DataFile

    every, good = smgrid.read(data / name, quality="all"), smgrid.read(data / name)
    shutil.unpack_archive(data / name, tmp_path)
    files = sorted(tmp_path.rglob("*_sm_*.stm"))
    assert len(files) == good.sizes["location"]
    for row, path in enumerate(files):
        with warnings.catch_warnings(action="ignore"):
            peer = DataFile(IsmnRoot(tmp_path), path.relative_to(tmp_path))
            table, meta = peer.read_data(), peer.metadata
        flagged = table[table.soil_moisture_flag == "G"]
        for ours, theirs in ((every, table), (good, flagged)):
            series = ours.soil_moisture[row].dropna("time")
            assert_array_equal(series.time, theirs.index)
            assert_allclose(series, theirs.soil_moisture, atol=1e-7)
        place = good.isel(location=row)
        assert place.values_removed == len(table) - len(flagged)
        assert (place.lat, place.lon) == (meta["latitude"].val, meta["longitude"].val)
        assert (place.network, place.sensor) == (meta["network"].val, meta["instrument"].val)
        assert place.depth_to == meta["instrument"].depth.end


def test_koppen_classes_come_from_the_static_variables_of_a_zip_or_folder(data, tmp_path):
    path = data / "formats" / "ismn" / "Data_seperate_files_header_20170810_20180809.zip"
    zipfile.ZipFile(path).extractall(tmp_path)
    for source in (path, sorted(tmp_path.rglob("*.stm"))):
        stations = smgrid.read(source)
        found = dict(zip(stations.station.values, stations.climate.values, strict=True))
        assert found == {"ARM-1": "Cfa", "Barrow-ARM": "ET"}
