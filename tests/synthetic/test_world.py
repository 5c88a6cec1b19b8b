import numpy as np

import smgrid
from helpers import NINE, seconds
from smgrid.synthetic.granules import simulated_cube
from smgrid.synthetic.world import World, overpass_times

IOWA = NINE.window(range(247, 290), range(889, 975))


def test_the_orbit_repeats_in_eight_days_and_revisits_as_smap_does():
    midnights = seconds("2020-07-11") + 86400 * np.arange(16)
    times = np.array([overpass_times(IOWA, day, "AM") - day for day in midnights])
    np.testing.assert_allclose(times[:8], times[8:], atol=1e-3)
    assert 0.4 < np.isfinite(times).mean() < 0.6  # the real Iowa mornings: 0.51
    assert 11.5 < np.nanmin(times) / 3600 < np.nanmax(times) / 3600 < 13.5


def test_winter_has_fewer_retrievals_and_all_have_noise(simulated):
    seen = simulated.soil_moisture.notnull().groupby("time.month").mean(...)
    assert seen.sel(month=1) < 0.5 * seen.sel(month=6)
    assert 0.008 < (simulated.soil_moisture - simulated.truth).std() < 0.03


def test_granules_ingest_to_the_world_that_made_them(granules, tmp_path):
    folder, box = granules
    cube = smgrid.ingest(folder, tmp_path / "cube", bbox=box, end="2020-06-15").load()
    world = World(NINE.window(range(272, 276), range(900, 904)))
    direct = simulated_cube(world, "2020-05-01", 100).sel(time=slice(None, "2020-06-15"))
    cube = cube.sel(time=direct.time)
    np.testing.assert_array_equal(cube.soil_moisture, direct.soil_moisture)
    assert direct.precipitation.max() > 5
    np.testing.assert_allclose(cube.precipitation, direct.precipitation, rtol=0.03, atol=0.15)
