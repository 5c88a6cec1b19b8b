import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.image import imread

import smgrid
from helpers import command
from smgrid.reporting.drought import latest_slot

pytestmark = pytest.mark.filterwarnings("ignore:The base period has")
D4, NONE = (0x73, 0, 0), (0xD3, 0xE8, 0xF0)


def product():
    """Four years on two by three cells. The last day is empty; the day before, the west is dry."""
    time = pd.date_range("2016-01-01", "2019-12-31")
    values = np.random.default_rng(0).uniform(0.2, 0.3, (2, 3, time.size))
    values[..., -2:] = 0.4, np.nan
    values[:, 0, -2] = 0.05
    place = {"lat": [41.0, 40.0], "lon": [-100.0, -99.0, -98.0]}
    return xr.Dataset({"soil_moisture": (("lat", "lon", "time"), values)}, {**place, "time": time})


def columns_with(colour, path):
    return np.nonzero((np.round(255 * imread(path)[..., :3]) == colour).all(-1))[1]


def test_a_grid_gets_a_store_and_a_map_of_the_last_slot_with_values(tmp_path):
    product().to_netcdf(tmp_path / "product.nc")
    done = command("drought", "product.nc", "-o", "dry.zarr", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "2019-12-30 00:00 UTC, 6 pixels: no drought 67%, D4 33%" in done.stdout
    assert "4.1 have values at a time of year" in done.stdout  # five winters, in part
    assert "short for the rarest classes" in done.stderr
    assert "The last slot, 2019-12-31 00:00 UTC, has few classes or none" in done.stderr
    stored = smgrid.open_cube(tmp_path / "dry.zarr")
    xr.testing.assert_equal(stored, smgrid.drought(product()))
    dry, wet = (columns_with(colour, tmp_path / "dry.png") for colour in (D4, NONE))
    assert wet.size / dry.size == pytest.approx(2, 0.05)
    assert dry.mean() < wet.mean()

    for more, message in (([], "dry.png exists"), (["--map", "map.tif"], "in .png, .pdf or .svg")):
        done = command("drought", "product.nc", "-o", "dry.ZARR", *more, cwd=tmp_path)
        assert message in done.stderr
        assert not (tmp_path / "dry.ZARR").exists()


@pytest.mark.parametrize("located", [True, False])
def test_a_table_gets_a_table_and_a_map_if_it_has_positions(tmp_path, located):
    table = product().isel(lat=[0], lon=[0]).to_dataframe().reset_index()
    table.drop(columns=[] if located else ["lat", "lon"]).to_csv(tmp_path / "in.csv", index=False)
    done = command("drought", "in.csv", "-o", "out.csv", "--base-end", "2018", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    rows = pd.read_csv(tmp_path / "out.csv", index_col="time")
    assert rows.loc["2019-12-30T00:00:00Z", "soil_moisture_drought_class"] == "D4"
    assert (tmp_path / "out.png").exists() == located


@pytest.mark.parametrize(
    ("counts", "chosen"),
    [([4, 4, 3], 2), ([4, 4, 1, 0], 1), ([4, 3, 1, *[0] * 40], 1), ([0, 0], 1)],
)
def test_the_latest_slot_is_not_nearly_empty(counts, chosen):
    codes = np.where(np.arange(4)[:, None] < counts, -1, -2)
    classes = xr.DataArray(codes, {"time": range(len(counts))}, ("location", "time"))
    assert latest_slot(classes.chunk(location=2))["time"] == chosen


def test_plot_map_gives_each_class_its_own_colour():
    axes = Figure().add_subplot()
    result = smgrid.drought(product())
    smgrid.plot.map(result, "soil_moisture_drought_class", time="2019-12-30", ax=axes)
    cells = axes.collections[0]
    colours = cells.to_rgba(cells.get_array(), bytes=True)[0, :, :3]
    assert colours == pytest.approx(np.array([D4, NONE, NONE]), abs=1)
    assert len(axes.get_legend().texts) == 7
