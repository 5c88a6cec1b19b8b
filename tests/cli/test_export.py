import re
import socket
import warnings

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from compliance_checker.suite import CheckSuite
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import smgrid
from helpers import files_of, flagged, series_cube
from smgrid import SmgridError
from smgrid.cli.app import app
from smgrid.methods.gapfill.gapfill import METHODS
from smgrid.writers import selection

# compliance-checker 6.1 lacks a comma in its table of grid mappings, so it asks every file in
# this projection for an attribute named after each letter of longitude_of_central_meridian.
CHECKER_BUG = r"[a-z_] is a required attribute for grid mapping lambert_cylindrical_equal_area"
DAY = ("--start", "2020-06-01", "--end", "2020-06-01")


def export(store, output, *args):
    line = ["export", str(store), "-o", str(output), *map(str, args)]
    result = CliRunner().invoke(app, line, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.fixture
def complaints(monkeypatch):
    """A function that gives the CF 1.8 suite's messages on a file, of every priority."""
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("used the network"))

    def check(path):
        with warnings.catch_warnings(action="ignore"):
            suite = CheckSuite()
            suite.load_all_available_checkers()
            with suite.load_dataset(str(path)) as file:
                results, crashes = suite.run_all(file, ["cf:1.8"])["cf:1.8"]
        assert results
        assert not crashes
        messages = [m for r in results if r.value[0] < r.value[1] for m in r.msgs or [r.name]]
        return [message for message in messages if not re.fullmatch(CHECKER_BUG, message)]

    return check


@pytest.fixture(scope="module")
def stores(simulated, tmp_path_factory):
    folder, cube = tmp_path_factory.mktemp("stores"), simulated.compute()
    smgrid.write(cube, folder / "cube.zarr")
    smgrid.write(smgrid.gapfill(cube), folder / "pqf.zarr")
    return folder


@pytest.fixture(scope="module")
def sites(simulated):
    cells = {"y": xr.Variable("location", [0, 2, 5]), "x": xr.Variable("location", [1, 9, 4])}
    points = simulated.isel(cells).drop_vars(["y", "x", "crs"]).compute()
    for array in points.values():
        del array.attrs["grid_mapping"]
    return points.assign_coords(location=np.array(["Zürich, east", "=1+1", "007"], object))


def assert_same_values(actual, expected):
    assert set(actual.data_vars) == set(expected.data_vars)
    for name in (*expected.data_vars, "time", "lat", "lon"):
        np.testing.assert_array_equal(actual[name].transpose(*expected[name].dims), expected[name])


def assert_placed(path, expected, band=1):
    """Each of GDAL's cells has the centre and the value that the cube gives that place."""
    lon, lat = (a.values.ravel() for a in xr.broadcast(expected, expected.lon, expected.lat)[1:])
    with rasterio.open(path) as image:
        assert image.read(band).size == expected.size
        if image.crs.is_geographic:  # GDAL may move longitudes past 180 by a whole turn
            lon = image.bounds.left + (lon - image.bounds.left) % 360
        crs = pyproj.CRS.from_wkt(image.crs.to_wkt())
        to_image = pyproj.Transformer.from_crs(4326, crs, always_xy=True)
        x, y = np.array(to_image.transform(lon.tolist(), lat.tolist()))
        west, dx, _, north, _, dy = image.transform.to_gdal()
        cols, rows = (x - west) / dx, (y - north) / dy
        np.testing.assert_allclose([cols % 1, rows % 1], 0.5, atol=1e-3)
        assert min(cols.min(), rows.min()) > 0
        found = image.read(band)[rows.astype(int), cols.astype(int)]
        np.testing.assert_array_equal(found, expected.values.ravel())
        return image.transform


@pytest.mark.parametrize("method", [None, *METHODS])
@pytest.mark.parametrize("layout", ["grid", "points"])
def test_netcdf_is_cf_and_opens_again(simulated, sites, tmp_path, complaints, layout, method):
    cube = sites if layout == "points" else simulated.isel(y=[0, 1], x=[0, 1]).compute()
    original = smgrid.gapfill(cube, method) if method else cube
    smgrid.write(original, tmp_path / "in.zarr")
    export(tmp_path / "in.zarr", tmp_path / "out.nc")
    assert complaints(tmp_path / "out.nc") == []
    again = smgrid.open_cube(tmp_path / "out.nc")
    assert_same_values(again, original)
    if layout == "grid":
        assert again["crs"].longitude_of_central_meridian == 0
    else:
        assert again["location_name"].values.tolist() == ["Zürich, east", "=1+1", "007"]
    if method:
        np.testing.assert_array_equal(
            flagged(again, "filled").sum(), flagged(original, "filled").sum()
        )


