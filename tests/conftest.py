import os
from pathlib import Path

import pytest
from hypothesis import settings

import smgrid

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of real samples, which are not part of the repository."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("SMGRID_TEST_DATA", default))
    if not folder.is_dir():
        reason = f"no real data at {folder}; set SMGRID_TEST_DATA"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return folder


@pytest.fixture(scope="session")
def conus(data):
    """206 real SMAP pixels with NLDAS-2 rain, in memory."""
    return smgrid.open_cube(data / "conus" / "smap_nldas.nc").load()


@pytest.fixture(scope="session")
def simulated():
    """Six by ten simulated pixels for 200 days, from winter to summer."""
    from helpers import NINE
    from smgrid.synthetic.granules import simulated_cube
    from smgrid.synthetic.world import World

    return simulated_cube(World(NINE.window(range(270, 276), range(900, 910))), "2020-01-15", 200)


@pytest.fixture(scope="session")
def granules(tmp_path_factory):
    """A hundred days of simulated granules for four by four pixels, and their box."""
    from helpers import NINE
    from smgrid.synthetic.granules import write_granules
    from smgrid.synthetic.world import World

    folder, grid = (
        tmp_path_factory.mktemp("granules"),
        NINE.window(range(272, 276), range(900, 904)),
    )
    write_granules(World(grid), folder, "2020-05-01", 100)
    return folder, ",".join(map(str, grid.box))


@pytest.fixture
def client():
    """A scheduler and two workers in this process, which start at once."""
    from distributed import Client

    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=2, threads_per_worker=1, **local) as running:
        yield running
