"""A cube in NetCDF: cut short, replaced, or opened by several threads."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import smgrid

CUBE = xr.Dataset(
    {"soil_moisture": (("location", "time"), np.full((3, 40), 0.25), {"units": "m3 m-3"})},
    {"time": pd.date_range("2020", periods=40), "lat": ("location", [1.0, 2, 3])},
)


@pytest.mark.parametrize("lost", [8, 300])
def test_a_cube_that_is_cut_short_is_refused(lost, tmp_path):
    CUBE.to_netcdf(path := tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    assert not smgrid.verify(path)
    path.write_bytes(path.read_bytes()[:-lost])
    for function in (smgrid.open_cube, smgrid.gapfill):
        with pytest.raises(smgrid.SmgridError, match=r"a\.nc: the file is truncated"):
            function(path)
    assert smgrid.verify(path).corrupt == [str(path)]


def test_a_file_that_is_replaced_after_it_was_opened(tmp_path):
    CUBE.to_netcdf(path := tmp_path / "a.nc")
    cube = pickle.loads(pickle.dumps(smgrid.open_cube(path)))
    assert cube.soil_moisture.mean() == 0.25
    CUBE.isel(time=slice(5)).to_netcdf(path)
    with pytest.raises(smgrid.SmgridError, match="was replaced"):
        cube.load()


def test_several_threads_open_and_read(tmp_path):
    for index in range(3):
        named = (CUBE * (index + 1)).assign_coords(station=("location", ["a", "b", "c"]))
        named.to_netcdf(tmp_path / f"{index}.nc")

    def mean(index):
        return smgrid.open_cube(tmp_path / f"{index % 3}.nc").soil_moisture.values.mean()

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(mean, range(48))) == [0.25, 0.5, 0.75] * 16
