import h5py
import netCDF4
import numpy as np
import pytest

import smgrid
from helpers import BOX, imerg, imerg_subset

LAT, LON = 40.05 + np.arange(3) / 10, -99.95 + np.arange(3) / 10


@pytest.mark.parametrize(
    ("pattern", "name", "end"),
    [
        ("*V06B.HDF5", "Grid/precipitationCal", "2000-06-01T00:30"),
        ("*V07A.HDF5", "Grid/precipitation", "2000-06-01T00:30"),
        ("*.SUB.hdf5", "precipitationCal", "2017-01-03T11:30"),
        ("*bounds.nc4", "Grid/precipitationCal", "2020-01-01T12:30"),
    ],
)
def test_real_files_match_netcdf4(data, pattern, name, end):
    (path,) = (data / "formats" / "imerg").glob(pattern)
    found = smgrid.read(path)
    with netCDF4.Dataset(path) as file:
        rate, group = file[name], file[name].group()
        np.testing.assert_array_equal(found.precipitation[..., 0], rate[0].filled(np.nan).T / 2)
        np.testing.assert_allclose(found.lat, group["lat"][:], atol=2e-5)
        np.testing.assert_allclose(found.lon, group["lon"][:], atol=2e-5)
    assert found.time.values == np.datetime64(end)
    assert found.precipitation.units == "mm"


@pytest.mark.parametrize("dims", [("time", "lon", "lat"), ("time", "lat", "lon")])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("turn", [0, 360])
def test_a_square_subset_keeps_its_wet_cell_in_place(tmp_path, dims, order, turn):
    rate = np.zeros((3, 3))
    rate[0, 1] = 8
    path = imerg_subset(tmp_path / "a.nc4", LAT[::order], LON + turn, rate[::order], dims=dims)
    rain = smgrid.read(path, bbox=(-100, 40, -99.7, 40.2)).precipitation
    wet = rain.where(rain > 0, drop=True)
    assert (wet.item(), wet.lat.item(), wet.lon.item()) == pytest.approx((4, 40.05, -99.85))


def test_the_newer_version_of_a_half_hour_wins(tmp_path):
    imerg(tmp_path, count=2, rate=6, version="V06B")
    imerg(tmp_path, count=1, rate=2, version="V07B")
    assert smgrid.read(tmp_path, bbox=BOX).precipitation[0, 0].values.tolist() == [1, 3]


def test_tiles_of_one_half_hour_are_joined(tmp_path):
    imerg_subset(tmp_path / "west.nc4", LAT[:1], LON[:2], [[2, 2]])
    imerg_subset(tmp_path / "east.nc4", LAT[:1], LON[1:], [[2, 4]])
    assert smgrid.read(tmp_path).precipitation.values.ravel().tolist() == [1, 1, 2]


def test_other_grids_units_and_periods_are_refused(tmp_path):
    quarter = imerg_subset(tmp_path / "a.nc4", [40.125, 40.375], LON, np.zeros((2, 3)))
    with pytest.raises(smgrid.SmgridError, match=r"a\.nc4.*0\.1° grid"):
        smgrid.read(quarter)
    monthly = tmp_path / "3B-MO.MS.MRG.3IMERG.20200701-S000000-E235959.07.V06B.nc4"
    with pytest.raises(smgrid.SmgridError, match="monthly"):
        smgrid.read(imerg_subset(monthly, LAT, LON, np.zeros((3, 3))))
    (path,) = imerg(tmp_path, count=1)
    with h5py.File(path, "r+") as file:
        file["Grid/precipitation"].attrs["units"] = "mm/day"
    with pytest.raises(smgrid.SmgridError, match="'mm/day'"):
        smgrid.read(path)
