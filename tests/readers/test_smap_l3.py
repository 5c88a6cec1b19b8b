import shutil

import h5py
import numpy as np
import pytest
import xarray as xr

import smgrid
from helpers import BOX, PATCH, imerg, smap
from smgrid.grids.grid import EASE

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


@pytest.mark.parametrize("grid", [PATCH, EASE["36km"].window(range(68, 70), range(225, 228))])
def test_native_files_at_both_resolutions(tmp_path, grid):
    values = np.linspace(0.1, 0.73, grid.size).reshape(grid.shape)  # beyond valid_max too
    path = smap(tmp_path, grid=grid, AM={"soil_moisture": values}, PM={"at": "23:40"})
    found = smgrid.read(path, bbox=tuple(grid.box))
    np.testing.assert_array_equal(found.soil_moisture[..., 0], values.astype("f4"))
    np.testing.assert_array_equal(
        found.time, np.array(["2020-07-01T12:30", "2020-07-01T23:40"], "M8")
    )
    np.testing.assert_array_equal(found.y, grid.y)
    np.testing.assert_allclose(found.porosity, 0.5)


def test_the_earliest_layout_and_a_linked_array(tmp_path):
    path = smap(tmp_path)
    with h5py.File(path, "r+") as file:
        file.move(AM, "Soil_Moisture_Retrieval_Data")
        group = file["Soil_Moisture_Retrieval_Data"]
        group.move("soil_moisture", "soil_moisture_dca")
        group["soil_moisture"] = h5py.SoftLink(group["soil_moisture_dca"].name)
    assert (smgrid.read(path, bbox=BOX).soil_moisture == 0.25).all()


@pytest.mark.parametrize(
    ("field", "value", "paper", "recommended"),
    [
        ("retrieval_qual_flag", 8, True, True),
        ("retrieval_qual_flag", 1, True, False),
        ("retrieval_qual_flag", 5, False, False),
        ("retrieval_qual_flag", 65534, False, False),
        ("vegetation_water_content", 6.9, True, True),
        ("vegetation_water_content", 7, False, True),
        ("vegetation_water_content", np.nan, False, True),
        ("static_water_body_fraction", 0.01, False, True),
        *[("surface_flag", 1 << bit, bit not in (5, 6, 8), True) for bit in range(4, 10)],
    ],
)
def test_quality_rules(tmp_path, field, value, paper, recommended):
    path = smap(tmp_path, AM={field: value})
    for quality, kept in (("paper", paper), ("recommended", recommended), ("all", True)):
        assert smgrid.read(path, bbox=BOX, quality=quality).soil_moisture.count() == 16 * kept


@pytest.mark.parametrize(
    ("fields", "cause"),
    [({"soil_moisture": 25}, "percent"), ({"surface_flag": None}, "lacks surface_flag")],
)
def test_unusable_files_are_named(tmp_path, fields, cause):
    path = smap(tmp_path, AM=fields)
    with pytest.raises(smgrid.SmgridError, match=f"{path.name}.*{cause}"):
        smgrid.read(path, bbox=BOX)


def test_two_products_are_not_mixed(tmp_path):
    fine, coarse = (
        smap(tmp_path),
        smap(tmp_path, grid=EASE["36km"].window(range(68, 69), range(225, 226))),
    )
    with pytest.raises(smgrid.SmgridError, match=r"2 inputs give soil moisture.*source="):
        smgrid.read([fine, coarse], bbox=BOX)
    with pytest.raises(smgrid.SmgridError, match="on different grids"):
        smgrid.read([fine, *imerg(tmp_path, count=1)], bbox=BOX)