def test_the_checker_can_fail(stores, tmp_path, complaints):
    smgrid.open_cube(stores / "pqf.zarr").to_netcdf(tmp_path / "plain.nc")
    assert any("uint8" in message for message in complaints(tmp_path / "plain.nc"))


def test_real_points_are_cf(data, tmp_path, complaints):
    smgrid.ingest(data / "hawaii" / "ismn-silver-sword.zip", tmp_path / "ismn", start="2018")
    for number, store in enumerate([tmp_path / "ismn", data / "conus" / "smap_nldas.nc"]):
        export(store, tmp_path / f"{number}.nc")
        assert complaints(tmp_path / f"{number}.nc") == []
        assert_same_values(smgrid.open_cube(tmp_path / f"{number}.nc"), smgrid.open_cube(store))


def test_real_iowa_cells_lie_where_nsidc_defines_them(data, tmp_path, complaints):
    cube = smgrid.ingest(data / "formats" / "smap-l3", tmp_path / "iowa", quality="all").load()
    slot = int(cube.soil_moisture.count(["y", "x"]).values.argmax())
    time = str(cube.time.values[slot])[:16]
    only = ("--variable", "soil_moisture", "--start", time, "--end", time)
    export(tmp_path / "iowa", tmp_path / "map.tif", *only)
    export(tmp_path / "iowa", tmp_path / "iowa.nc")
    assert complaints(tmp_path / "iowa.nc") == []
    definition = (data / "formats" / "ease2" / "EASE2_M09km.gpd").read_text()
    west, north, size = (
        float(re.search(rf"^{key}:\s+(\S+)", definition, re.M)[1])
        for key in ("Map Origin X", "Map Origin Y", "Grid Map Units per Cell")
    )
    netcdf = f"netcdf:{tmp_path / 'iowa.nc'}:soil_moisture"
    for path, band in ((tmp_path / "map.tif", 1), (netcdf, slot + 1)):
        placed = assert_placed(path, cube.soil_moisture.isel(time=slot), band)
        np.testing.assert_allclose([placed.a, -placed.e], size, atol=1e-6)
        corner = np.array([placed.c - west, north - placed.f]) / size
        np.testing.assert_allclose(corner, corner.round(), atol=1e-6)


@pytest.mark.parametrize(("rows", "cols"), [(3, 4), (1, 4), (3, 1), (1, 1)])
@pytest.mark.parametrize("grid", ["ease", "ease south-up", "degrees", "degrees to 360"])
def test_gdal_places_a_box_down_to_one_cell(simulated, tmp_path, complaints, grid, rows, cols):
    cube = simulated[["soil_moisture"]].isel(time=[0, 1])
    cube["soil_moisture"] = cube.soil_moisture.copy(data=np.arange(120).reshape(6, 10, 2) / 200)
    size = 9008.055210146
    if grid == "ease south-up":
        cube = cube.isel(y=slice(None, None, -1))
    elif grid.startswith("degrees"):
        size, west = 0.25, 260 if "360" in grid else -100
        coords = {"lat": 40 + size * np.arange(6), "lon": west + size * np.arange(10)}
        values = ("lat", "lon", "time"), cube.soil_moisture.values
        cube = xr.Dataset({"soil_moisture": values}, coords | {"time": cube.time.values})
    row, col = cube.soil_moisture.dims[:2]
    cube.transpose(col, "time", row).to_netcdf(tmp_path / "in.nc")
    part = cube.soil_moisture.isel({row: slice(1, 1 + rows), col: slice(2, 2 + cols), "time": 1})
    edges = (
        part.lon.min() - 0.01,
        part.lat.min() - 0.01,
        part.lon.max() + 0.01,
        part.lat.max() + 0.01,
    )
    box = ",".join(str((float(edge) + 180) % 360 - 180) for edge in edges)
    export(tmp_path / "in.nc", tmp_path / "box.nc", "--bbox", box)
    export(tmp_path / "in.nc", tmp_path / "maps", "--bbox", box, "--format", "geotiff")
    export(tmp_path / "box.nc", tmp_path / "again", "--format", "geotiff")
    maps = [(max((tmp_path / folder).iterdir()), 1) for folder in ("maps", "again")]
    for path, band in (*maps, (f"netcdf:{tmp_path / 'box.nc'}:soil_moisture", 2)):
        placed = assert_placed(path, part, band)
        np.testing.assert_allclose([placed.a, abs(placed.e)], size)
    if rows == cols:
        assert complaints(tmp_path / "box.nc") == []


