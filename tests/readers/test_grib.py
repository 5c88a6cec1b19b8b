"""GRIB: real files, and messages that are written here from WMO's description."""

import struct
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import smgrid
from smgrid import SmgridError

ERA5, LAND, INTERIM = 23, 33, 14
TP, T2M, SWVL1, SWVL2 = 228, 167, 39, 40


def octets(number, size):
    return (abs(number) | (number < 0) << (8 * size - 1)).to_bytes(size, "big")


def section(body):
    return octets(len(body) + 3, 3) + body


def edition_1(parameter, when, value, hours=0, system=ERA5, stream=1025, expver=b"0001"):
    """Two by two cells at 45° N, 10° E. The last is masked. Values have five decimals, or two."""
    when, decimals = pd.Timestamp(when), 2 if parameter == T2M else 5
    steps = [hours - 1, hours, 4] if parameter == TP and hours else [hours, 0, 0]
    product = bytes([128, 98, 255, 255, 192, parameter, 1, 0, 0, when.year - 2000, when.month])
    product += bytes([when.day, when.hour, 0, 1, *steps, 0, 0, 0, 21, 0, 0, decimals]) + bytes(12)
    product += bytes([1, system, 9]) + octets(stream, 2) + expver + bytes(3)
    grid = bytes([0, 255, 0, 0, 2, 0, 2]) + octets(45_000, 3) + octets(10_000, 3) + b"\x80"
    grid += octets(44_900, 3) + octets(10_100, 3) + octets(100, 2) * 2 + bytes(5)
    values = b"\x08" + bytes(6) + b"\x10" + octets(round(value * 10**decimals), 2) * 3 + b"\0"
    body = b"".join(map(section, (product, grid, bytes([12, 0, 0, 0b11100000, 0]), values)))
    return b"GRIB" + octets(len(body) + 12, 3) + b"\1" + body + b"7777"


def edition_2(parameter, surface, hours, value):
    """ERA5-Land on the same cells, from 2020-02-01 00:00."""
    grid = (
        struct.pack(">BIHHB", 0, 4, 0, 0, 6) + b"\xff" * 15 + struct.pack(">4I", 2, 2, 0, 2**32 - 1)
    )
    grid += struct.pack(">2IB4IB", 45_000_000, 10**7, 48, 44_900_000, 10_100_000, 10**5, 10**5, 0)
    product = bytes(4) + bytes([*parameter[1:], 2, 0, 0, 0, 0, 0, 1]) + octets(hours, 4)
    sections = {
        1: struct.pack(">HH3BH7B", 98, 0, 5, 0, 1, 2020, 2, 1, 0, 0, 0, 0, 1),
        2: struct.pack(">4H4s", 1, LAND, 9, 1025, b"0001"),
        3: grid,
        4: product + struct.pack(">BBI", *surface) + b"\xff" * 6,
        5: struct.pack(">IHfHHBB", 4, 0, value, 0, 0, 8, 0),
        6: b"\xff",
        7: bytes(4),
    }
    body = b"".join(struct.pack(">IB", len(s) + 5, n) + s for n, s in sections.items())
    return b"GRIB\0\0" + bytes([parameter[0], 2]) + octets(len(body) + 20, 8) + body + b"7777"


def saved(path, *messages):
    path.write_bytes(b"".join(messages))
    return path


def series(read, name="precipitation"):
    return read[name].isel(y=0, x=0).to_series().dropna()


def test_real_era5_land(data):
    read = smgrid.read(data / "formats-more/era5-grib/ERA5L_2020_01.zip")
    total = read.precipitation.sel(time=slice("2020-01-01 01:00", "2020-01-31 00:00")).sum("time")
    assert total.size == 154
    cell = total.where((abs(read.lat - 44) < 0.01) & (abs(read.lon - 20) < 0.01)).max()
    hour = read.precipitation.sel(time="2020-01-29 04:00").mean()
    assert_allclose([total.mean(), cell, hour], [29.847, 30.687, 1.1384], 1e-4)
    assert_allclose(read.air_temperature.mean(), 272.592, 1e-5)


def test_real_nldas(data):
    read = smgrid.read(data / "formats-more/nldas-grib")
    rain = read.precipitation.sel(time="2023-01-01 00:00")
    cell = rain.where((abs(read.lat - 37.0625) < 1e-6) & (abs(read.lon + 118.9375) < 1e-6)).max()
    assert rain.count() == 80_439
    assert_allclose([rain.mean(), cell], [0.13185, 20.139], 1e-4)
    assert_allclose(read.air_temperature.astype(float).mean(), 278.741, 1e-5)


