import sys

import numpy as np
import pytest
import xarray as xr

import do_2024
import smgrid
from helpers import NINE, series_cube
from smgrid.synthetic.granules import simulated_cube
from smgrid.synthetic.stations import write_stations
from smgrid.synthetic.world import World


def test_rain_given_moisture_by_hand():
    moisture = np.linspace(0.1, 0.4, 40)
    rain = np.array([[1.0], [5.0]]) * (moisture > 0.25)  # twice its mean, on the wetter half
    mean, error = do_2024.rain_given_moisture(series_cube([moisture, moisture], rain))
    np.testing.assert_allclose(mean, [0] * 10 + [2] * 10)
    np.testing.assert_allclose(error, 0, atol=1e-7)


@pytest.mark.parametrize("lon", [-95, 265])
def test_rain_comes_from_the_nearest_cell_within_reach(lon):
    weather = series_cube(np.zeros((2, 6)), [np.arange(6), np.full(6, 9)])
    weather = weather.assign_coords(lat=("location", [40, 41]), lon=("location", [lon, lon]))
    stations = series_cube(np.zeros((2, 3)), step="1D")
    stations = stations.assign_coords(lat=("location", [40.1, 45]), lon=("location", [-95, -95]))
    rain = do_2024.with_weather(stations, weather).precipitation
    np.testing.assert_array_equal(rain, [[np.nan, 1 + 2, 3 + 4], [np.nan] * 3])


def test_the_whole_paper_in_a_simulated_world(tmp_path, monkeypatch, anywhere):
    world = World(NINE.window(range(270, 272), range(860, 940)))
    smgrid.write(simulated_cube(world, "2019-01-01", 731).drop_vars("truth"), tmp_path / "cube")
    write_stations(world, tmp_path / "ismn.zip", "2019-01-01", 731, count=30)
    line = [tmp_path / name for name in ("cube", "ismn.zip", "out")]
    line += ["--until", "2019-12-31", "--min-days", 200, "--fill", "linear"]
    monkeypatch.setattr(sys, "argv", ["recipe", *map(str, line)])
    do_2024.main()

    result = xr.load_dataset(tmp_path / "out" / "proxy.nc")
    assert result.stations.sel(group="all") >= 10
    assert result.proxy_pearson.median() > 0.5
    assert result.class_places.sum() <= (result.own_pearson.count() + 6) // 2
    page = (tmp_path / "out" / "report.html").read_text()
    for words in ("simulated", "The proxy is weak", "Table 3", "E[P | SM]", "Pooled parameters"):
        assert words in page
    with pytest.raises(SystemExit, match="not empty"):
        do_2024.main()
