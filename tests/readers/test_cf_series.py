import netCDF4
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smgrid
from point_files import cf

NAN = np.nan
DAYS = pd.date_range("2020-01-01", periods=3)


@pytest.mark.parametrize("layout", ["orthogonal", "time first", "indexed", "contiguous"])
def test_layouts(tmp_path, layout):
    values = [[0.1, -9999, 0.3], [0.4, 0.5, NAN], [0.2, 0.2, 0.6]]
    path = tmp_path / "cell"
    cf(path, DAYS, lat=(40, 41, 42), layout=layout, soil_moisture=(values, "m3/m3"))
    found = smgrid.read(path)
    assert_allclose(found.soil_moisture, [[0.1, NAN, 0.3], *values[1:]])
    assert_array_equal(found.time, DAYS)
    assert_array_equal([found.location_id, found.lon], [[100, 101, 102], [-100] * 3])
    for south, north, rows in ((40.5, 43, values[1:]), (41.5, 43, values[2:])):
        assert_allclose(smgrid.read(path, bbox=(-101, south, -99, north)).soil_moisture, rows)


def test_years_and_cells_are_joined(tmp_path):
    cf(tmp_path / "a.nc", DAYS[:2], soil_moisture=([0.1, 0.2], "1"))
    cf(tmp_path / "b.nc", DAYS[1:], lat=(40, 50), soil_moisture=([0.2, 0.3], "1"))
    assert_allclose(smgrid.read(tmp_path).soil_moisture, [[0.1, 0.2, 0.3], [NAN, 0.2, 0.3]])


def test_names_and_units_are_never_guessed(tmp_path):
    path = cf(tmp_path / "a.nc", DAYS, vwc=(25.0, None), wet=(25.0, "%"))
    vwc, wet = {"soil_moisture": "vwc"}, {"soil_moisture": "wet"}
    for options, message in (
        ({}, "variable=.'soil_moisture': 'NAME.* vwc, wet"),
        ({"variable": vwc}, "vwc has no units; add units=.'soil_moisture': '"),
        ({"variable": wet}, "ambiguous.*variable=.'degree_of_saturation': 'wet"),
        ({"variable": vwc, "units": {"soil_moisture": "m3/m3"}}, "25, which cannot be"),
        ({"variable": vwc, "units": {"soil_moisture": "pints"}}, "not 'pints'"),
        ({"variable": {"moisture": "vwc"}}, "no variable 'moisture'"),
    ):
        with pytest.raises(smgrid.SmgridError, match=message):
            smgrid.read(path, **options)
    found = smgrid.read(path, variable=vwc, units={"soil_moisture": "vol%"})
    assert_allclose(found.soil_moisture, 0.25)
    found = smgrid.read(path, variable={"degree_of_saturation": "wet"})
    assert_allclose(found.degree_of_saturation, 25)


def test_a_ragged_file_that_was_cut(tmp_path):
    path = cf(tmp_path / "a.nc", DAYS, layout="contiguous", soil_moisture=(0.1, "1"))
    with netCDF4.Dataset(path, "a") as file:
        file["row_size"][0] = 5
    with pytest.raises(smgrid.SmgridError, match=r"a\.nc: row_size does not add up"):
        smgrid.read(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(smgrid.SmgridError, match=r"a\.nc: .*truncated"):
        smgrid.read(path)


def _stored(data, product):
    with netCDF4.Dataset(data / "hawaii" / product / "0165.nc") as file:
        file.set_auto_maskandscale(False)
        return {name: variable[:] for name, variable in file.variables.items()}


def _after(epoch, seconds):
    return np.datetime64(epoch, "ms") + np.rint(seconds * 1000).astype("timedelta64[ms]")


def _assert_same_times(ours, theirs):
    assert ours.size
    assert np.abs(ours - theirs).max() <= np.timedelta64(1, "ms")


@pytest.mark.parametrize(
    ("product", "ours", "name", "scale", "flag"),
    [
        ("gldas-noah", "soil_moisture", "SoilMoi0_10cm_inst", 0.01, None),
        ("era5-land", "soil_moisture", "swvl1", 1, None),
        ("cci-combined", "soil_moisture", "sm", 1, "flag"),
        ("c3s-passive", "soil_moisture", "sm", 1, "flag"),
        ("c3s-active", "degree_of_saturation", "sm", 1, "flag"),
        ("smos-ic", "soil_moisture", "Soil_Moisture", 1, "Quality_Flag"),
    ],
)
def test_real_orthogonal_files(data, product, ours, name, scale, flag):
    stored, found = _stored(data, product), smgrid.read(data / "hawaii" / product)
    good = (stored[name] >= 0) & (stored[flag] == 0 if flag else True)
    assert set(found.data_vars) - {"acquisition_time"} == {ours}
    assert_allclose(found[ours], np.where(good, stored[name] * scale, NAN), rtol=1e-6)
    assert_array_equal([found.location_id, found.lat], [stored["location_id"], stored["lat"]])
    _assert_same_times(found.time.values, _after("1858-11-17", stored["time"] * 86400))
    if "t0" in stored:
        good &= stored["t0"] > 0
        true = _after("1970", stored["t0"][good] * 86400)
    elif flag:
        true = _after("2000", stored["Days"][good] * 86400 + stored["UTC_Seconds"][good])
    if flag:
        _assert_same_times(found.acquisition_time.values[good], true)


def test_real_smap_is_indexed_ragged(data):
    stored = _stored(data, "smap-l3-v9")
    found = smgrid.read(data / "hawaii" / "smap-l3-v9", quality="all")
    for row in range(8):
        own = np.flatnonzero((stored["locationIndex"] == row) & (stored["soil_moisture"] > 0))
        own = own[np.argsort(stored["time"][own])]
        series = found.soil_moisture[row].dropna("time")
        assert_array_equal(series, stored["soil_moisture"][own])
        if own.size:
            _assert_same_times(series.time.values, _after("2000-01-01T12", stored["time"][own]))


def test_real_ascat_is_contiguous_ragged_and_is_saturation(data):
    stored, folder = _stored(data, "ascat-h113"), data / "hawaii" / "ascat-h113"
    found = smgrid.read(folder)
    assert list(found.data_vars) == ["degree_of_saturation"]
    own = np.arange(*np.cumsum(stored["row_size"])[6:8])
    own = own[stored["sm"][own] != 127]
    series = found.degree_of_saturation[7].dropna("time")
    assert_array_equal(series, stored["sm"][own])
    _assert_same_times(series.time.values, _after("1900", stored["time"][own] * 86400))
    for product in (folder, data / "hawaii" / "c3s-active"):
        with pytest.raises(smgrid.SmgridError, match="percent of saturation"):
            smgrid.read(product, variable={"soil_moisture": "sm"}, units={"soil_moisture": "vol%"})


def test_a_deeper_gldas_layer_has_its_own_thickness(data):
    name = "SoilMoi10_40cm_inst"
    found = smgrid.read(data / "hawaii" / "gldas-noah", variable={"soil_moisture": name})
    assert_allclose(found.soil_moisture, _stored(data, "gldas-noah")[name] / 300, rtol=1e-6)
