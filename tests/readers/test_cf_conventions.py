"""What CF grids and CF time series must read alike."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import smgrid
from grid_files import by_time, daymet, grid, saved
from point_files import cf

DAYS = pd.date_range("2020-01-01", periods=3)
DAY = pd.Timedelta("1D")


@pytest.fixture(params=["grid", "series"])
def write(request, tmp_path):
    """Saves variables, each (a value for each time, units), after an edit of the dataset."""

    def written(times, edit=lambda made: made, format="NETCDF4", **variables):
        if request.param == "grid":
            made = grid(times, **{name: (by_time(v), u) for name, (v, u) in variables.items()})
        else:
            path = cf(tmp_path / "plain.nc", times, **variables)
            made = xr.load_dataset(path, decode_timedelta=False)
        made.time.encoding = {"units": "hours since 2000-01-01", "dtype": "f8"}
        return saved(edit(made), tmp_path / "a.nc", format=format)

    return written


def first(variable):
    return variable.isel(dict.fromkeys(variable.dims[:-1], 0))


def bounded(starts, ends):
    def edit(made):
        made["bounds"] = (("time", "side"), np.column_stack([starts, ends]))
        made.time.attrs["bounds"] = "bounds"
        made.time.encoding = made.bounds.encoding = {"units": "seconds since 2000-01-01"}
        return made

    return edit


@pytest.mark.parametrize(
    ("name", "units", "hour", "ends"),
    [
        ("Rainfall", "mm/day", 0, DAYS + DAY),
        ("Rainfall", "mm", 12, DAYS + DAY),
        ("precipitation", "mm.day-1", 0, DAYS + DAY),
        ("precipitation", "mm", 0, DAYS),
        ("Rainfall", "mm", 9, DAYS + pd.Timedelta("9h")),
    ],
)
def test_daily_rain_with_no_bounds(write, name, units, hour, ends):
    path = write(DAYS + pd.Timedelta(hours=hour), **{name: ([1.0, 2, 3], units)})
    with pytest.warns(UserWarning, match="no time bounds"):
        rain = smgrid.read(path, variable={"precipitation": name}).precipitation
    assert_allclose(first(rain), [1, 2, 3], 1e-6)
    assert_array_equal(rain.time, ends)


@pytest.mark.filterwarnings("ignore:.*no time bounds")
@pytest.mark.parametrize("has_bounds", [False, True])
def test_a_monthly_rate_lasts_its_own_month(write, has_bounds):
    edges = pd.date_range("2019-12-01", periods=5, freq="MS")
    edit = bounded(edges[:-1], edges[1:] - pd.Timedelta("1s")) if has_bounds else lambda d: d
    rain = smgrid.read(write(edges[:-1], edit, precipitation=(1.0, "mm/day"))).precipitation
    assert_allclose(first(rain), [31, 31, 29, 31], 1e-6)
    assert_array_equal(rain.time, edges[1:])


def test_air_temperature_is_for_its_bounds(write, tmp_path):
    path = write(DAYS, bounded(DAYS, DAYS + DAY), air_temperature=([32.0, 41, 50], "degF"))
    assert_array_equal(smgrid.read(path).time, DAYS)
    cube = smgrid.ingest(path, tmp_path / "c.zarr", step="1d", bbox="-100.01,39.99,-99.9,40.1")
    means = cube.air_temperature.sel(time=DAYS + DAY)
    assert_allclose(first(means), [273.15, 278.15, 283.15], 1e-6)


def test_gldas_rain_covers_three_hours_unless_its_bounds_say_more(write, tmp_path):
    fields = {"SoilMoi0_10cm_inst": (20.0, "kg m-2"), "Rainf_f_tavg": (1 / 3600, "kg m-2 s-1")}
    sampled = smgrid.read(write(DAYS, **fields)).precipitation
    assert not (sampled > 3.001).any()
    daily = smgrid.read(write(DAYS, bounded(DAYS, DAYS + DAY), **fields)).precipitation
    assert_allclose(first(daily.sel(time=DAYS + DAY)), 24, 1e-6)


@pytest.mark.filterwarnings("ignore:.*no time bounds")
def test_era5_rain_on_its_own_is_not_taken_for_amounts(tmp_path):
    path = cf(tmp_path / "a.nc", DAYS, tp=(0.001, "m"))
    with pytest.raises(smgrid.SmgridError, match="since 00 UTC or in each interval"):
        smgrid.read(path, variable={"precipitation": "tp"})


def test_julian_dates_are_read_by_their_labels(write):
    path = write(DAYS, soil_moisture=(0.2, "m3.m-3"))
    with netCDF4.Dataset(path, "a") as file:
        file["time"].setncatts({"units": "days since 0001-01-01", "calendar": "julian"})
        file["time"][:] = 2019 * 365 + 2019 // 4 + np.arange(3)
    assert_array_equal(smgrid.read(path).time, DAYS)


def test_cci_with_undeclared_fills_in_t0_and_no_units(write):
    title = {"title": "ESA CCI Surface Soil Moisture COMBINED active+passive Product"}
    t0 = [18262.25, -3440586.5, -3440586.5]  # the fill is that of version 4.2
    path = write(
        DAYS, lambda d: d.assign_attrs(title), sm=(0.2, None), flag=(0, None), t0=(t0, "days")
    )
    found = smgrid.read(path)
    assert_allclose(found.soil_moisture, 0.2)
    assert_array_equal(first(found.acquisition_time), DAYS + pd.to_timedelta([6, 0, 0], "h"))


def test_a_truncated_classic_file_is_not_read_as_zeros(write):
    times = pd.date_range("2020", periods=400)
    path = write(times, format="NETCDF3_CLASSIC", soil_moisture=(0.2, "m3/m3"))
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(smgrid.SmgridError, match="truncated"):
        smgrid.read(path)


@pytest.mark.parametrize(
    ("dtype", "attrs"),
    [
        ("u1", {"valid_range": np.uint8([0, 250])}),
        ("i1", {"valid_max": np.int8(-6), "_Unsigned": "true"}),
        ("u1", {"flag_values": np.uint8([254]), "flag_meanings": "sea"}),
        ("i2", {"valid_range": np.float32([-0.08, 0.92]), "missing_value": np.int16(254)}),
    ],
)
def test_codes_among_packed_values_are_missing(tmp_path, dtype, attrs):
    made = grid(DAYS, NDVI=(by_time([20, 250, 254]).astype(dtype), "1"))
    made.NDVI.attrs |= {"scale_factor": 0.004, "add_offset": -0.08, **attrs}
    ndvi = smgrid.read(saved(made, tmp_path / "a.nc"), variable={"ndvi": "NDVI"}).ndvi
    assert_allclose(first(ndvi), [0, 0.92, np.nan], atol=1e-6)
    assert ndvi.units == "1"  # so not classes


def test_undeclared_fills_in_an_ancillary(tmp_path):
    made = grid(DAYS, z=(by_time([5, -9999, 1e20]), "m"))
    made.z.attrs["scale_factor"] = 1.0
    found = smgrid.read(saved(made, tmp_path / "a.nc"), variable={"height": "z"})
    assert_array_equal(first(found.height), [5, np.nan, np.nan])


def test_a_false_easting_beside_kilometres_is_refused(tmp_path):
    made = daymet(DAYS, 1.0, size=3)
    made.lambert_conformal_conic.attrs["false_easting"] = 400.0
    with pytest.raises(smgrid.SmgridError, match="false easting"):
        smgrid.read(saved(made, tmp_path / "a.nc"))


def test_variables_come_in_one_order(tmp_path):
    usual = {"air_temperature": (280.0, "K"), "precipitation": (1.0, "mm"), "a": (1.0, "m")}
    made = bounded(DAYS - DAY, DAYS)(grid(DAYS, b=(1.0, "m"), **usual, soil_moisture=(0.2, "1")))
    made["porosity"] = (("lat", "lon"), np.full((3, 4), 0.4), {"units": "1"})
    found = smgrid.read(saved(made, tmp_path / "a.nc"), variable={"slope": "a", "height": "b"})
    assert " ".join(found.data_vars) == (
        "soil_moisture precipitation porosity air_temperature height slope acquisition_time"
    )