def test_ease_cells_are_known_by_their_latitudes_and_longitudes(simulated, tmp_path):
    day = simulated.precipitation.isel(time=[0]).compute()
    values = day.transpose("y", "x", "time").copy(data=np.arange(60.0).reshape(6, 10, 1))
    coords = {"lat": day.lat.values, "lon": day.lon.values, "time": day.time.values}
    xr.Dataset({"rain": (tuple(coords), values.data)}, coords).to_netcdf(tmp_path / "in.nc")
    export(tmp_path / "in.nc", tmp_path / "a.tif")
    export(tmp_path / "in.nc", tmp_path / "a.nc")
    for path in (tmp_path / "a.tif", f"netcdf:{tmp_path / 'a.nc'}:rain"):
        assert_placed(path, values.isel(time=0))


def test_geotiffs_are_cloud_optimised_maps_of_every_variable(stores, tmp_path, monkeypatch):
    monkeypatch.setattr(selection, "_SLAB_BYTES", 100)
    export(stores / "pqf.zarr", tmp_path, "--format", "geotiff", *DAY)
    product = smgrid.open_cube(stores / "pqf.zarr").sel(time="2020-06-01").load()
    expected = {f"{name}.tif": a for name, a in product.items() if "time" not in a.dims}
    for name in ("soil_moisture", "flag", "loss"):
        for slot, hour in enumerate(("00", "12")):
            expected[f"{name}_20200601T{hour}00Z.tif"] = product[name].isel(time=slot)
    assert {path.name for path in tmp_path.iterdir()} == set(expected)
    for name, values in expected.items():
        assert_placed(tmp_path / name, values)
    with rasterio.open(tmp_path / "soil_moisture_20200601T1200Z.tif") as image:
        assert image.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert (image.crs.to_epsg(), image.units) == (6933, ("m3 m-3",))
        assert image.tags()["time"] == "2020-06-01T12:00:00Z"
        assert np.isnan(image.nodata)


@pytest.mark.parametrize("places", [(), ("--pixel", "{lat},{lon}")])
def test_daily_files_join_to_the_whole(stores, tmp_path, complaints, places):
    product = smgrid.open_cube(stores / "pqf.zarr")
    args = [arg.format(lat=product.lat.values[1], lon=product.lon.values[2]) for arg in places]
    args += ["--start", "2020-06-01T12:00", "--end", "2020-06-03"]
    export(stores / "pqf.zarr", tmp_path / "days", "--format", "daily", *args)
    paths = sorted((tmp_path / "days").iterdir())
    assert [path.name for path in paths] == [f"pqf_2020060{day}.nc" for day in (1, 2, 3)]
    assert complaints(paths[0]) == []
    days = [xr.load_dataset(path, decode_timedelta=False) for path in paths]
    joined = xr.concat(days, "time", data_vars="minimal", coords="minimal", compat="equals")
    expected = product.sel(time=slice("2020-06-01T12", "2020-06-03"))
    if places:
        joined, expected = joined.isel(location=0), expected.isel(y=1, x=2)
    assert_same_values(joined, expected)


@given(st.tuples(*[st.integers(1, 7)] * 3), st.integers(1, 4), st.integers(1, 400))
def test_maps_read_each_block_once(tmp_path_factory, shape, side, slab):
    values, reads = np.arange(np.prod(shape), dtype="f4").reshape(shape), []

    def counted(block):
        reads.append(block.size)
        return block

    lazy = xr.Variable(("y", "x", "time"), values).chunk({"y": side, "x": side})
    lazy.data = lazy.data.map_blocks(counted, meta=values[:0, :0, :0])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(selection, "_SLAB_BYTES", slab)
        maps = list(selection.by_time("v", lazy, tmp_path_factory.getbasetemp()))
    np.testing.assert_array_equal(np.stack(maps, -1), values)
    assert sum(reads) == values.size


