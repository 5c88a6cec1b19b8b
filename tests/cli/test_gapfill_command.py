import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import smgrid
from helpers import files_of, flagged, series_cube
from smgrid.cli.app import app
from smgrid.core.errors import spelled


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("smgrid.cluster.connect", lambda *_: pytest.fail("a cluster was started"))
    return lambda line: CliRunner().invoke(app, line.split(), catch_exceptions=False).output


def points(simulated):
    cube = series_cube(*(simulated[n].values[0, :3] for n in ("soil_moisture", "precipitation")))
    return cube.assign_coords(lat=("location", [40.0, 41, 42]), lon=("location", [-95.0] * 3))


def test_a_table_is_filled_in_one_step_and_each_site_keeps_its_period(run, tmp_path):
    (tmp_path / "in.csv").write_text(
        "Site,Date,VWC (%)\n007,2024-01-01,10\n007,2024-01-03,30\n007,2024-01-04,\n"
        "=b,2024-01-02,20\n=b,2024-01-03,40\n"
    )
    shown = run("gapfill in.csv -o out.csv --method linear")
    for text in ("soil_moisture from VWC (%) (vol%)", "time from Date", "site from Site"):
        assert text in shown
    table = pd.read_csv("out.csv", dtype={"station": str})
    assert list(table.station) == ["007"] * 4 + ["'=b"] * 2
    assert list(pd.to_datetime(table.time).dt.day) == [1, 2, 3, 4, 2, 3]
    np.testing.assert_allclose(table.soil_moisture, [0.1, 0.2, 0.3, np.nan, 0.2, 0.4])
    assert list(table.flag[:3]) == ["observed", "filled", "observed"]
    for line, message in {
        "-o out.csv": "exists",
        "-o in.csv --overwrite": "the input in.csv",
        "-o out.xlsx": ".csv",
        "-o out.csv --append": "Zarr",
        "-o new.csv": "--variable precipitation=NAME",
    }.items():
        with pytest.raises(smgrid.SmgridError) as refusal:
            run(f"gapfill in.csv {line}")
        assert message in spelled(refusal.value.text, for_shell=True)


def test_a_table_gives_the_numbers_of_its_cube_and_serves_every_command(run, simulated):
    cube = points(simulated)
    cube.to_dataframe().rename(columns={"soil_moisture": "probe"}).to_csv("in.csv")
    named = "--variable soil_moisture=probe"
    run(f"gapfill in.csv -o out.csv --method smoother {named}")
    table, expected = pd.read_csv("out.csv"), smgrid.gapfill(cube, "smoother")
    for name in ("soil_moisture", "soil_moisture_uncertainty"):
        assert table[name].notna().all()
        np.testing.assert_allclose(table[name], expected[name].values.ravel(), rtol=1e-5)
    assert "3 of 3 pixels" in run(f"crossval in.csv --method linear {named}")
    run(f"gapfill in.csv -o line.zarr --method linear {named}")
    shown = run(f"validate line.zarr --stations in.csv -o scores {named} --option min_pairs=20")
    assert "driving rain at 3 station(s)" in shown  # the product finds its table again


@pytest.mark.parametrize("method", ["pqf", "linear"])
def test_append_keeps_earlier_values_and_parameters(method, run, simulated):
    cube = points(simulated)
    cube.soil_moisture[:, 340] = 0.7  # above all that came before
    cube.precipitation[:, 250] = 300  # a storm whose end depends on phi
    cube.soil_moisture[:, 250:254] = cube.soil_moisture[:, 370:376] = np.nan
    for stop in (320, 360, 400):
        smgrid.write(cube.isel(time=slice(stop)), "cube", overwrite=True)
        if stop == 320:
            run(f"gapfill cube -o product --method {method} --option long_gap_days=1")
            first = smgrid.open_cube("product").load()
            assert (first.status == 0).all()
            continue
        old = smgrid.open_cube("product").load()
        assert "40 slot(s)" in run("gapfill cube -o product --append")
        new = smgrid.open_cube("product").load()
        known = old.soil_moisture.notnull()
        xr.testing.assert_equal(new.soil_moisture.where(known), old.soil_moisture)
    seen = cube.soil_moisture.notnull()
    xr.testing.assert_equal(new.soil_moisture.where(seen), cube.soil_moisture)
    assert flagged(new, "filled")[:, 360:].any()
    assert flagged(new, "long_gap")[:, 360:].any()
    record = json.loads(new.smgrid_gapfill)
    assert (record["method"], record["long_gap_days"]) == (method, 1)
    assert ("min_limbs" in record, "dct_tile" in record) == (method == "pqf", False)
    if method == "pqf":
        xr.testing.assert_equal(
            new[["delta_z", "alpha", "phi"]], first[["delta_z", "alpha", "phi"]]
        )


def test_a_refused_or_failed_append_leaves_the_product(run, simulated, tmp_path):
    cube = points(simulated)
    smgrid.write(smgrid.gapfill(cube.isel(time=slice(300)), "linear"), "product")
    before = files_of(tmp_path / "product")
    for grown, options, message in (
        (cube.isel(time=slice(1, None)), "", "lacks 1 of the times"),
        (cube.isel(location=[0, 1]), "", "other pixels"),
        (cube.isel(location=[1, 0, 2]), "", "other pixels"),
        (cube, "--method dct", "method linear, not dct"),
        (cube, "--option long_gap_days=2", "long_gap_days 7"),
        (cube.assign(soil_moisture=cube.soil_moisture + 1), "", "cannot be m3"),
    ):
        grown.to_netcdf("cube.nc")
        with pytest.raises(smgrid.SmgridError, match=message):
            run(f"gapfill cube.nc -o product --append {options}")
        (tmp_path / "cube.nc").unlink()
        assert files_of(tmp_path / "product") == before
