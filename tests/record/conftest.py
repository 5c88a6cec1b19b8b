import pytest

import smgrid
from nasa import AREAS, serving
from smgrid.earthdata import network

GREENWICH = (-0.3, 51.3, 0.3, 51.7)


@pytest.fixture(autouse=True)
def nasa(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(network, "PAUSES", (0, 0, 0, 0))
    with serving(areas=(*AREAS, GREENWICH)) as running:
        yield running


@pytest.fixture(scope="session")
def farm(tmp_path_factory):
    """The folder of a point's build that nothing disturbed. It is just long enough for a fit."""
    folder = tmp_path_factory.mktemp("farm")
    with serving():
        smgrid.build(folder, points=(42.03, -93.62), start="2020-06", end="2020-07-05")
    return folder
