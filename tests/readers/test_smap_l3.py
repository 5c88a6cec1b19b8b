import shutil

import h5py
import numpy as np
import pytest
import xarray as xr

import smgrid
from helpers import BOX, PATCH, imerg, smap
from smgrid.grids._grid import EASE

AM = "Soil_Moisture_Retrieval_Data_AM"


@pytest.fixture
def july_12(data, tmp_path):
    return shutil.copyfile(
        next((data / "formats" / "smap-l3").glob("*20200712*")), tmp_path / "a.nc4"
    )


def test_real_values_places_and_times(july_12):
    found = smgrid.read(july_12, quality="all")
    assert found.time.dt.round("12h").dt.strftime("%d %H").values.tolist() == [
        "12 00",
        "12 12",
        "13 00",
    ]
    assert found.acquisition_time.count(["y", "x"]).values.tolist() == [902, 1248, 1528]
    morning = found.isel(time=1)
    with h5py.File(july_12) as file:
        fields = file[AM]
        seen = fields["soil_moisture"][()] != -9999
        for ours, theirs in (
            ("soil_moisture", "soil_moisture"),
            ("brightness_temperature", "tb_v_corrected"),
            ("vegetation_opacity", "vegetation_opacity_scav"),
            ("roughness", "roughness_coefficient_scav"),
        ):
            np.testing.assert_array_equal(morning[ours], np.where(seen, fields[theirs], np.nan))
        np.testing.assert_allclose(
            found.porosity.values[seen], 1 - fields["bulk_density"][()][seen] / 2.65
        )
        np.testing.assert_allclose(found.x, file["x_global"], atol=1e-3)
        since = morning.acquisition_time.values[seen] - np.datetime64("2000-01-01T12:00")
        np.testing.assert_allclose(
            since / np.timedelta64(1, "s"), fields["tb_time_seconds"][()][seen], rtol=0, atol=1e-3
        )


@pytest.mark.parametrize("dropped", [(), ("latitude", "longitude")])
def test_a_subset_without_axes_is_placed_by_its_cells(july_12, dropped):
    expected = smgrid.read(july_12)
    with h5py.File(july_12, "r+") as file:
        del file["x_global"], file["y_global"]
        for name in dropped:
            del file[f"{AM}/{name}"], file[f"Soil_Moisture_Retrieval_Data_PM/{name}_pm"]
    xr.testing.assert_identical(smgrid.read(july_12), expected)
