import zipfile

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import smgrid
from grid_files import by_time, era5, grid, saved
from smgrid.grids.placement import place

HOURS = pd.date_range("2020-01-01 01:00", periods=3, freq="h")
VWC = {"variable": {"soil_moisture": "vwc"}}


@given(
    step=st.sampled_from([0.05, 0.1, 0.125, 0.25, 0.625, 1 / 24]),
    shift=st.sampled_from([0, 0.5]),
    first=st.integers(0, 500),
    counts=st.tuples(st.integers(4, 60), st.integers(4, 60)),  # three rounded ones can look even
    order=st.sampled_from([1, -1]),
    store=st.sampled_from([np.float32, lambda centres: centres.round(3)]),
)
def test_any_subset_finds_its_product_s_lattice(step, shift, first, counts, order, store):
    lat = (np.arange(counts[0]) + shift) * step
    lon = (np.arange(counts[1]) + first + shift) * step
    whole = place((np.arange(99) + shift) * step, (np.arange(99) + shift) * step).grid
    found = place(store(lat[::order]), store(lon % 360))
    assert found.grid.name == whole.name
    values = found.read(found.grid, lambda r, c: np.add.outer(lat[::order][r], 1000 * lon[c]))
    own = np.add.outer(found.grid.lat, 1000 * (found.grid.lon.round(9) % 360))
    assert np.count_nonzero(np.isclose(values, own)) == lat.size * lon.size


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4", "zip", 2, 3])
def test_any_container_order_and_longitude(tmp_path, form):
    lon, values = np.arange(0, 360, 10.0), np.zeros((2, 36))
    values[0, 26] = 30
    made = grid(HOURS, [10.0, 0.0], lon, vwc=(values, "%")).transpose("lon", "time", "lat")
    made.vwc.encoding = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}
    made.vwc[0] = np.nan
    path = tmp_path / "in"
    if form in (2, 3):
        made.to_zarr(path, zarr_format=form, consolidated=False)
    elif form == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.write(saved(made, tmp_path / "a.nc"), "../data_0.nc")
    else:
        saved(made, path, format=form)
    found = smgrid.read(path, units={"soil_moisture": "vol%"}, **VWC).soil_moisture
    assert_allclose(found.sel(y=10, x=-100), 0.3)
    assert found.sum() == pytest.approx(0.9)
    assert found.sel(x=0).isnull().all()
    assert (found.time == HOURS).all()


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda d: d, {}, "variable=.'soil_moisture': 'NAME.*one of vwc"),
        (lambda d: d, {"variable": {"soil_moisture": "x"}}, "no variable 'x'"),
        (lambda d: d, {"variable": {"soil_moistur": "vwc"}}, "no variable 'soil_moistur'"),
        (lambda d: d, {"variable": {"time": "vwc"}}, "its own 'time'"),
        (lambda d: d.drop_attrs(), VWC, "no units; add units="),
        (lambda d: d.copy(data={"vwc": d.vwc.values * 100}), VWC, "cannot be soil_moisture"),
        (lambda d: d.expand_dims(depth=2), VWC, "2 values along depth"),
        (lambda d: d.assign_coords(lat=[40, 41, 45]), VWC, "not evenly spaced"),
        (lambda d: d.isel(time=0, drop=True), VWC, "lacks a time axis"),
    ],
)
def test_what_cannot_be_told_is_refused(tmp_path, change, options, cause):
    path = saved(change(grid(HOURS, vwc=(0.2, "m3/m3"))), tmp_path / "a.nc")
    with pytest.raises(smgrid.SmgridError, match=cause):
        smgrid.read(path, **options)


def test_zoned_and_naive_times_join(tmp_path):
    for name, units in (("a", "2020-01-01 00:00"), ("b", "2020-01-01 08:00 +02:00")):
        made = grid(HOURS[:1], soil_moisture=(0.2, "m3/m3"))
        made["time"] = ("time", [1], {"units": f"hours since {units}"})
        saved(made, tmp_path / f"{name}.nc")
    assert smgrid.read(tmp_path).time.dt.hour.values.tolist() == [1, 7]