@pytest.mark.parametrize(("system", "expected"), [(ERA5, [1, 3, 7]), (LAND, [1, 2, 4])])
def test_the_class_tells_amounts_from_running_totals(tmp_path, system, expected):
    hours = [edition_1(TP, "2020-02-01", m, h, system) for h, m in enumerate([1e-3, 3e-3, 7e-3], 1)]
    read = smgrid.read(saved(tmp_path / "download", hours[2], bytes(7), *hours[:2], bytes(9)))
    assert_allclose(series(read), expected, 1e-5)
    assert series(read).index.hour.tolist() == [1, 2, 3]
    assert read.precipitation.count() == 9  # the masked cell is missing


@pytest.mark.parametrize(("begins", "hours"), [("2020-02-01", 24), ("2020-01-31 18:00", 12)])
def test_monthly_means(tmp_path, begins, hours):
    rain, soil = (TP, begins, 0.002, hours), (SWVL1, "2020-02-01", 0.3)
    path = saved(tmp_path / "m.grib", *(edition_1(*m, stream=1071) for m in (rain, soil)))
    read = smgrid.read(path)
    assert series(read).to_dict() == {pd.Timestamp("2020-03-01"): pytest.approx(58)}
    assert series(read, "soil_moisture").to_dict() == {pd.Timestamp("2020-02"): pytest.approx(0.3)}


def test_both_editions_in_a_zip(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "cds.zip", "w") as archive:
        first = edition_1(SWVL1, "2020-02-01", 0.2, system=LAND)
        soil = [edition_2((2, 0, 25), (151, 0, top), 1, 0.3 + top / 10) for top in (0, 1)]
        archive.writestr("data.grib", first + b"".join(soil))
        archive.writestr("data_1.grib", edition_2((0, 0, 0), (103, 0, 2), 1, 280))
    read = smgrid.read(path)
    assert_allclose(series(read, "soil_moisture"), [0.2, 0.3], 1e-6)
    assert series(read, "air_temperature").to_dict() == {pd.Timestamp("2020-02-01 01:00"): 280}
    deeper = smgrid.read(path, variable={"soil_moisture": "swvl2"})
    assert_allclose(series(deeper, "soil_moisture"), [0.4], 1e-6)


def test_final_values_win(tmp_path):
    saved(tmp_path / "a.grib", edition_1(SWVL1, "2020-02-01", 0.1, expver=b"0005"))
    saved(tmp_path / "b.grib", edition_1(SWVL1, "2020-02-01", 0.2))
    assert_allclose(series(smgrid.read(tmp_path), "soil_moisture"), [0.2])


def test_a_running_total_goes_on_in_an_append(tmp_path):
    hours = [edition_1(TP, "2020-02-01", h * 1e-3, h, LAND) for h in range(1, 25)]
    store = tmp_path / "cube.zarr"
    smgrid.ingest(saved(tmp_path / "a.grib", *hours[:15]), store)
    cube = smgrid.ingest(saved(tmp_path / "b.grib", *hours[15:]), store, append=True)
    assert_allclose(cube.precipitation.max(["y", "x"]), [12, 12], 1e-5)


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ({"stream": 1043}, "each hour of the day"),
        ({"stream": 1030}, "ensemble"),
        ({"system": INTERIM}, "not of ERA5"),
    ],
)
def test_other_streams_are_refused(tmp_path, header, words):
    with pytest.raises(SmgridError, match=words):
        smgrid.read(saved(tmp_path / "a.grib", edition_1(TP, "2020-02-01", 0.001, 1, **header)))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.data())
def test_a_cut_file_is_refused_or_right(tmp_path_factory, draw):
    parts = [edition_1(SWVL1, "2020-02-01", 0.25, system=LAND)]
    parts += [edition_2((2, 0, 25), (106, 2, 0), 1, 0.25)]
    whole = b"".join(parts)
    size = draw.draw(st.integers(0, len(whole)) | st.sampled_from([len(parts[0]), len(whole)]))
    path = saved(tmp_path_factory.mktemp("cut") / "a.grib", whole[:size])
    if size in (len(parts[0]), len(whole)):
        assert np.unique(series(smgrid.read(path), "soil_moisture")).tolist() == [0.25]
    else:
        with pytest.raises(SmgridError, match=r"a\.grib"):
            smgrid.read(path)
