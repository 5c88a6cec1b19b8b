import numpy as np

import smgrid
from helpers import NINE
from smgrid.synthetic.stations import write_stations
from smgrid.synthetic.world import World


def test_stations_follow_their_pixel_s_truth_but_not_exactly(simulated, tmp_path):
    world = World(NINE.window(range(270, 276), range(900, 910)))
    write_stations(world, tmp_path / "stations.zip", "2020-01-15", 200, count=6)
    truth = simulated.assign(soil_moisture=simulated.truth)
    result = smgrid.validate({"truth": truth}, smgrid.read(tmp_path / "stations.zip"))
    scores = result.sel(product="truth", subset="overall")
    assert scores.sizes["location"] == 6
    assert ((scores.pearson > 0.9) & (scores.ubrmse > 0.005)).all()
    assert (scores.n < 400).all()  # frozen ground is flagged
    assert np.std(scores.mbd.values) > 0.005
    assert set(result.rain_source.values) == {"station gauge"}
    assert len(set(result.left_out_reason.values)) == 4
