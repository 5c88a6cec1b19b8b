import pandas as pd
import pytest
from typer.testing import CliRunner

import smgrid
from helpers import files_of
from smgrid import SmgridError
from smgrid.cli.app import app

DAY = ("--start", "2020-06-01", "--end", "2020-06-01")


def export(store, output, *args):
    line = ["export", str(store), "-o", str(output), *map(str, args)]
    result = CliRunner().invoke(app, line, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.fixture(scope="module")
def stores(simulated, tmp_path_factory):
    smgrid.write(simulated, (folder := tmp_path_factory.mktemp("stores")) / "cube.zarr")
    return folder


def test_the_summary_tells_what_was_written(stores, simulated, tmp_path):
    places = [f"--pixel={simulated.lat.values[i]},{simulated.lon.values[i]}" for i in (4, 1)]
    names = ("--variable", "soil_moisture,porosity")
    text = export(stores / "cube.zarr", tmp_path / "a.csv", *places, *names, *DAY)
    table = pd.read_csv(tmp_path / "a.csv")
    assert table.lat.tolist() == pytest.approx(simulated.lat.values[[4, 4, 1, 1]])
    assert f"2, at {table.lat[0]:.2f}°N, {-table.lon[0]:.2f}°W; {table.lat[2]:.2f}°N" in text
    assert "2, from 2020-06-01 00:00 to 2020-06-01 12:00 UTC" in text
    assert "soil_moisture, porosity" in text
    smgrid.write(simulated[["porosity"]], tmp_path / "map.zarr")
    text = export(tmp_path / "map.zarr", tmp_path / "map.tif")
    assert "6 x 10, EASE-Grid 2.0 9 km" in text
    assert "Slots" not in text


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ("a.nc --bbox 0,0,10,10", "nothing in the box 0,0,10,10: it covers -9"),
        ("a.nc --start 2031", "no time slot from 2031: it runs from 2020-01-15"),
        ("a.nc --start 2020-03 --end 2020-02", "is after the end"),
        ("a.nc --variable rain", "no variable 'rain'; choose from .*precipitation"),
        ("a.csv --pixel 0,0", "no pixel at"),
        ("a.csv --pixel -96,41", "takes LAT,LON"),
        ("a.csv --pixel 41,-96 --bbox conus", "not both"),
        ("a.tif", "can hold one map"),
        ("a", "gives no format"),
        ("a --format grib", "no format 'grib'"),
        ("a.nc --format daily", "Name a folder"),
    ],
)
def test_mistakes_are_named_and_write_nothing(stores, tmp_path, args, message):
    name, *options = args.split()
    with pytest.raises(SmgridError, match=message):
        export(stores / "cube.zarr", tmp_path / name, *options)
    assert not list(tmp_path.iterdir())


def test_nothing_is_replaced_unasked_and_never_the_input(stores, tmp_path):
    store = stores / "cube.zarr"
    outputs = [("a.nc",), ("a.csv",), ("d", "--format", "daily"), ("g", "--format", "geotiff")]
    for name, *options in outputs:
        export(store, tmp_path / name, *options, *DAY)
        before = files_of(tmp_path)
        with pytest.raises(SmgridError, match="overwrite"):
            export(store, tmp_path / name, *options)
        assert files_of(tmp_path) == before
        export(store, tmp_path / name, *options, *DAY, "--overwrite")
    (tmp_path / "link.nc").symlink_to(tmp_path / "a.nc")
    for source, target, form in (
        (tmp_path / "a.nc", tmp_path / "a.nc", "netcdf"),
        (tmp_path / "link.nc", tmp_path / "a.nc", "netcdf"),
        (store, store, "geotiff"),
        (store, store / "time" / "a.nc", "netcdf"),
    ):
        with pytest.raises(SmgridError, match="the input"):
            export(source, target, "--format", form, "--overwrite")
