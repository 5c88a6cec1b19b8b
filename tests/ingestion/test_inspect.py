import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import smgrid
from smgrid.cli.app import app


@pytest.fixture
def probe(tmp_path):
    times = pd.date_range("2020-06-01", periods=10, freq="30min").delete([4, 5])
    table = {"time": times, "lat": 41.5, "lon": -93.5, "VWC (%)": [20] * 7 + [np.nan]}
    pd.DataFrame(table | {"rain (in)": 0.1}).to_csv(path := tmp_path / "probe.csv", index=False)
    return path


def test_a_table(probe):
    soil, rain = smgrid.inspect(probe, units={"time": "UTC-6"}).itertuples()
    assert (soil.variable, soil.units, rain.units) == ("soil_moisture", "m3 m-3", "mm")
    assert "VWC (%)" in soil.read_from
    assert "UTC-06" in soil.zone
    assert (soil.start, soil.interval) == (pd.Timestamp("2020-06-01 06:00"), pd.Timedelta("30min"))
    assert (soil.south, soil.west, soil.locations) == (41.5, -93.5, 1)
    assert [soil.missing, rain.missing, rain.mean] == pytest.approx([0.3, 0.2, 2.54])


def test_a_file_in_doubt_stops_no_other_and_nothing_is_written(probe, tmp_path):
    (bad := tmp_path / "bad.csv").write_text("time,sm\n2020-01-01,0.2\nsoon,0.3\n")
    before = set(tmp_path.rglob("*"))
    done = CliRunner().invoke(app, ["inspect", str(bad), str(tmp_path / "absent.nc"), str(probe)])
    assert done.exit_code == 1
    for text in ("Problem", "soon", "no such file", "41.50°N, 93.50°W", "30 min", "30% missing"):
        assert text in done.stdout
    assert set(tmp_path.rglob("*")) == before


def test_granules_and_stations(data):
    granules, ismn = data / "formats" / "smap-l3", data / "ismn-conus" / "stations.zip"
    smap, *stations = smgrid.inspect([granules, ismn]).itertuples()
    assert (smap.file, smap.locations) == (f"{granules} (16 files)", 43 * 86)
    assert (smap.start.month, smap.start.day, smap.end.day) == (7, 11, 26)
    assert 0.15 < smap.mean < 0.25
    assert (stations[0].product, stations[0].interval) == ("ISMN", pd.Timedelta("1h"))