def test_daily_imerg_of_both_versions(tmp_path):
    lat, lon = 40.05 + np.arange(3) / 10, -99.95 + np.arange(3) / 10
    wet, counts = np.zeros((3, 3)), np.full((3, 3), 48)
    wet[0, 1], counts[0, 1], counts[2, 0] = 9, 45, 20
    for day, version, name, units in (
        ("20200701", "V06B", "precipitationCal", "mm"),
        ("20200702", "V06B", "precipitationCal", "mm"),
        ("20200702", "V07B", "precipitation", "mm/day"),
    ):
        made = grid(day, lat, lon, **{name: (wet, units), f"{name}_cnt": (counts, "count")})
        since = (pd.Timestamp(day) - pd.Timestamp(0)).days
        made["time"] = ("time", [since], {"units": "days since 1970-01-01", "calendar": "julian"})
        path = tmp_path / f"3B-DAY.MS.MRG.3IMERG.{day}-S000000-E235959.{version}.nc4"
        saved(made.transpose("time", "lon", "lat"), path)
    rain = smgrid.read(tmp_path).precipitation
    assert rain.time.dt.strftime("%m-%d %H").values.tolist() == ["07-02 00", "07-03 00"]
    assert_allclose(rain[0, 1], [9 * 48 / 45, 9], rtol=1e-6)
    assert rain[2, 0].isnull().all()
    assert (rain[1, 0] == 0).all()


def test_old_era5_prefers_final_values_and_never_sums_them(tmp_path):
    made = era5(hours=6).rename(valid_time="time")
    final, early = made.where(made.time.dt.hour < 4), made.where(made.time.dt.hour > 1)
    early["swvl1"] = early.swvl1.copy(data=early.swvl1.values + 0.5)
    both = xr.concat([early, final], pd.Index([5, 1], name="expver")).transpose("time", ...)
    both.tp.encoding = {"dtype": "i2", "scale_factor": 1e-6, "_FillValue": -32767}
    found = smgrid.read(saved(both, tmp_path / "a.nc", format="NETCDF3_64BIT")).isel(y=0, x=0)
    assert_allclose(found.soil_moisture, [0.1, 0.11, 0.12, 0.13, 0.64, 0.65], rtol=1e-6)
    assert_allclose(found.precipitation, [np.nan, 1, 1, 1, 1, 1], rtol=1e-5)


def test_hourly_amounts_are_not_taken_for_running_totals(tmp_path):
    tp = (by_time([0.002, 0.001, 0.0]), "m")
    land = saved(grid(HOURS, tp=tp), tmp_path / "a.nc")
    plain = saved(grid(HOURS, [40, 40.25], [0, 0.25], tp=tp), tmp_path / "b.nc")
    for path, cause in ((land, "falls"), (plain, "ambiguous")):
        with pytest.raises(smgrid.SmgridError, match=f"{cause}.*units=.'precipitation': '"):
            smgrid.read(path)
        found = smgrid.read(path, units={"precipitation": "m"})
        assert_allclose(found.precipitation[0, 0], [2, 1, 0])


def test_smos_ic_on_the_25_km_grid(tmp_path):
    x = -17367530.45 + (np.arange(300, 303) + 0.5) * 25025.26
    y = 7307375.92 - (np.arange(102, 99, -1) + 0.5) * 25025.26
    lon, lat = pyproj.Transformer.from_crs(6933, 4326, always_xy=True).transform(x, y)
    made = grid(
        "2020",
        np.float32(lat),
        np.float32(lon),
        Soil_Moisture=([[0.1], [0.2], [0.3]], None),
        Quality_Flag=([0, 1, 2], None),
        Days=(7305, "days"),
        UTC_Seconds=(45_000, "s"),
    )
    found = smgrid.read(saved(made.isel(time=0, drop=True), tmp_path / "a.DBL.nc"))
    assert found.crs.long_name == "EASE-Grid 2.0 25 km"
    assert_allclose(found.y, y[::-1], rtol=0, atol=0.1)
    assert_allclose(found.soil_moisture[:, 0, 0], [0.3, 0.2, 0.1])
    assert found.soil_moisture[:, 1:].isnull().all()
    assert found.time.values == np.datetime64("2020-01-01T12:30")


def test_the_active_cci_record_is_saturation_and_a_second_source(tmp_path):
    for kind, sm in (("ACTIVE", (40.0, "percent")), ("PASSIVE", (0.2, "m3 m-3"))):
        made = grid("2020", sm=sm, flag=(0, None), t0=(18262.2, "days since 1970-01-01"))
        saved(made, tmp_path / f"ESACCI-SOILMOISTURE-L3S-SSMV-{kind}-20200101000000-fv08.1.nc")
    with pytest.raises(smgrid.SmgridError, match="2 inputs give soil moisture"):
        smgrid.read(tmp_path)
    found = smgrid.read(tmp_path, source={"degree_of_saturation": "ESA CCI or C3S ACTIVE v08.1"})
    assert "soil_moisture" not in found
    assert (found.degree_of_saturation == 40).all()