def test_a_loss_curve_has_a_band_for_each_knot(simulated, tmp_path):
    product = smgrid.gapfill(simulated.isel(y=[0, 1], x=[0, 1]).compute(), "plo")
    smgrid.write(product, tmp_path / "plo")
    export(tmp_path / "plo", tmp_path / "a.tif", "--variable", "loss_curve")
    curves = product.loss_curve.transpose(..., "y", "x")
    assert curves.notnull().any()
    with rasterio.open(tmp_path / "a.tif") as image:
        np.testing.assert_array_equal(image.read(), curves)


def test_csv_of_places_in_a_grid(stores, tmp_path):
    product = smgrid.open_cube(stores / "pqf.zarr").load()
    cells = [product.isel(y=4, x=7), product.isel(y=0, x=1)]
    places = [f"--pixel={cell.lat.item() + 0.03},{cell.lon.item() - 0.04}" for cell in cells]
    export(stores / "pqf.zarr", tmp_path / "a.csv", *places, "--variable", "soil_moisture,flag,p1")
    table = pd.read_csv(tmp_path / "a.csv")
    assert list(table) == ["location", "lat", "lon", "time", "soil_moisture", "flag", "p1"]
    for cell, (_, rows) in zip(cells, table.groupby("location"), strict=True):
        assert set(zip(rows.lat, rows.lon, strict=True)) == {(cell.lat.item(), cell.lon.item())}
        np.testing.assert_array_equal(pd.to_datetime(rows.time).dt.tz_convert(None), cell.time)
        np.testing.assert_array_equal(rows.soil_moisture.astype("f4"), cell.soil_moisture)
        np.testing.assert_array_equal(rows.p1.astype("f4"), cell.p1)
        for word in ("observed", "filled", "dry_down"):
            np.testing.assert_array_equal(
                rows.flag.fillna("").str.contains(word), flagged(cell, word)
            )


def test_csv_by_hand(tmp_path, monkeypatch):
    monkeypatch.setattr("smgrid.writers.csv._ROWS_AT_ONCE", 2)
    cube = series_cube([[0.25, np.nan], [0.1, 0.3], [0.5, 0.5]], rain=[0, 1.5])
    places = {"station": ["=1+1", "Å, b", "far"], "lat": [1.0, 2, 50], "lon": [-3.0, 4, 50]}
    cube.assign_coords({k: ("location", v) for k, v in places.items()}).to_netcdf(tmp_path / "a.nc")
    export(tmp_path / "a.nc", tmp_path / "a.csv", "--bbox", "-10,0,10,10")
    assert (tmp_path / "a.csv").read_text("utf-8").splitlines() == [
        "station,lat,lon,time,soil_moisture,precipitation",
        "'=1+1,1.0,-3.0,2020-01-01T00:00:00Z,0.25,0.0",
        "'=1+1,1.0,-3.0,2020-01-01T12:00:00Z,,1.5",
        '"Å, b",2.0,4.0,2020-01-01T00:00:00Z,0.1,0.0',
        '"Å, b",2.0,4.0,2020-01-01T12:00:00Z,0.3,1.5',
    ]
    with pytest.raises(SmgridError, match="needs a grid"):
        export(tmp_path / "a.nc", tmp_path / "maps", "--format", "geotiff")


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


@pytest.mark.parametrize("name", ["a.nc", "a.csv"])
def test_a_failure_leaves_the_earlier_file(sites, tmp_path, name):
    smgrid.write(sites, tmp_path / "in.zarr")
    export(tmp_path / "in.zarr", tmp_path / "out" / name)
    before = files_of(tmp_path / "out")
    (tmp_path / "in.zarr" / "soil_moisture" / "c" / "0" / "0").write_bytes(b"spoilt")
    with pytest.raises(SmgridError, match="damaged"):
        export(tmp_path / "in.zarr", tmp_path / "out" / name, "--overwrite")
    assert files_of(tmp_path / "out") == before
