import json
import shutil

import pandas as pd
import pytest

import smgrid
from grid_files import example_inputs
from helpers import command
from nasa import serving
from smgrid.grids.box import parse_box
from smgrid.grids.grid import EASE, cells_in
from smgrid.synthetic.fine import simulated_pair
from smgrid.synthetic.granules import simulated_cube, write_granules
from smgrid.synthetic.stations import write_stations
from smgrid.synthetic.world import World

AMES = "-93.9,41.8,-93.4,42.2"
PERIOD = ("2020-05-01", 120)
BASIN = [[-93.9, 41.8], [-93.4, 41.9], [-93.6, 42.2], [-93.9, 41.8]]


@pytest.fixture(autouse=True)
def nasa():
    """Every example meets the stand-in, and so none can reach NASA."""
    with serving() as running:
        yield running


@pytest.fixture(scope="session")
def example_files(tmp_path_factory):
    """Small simulated files under the names that the examples use."""
    folder, grid = tmp_path_factory.mktemp("examples"), cells_in(EASE["9km"], parse_box(AMES))
    write_granules(world := World(grid), folder / "granules", PERIOD[0], 3)
    write_stations(world, folder / "stations.zip", *PERIOD, count=4)
    smgrid.write(simulated_cube(world, *PERIOD).drop_vars("truth"), folder / "cube.zarr")
    season = smgrid.open_cube(folder / "cube.zarr")[["soil_moisture"]].compute()
    years = pd.date_range("2016-01-01", "2020-12-31")  # the same season, over and over
    record = season.isel(time=[day % season.sizes["time"] for day in range(years.size)])
    smgrid.write(record.assign_coords(time=years), folder / "record.zarr")
    for name, cube in zip(("coarse", "fine"), simulated_pair(grid, PERIOD[0], 16), strict=True):
        smgrid.write(cube, folder / f"{name}.zarr")
    for line in (
        "gapfill cube.zarr -o product.zarr",
        "validate product.zarr --stations stations.zip -o validation",
        "export cube.zarr -o my_site.csv --pixel 42.03,-93.62",
    ):
        assert command(*line.split(), cwd=folder).returncode == 0
    site = pd.read_csv(folder / "my_site.csv")
    for name, variable in (("probe", "soil_moisture"), ("weather", "precipitation")):
        site[["time", "lat", "lon", variable]].to_csv(folder / f"{name}.csv", index=False)
    example_inputs(folder)
    (folder / "basin.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [BASIN]}))
    (folder / "sites.csv").write_text("site,lat,lon\nAmes,42.03,-93.62\nBoone,42.06,-93.88\n")
    (folder / "cluster.toml").write_text('kind = "local"\nsize = 1\n')
    return folder


@pytest.fixture
def workspace(example_files, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(example_files, tmp_path / "work"))
