import re
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import smgrid
from helpers import files_of
from smgrid import SmgridError
from smgrid.cli.app import app
from smgrid.writers.csv import write_csv


def run(*args):
    return CliRunner().invoke(app, ["validate", *map(str, args)], catch_exceptions=False).output


@pytest.fixture
def stores(simulated, tmp_path):
    """The arguments for a product and three stations with awkward names, one of them far away."""
    smgrid.write(simulated.isel(y=[0, 1], x=[0, 1]), tmp_path / "cube")
    product = smgrid.gapfill(smgrid.open_cube(tmp_path / "cube").load())
    smgrid.write(product, tmp_path / "pqf")
    values = product["soil_moisture"].transpose("y", "x", "time").values[[0, 1, 1], [0, 1, 1]]
    places = {
        "lat": [*product["lat"].values, 0.0],
        "lon": [*product["lon"].values, 0.0],
        "station": ["=1+1", "<script>", "@far,\r\naway"],
    }
    xr.Dataset(
        {"soil_moisture": (("location", "time"), values**1.1)},
        {"time": product["time"].values} | {k: ("location", v) for k, v in places.items()},
    ).to_netcdf(tmp_path / "stations.nc")
    return tmp_path / "pqf", "--stations", tmp_path / "stations.nc", "-o", tmp_path / "out"


def test_the_folder_holds_the_tables_and_the_whole_result(stores, tmp_path):
    text, out = run(*stores), tmp_path / "out"
    for line in ("2 of 3 scored", "1 left out: outside the product", "driving rain at 2"):
        assert line in text
    product, stations, cube = (
        smgrid.open_cube(tmp_path / n) for n in ("pqf", "stations.nc", "cube")
    )
    expected = smgrid.validate(product, stations, cube=cube)
    xr.testing.assert_identical(xr.load_dataset(out / "validation.nc"), expected)
    scores = pd.read_csv(out / "scores.csv").query("subset == 'overall'")
    assert scores["station"].tolist() == ["'=1+1", "<script>"]
    np.testing.assert_allclose(scores["rmse"], expected["rmse"].sel(subset="overall")[0])
    assert pd.read_csv(out / "summary.csv")["rmse"][0] == pytest.approx(scores["rmse"].median())
    assert pd.read_csv(out / "left_out.csv")["station"].tolist() == ["'@far,\r\naway"]

    before = files_of(out)
    with pytest.raises(SmgridError, match=r"exists.* Use overwrite=True"):
        run(*stores)
    with pytest.raises(SmgridError, match="too few pairs"):
        run(*stores, "--overwrite", "--option", "min_pairs=9999")
    assert files_of(out) == before


def test_a_cube_that_changed_or_went_is_not_used(stores, simulated, tmp_path):
    other = simulated.isel(y=[0, 1], x=[0, 1]).roll(time=1)
    smgrid.write(other, tmp_path / "cube", overwrite=True)
    text = run(*stores)
    assert re.search("Warning: .*retrievals differ", text)
    assert "no rain data" in text
    shutil.rmtree(tmp_path / "cube")
    text = run(*stores, "--overwrite")
    assert re.search("Warning: .*--cube", text)
    assert "no rain data" in text


def test_a_product_of_a_table_finds_the_table_and_accepts_it_as_its_cube(simulated, tmp_path):
    site = simulated.isel(y=0, x=0).to_dataframe()
    table, probe = tmp_path / "site.csv", tmp_path / "probe.csv"
    site[["lat", "lon", "precipitation"]].assign(probe_a=site.soil_moisture).to_csv(table)
    site[["lat", "lon"]].assign(soil_moisture=site.truth).to_csv(probe)
    cube = smgrid.open_cube(table, variable={"soil_moisture": "probe_a"})
    smgrid.write(smgrid.gapfill(cube), tmp_path / "t.zarr")
    line = (tmp_path / "t.zarr", "--stations", probe, "-o", tmp_path / "out", "--overwrite")
    found = run(*line)
    assert "driving rain at 1" in found
    assert "Warning" not in found
    assert run(*line, "--cube", table.rename(tmp_path / "moved.csv")) == found


def test_csv_keeps_numbers_and_disarms_text(tmp_path):
    frame = pd.DataFrame({"=a": [-1.5, 2], "b": ["-2+3", " =x"]}, pd.Index(["+p", "q"], name="i"))
    write_csv(frame, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "i,'=a,b\n'+p,-1.5,'-2+3\nq,2.0,' =x\n"
    with pytest.raises(SmgridError, match="Cannot write"):
        write_csv(frame, tmp_path / "t.csv" / "u.csv")
    assert [path.name for path in tmp_path.iterdir()] == ["t.csv"]
