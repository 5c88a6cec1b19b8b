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

import smgrid
from helpers import files_of, flagged, series_cube
from smgrid import SmgridError, export
from smgrid.grids.grid import EASE, coordinates
from smgrid.methods.gapfill.gapfill import METHODS
from smgrid.writers import selection

# compliance-checker 6.1 lacks a comma in its table of grid mappings, so it asks every file in
# this projection for an attribute named after each letter of longitude_of_central_meridian.
CHECKER_BUG = r"[a-z_] is a required attribute for grid mapping lambert_cylindrical_equal_area"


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
    export(tmp_path / "iowa", tmp_path / "map.tif", variables="soil_moisture", start=time, end=time)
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
    export(tmp_path / "in.nc", tmp_path / "box.nc", bbox=box)
    export(tmp_path / "in.nc", tmp_path / "maps", bbox=box, format="geotiff")
    export(tmp_path / "box.nc", tmp_path / "again", format="geotiff")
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
    export(stores / "pqf.zarr", tmp_path, format="geotiff", start="2020-06-01", end="2020-06-01")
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


@pytest.mark.parametrize("places", [False, True])
def test_daily_files_join_to_the_whole(stores, tmp_path, complaints, places):
    product = smgrid.open_cube(stores / "pqf.zarr")
    points = [(product.lat.values[1], product.lon.values[2])] if places else None
    period = {"start": "2020-06-01T12:00", "end": "2020-06-03"}
    paths = export(stores / "pqf.zarr", tmp_path / "days", format="daily", points=points, **period)
    assert paths == sorted((tmp_path / "days").iterdir())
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
    export(tmp_path / "plo", tmp_path / "a.tif", variables="loss_curve")
    curves = product.loss_curve.transpose(..., "y", "x")
    assert curves.notnull().any()
    with rasterio.open(tmp_path / "a.tif") as image:
        np.testing.assert_array_equal(image.read(), curves)


def test_csv_of_places_in_a_grid(stores, tmp_path):
    product = smgrid.open_cube(stores / "pqf.zarr").load()
    cells = [product.isel(y=4, x=7), product.isel(y=0, x=1)]
    places = [(cell.lat.item() + 0.03, cell.lon.item() - 0.04) for cell in cells]
    export(
        stores / "pqf.zarr",
        tmp_path / "a.csv",
        points=places,
        variables=["soil_moisture", "flag", "p1"],
    )
    table = pd.read_csv(tmp_path / "a.csv", float_precision="round_trip")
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
    export(tmp_path / "a.nc", tmp_path / "a.csv", bbox=(-10, 0, 10, 10))
    assert (tmp_path / "a.csv").read_text("utf-8").splitlines() == [
        "station,lat,lon,time,soil_moisture,precipitation",
        "'=1+1,1.0,-3.0,2020-01-01T00:00:00Z,0.25,0.0",
        "'=1+1,1.0,-3.0,2020-01-01T12:00:00Z,,1.5",
        '"Å, b",2.0,4.0,2020-01-01T00:00:00Z,0.1,0.0',
        '"Å, b",2.0,4.0,2020-01-01T12:00:00Z,0.3,1.5',
    ]
    with pytest.raises(SmgridError, match="needs a grid"):
        export(tmp_path / "a.nc", tmp_path / "maps", format="geotiff")


@pytest.mark.parametrize("name", ["a.nc", "a.csv"])
def test_a_failure_leaves_the_earlier_file(sites, tmp_path, name):
    smgrid.write(sites, tmp_path / "in.zarr")
    export(tmp_path / "in.zarr", tmp_path / "out" / name)
    before = files_of(tmp_path / "out")
    (tmp_path / "in.zarr" / "soil_moisture" / "c" / "0" / "0").write_bytes(b"damaged")
    with pytest.raises(SmgridError, match="damaged"):
        export(tmp_path / "in.zarr", tmp_path / "out" / name, overwrite=True)
    assert files_of(tmp_path / "out") == before


def numbered(coords, dims):
    """Two slots of a grid, with a value of its own in each cell."""
    cube = xr.Dataset(coords=coords | {"time": pd.date_range("2020", periods=2)})
    shape = [cube.sizes[dim] for dim in (*dims, "time")]
    return cube.assign(v=((*dims, "time"), np.arange(np.prod(shape), dtype="f4").reshape(shape)))


@pytest.mark.parametrize(
    ("first", "bbox", "expected"),
    [
        (0, "-10,35,10,55", [-10, -5, 0, 5, 10]),
        (0, "170,35,-175,55", [170, 175, 180, 185]),
        (-180, "170,35,-175,55", [170, 175, 180, 185]),
    ],
)
def test_a_box_across_the_edge_of_a_grid_in_degrees(tmp_path, complaints, first, bbox, expected):
    axes = {"latitude": np.arange(60.0, 20, -10), "longitude": first + np.arange(0.0, 360, 5)}
    cube = numbered(axes, tuple(axes)).transpose("time", ...).chunk(longitude=20)
    part = cube.v.sel(latitude=[50, 40], longitude=(np.array(expected) - first) % 360 + first)
    part = part.rename(latitude="lat", longitude="lon").assign_coords(lon=expected).isel(time=1)
    for name, form in (("a.nc", None), ("a.csv", None), ("days", "daily"), ("maps", "geotiff")):
        export(cube, tmp_path / name, format=form, bbox=bbox)
    for path in (tmp_path / "a.nc", tmp_path / "days" / "smgrid_20200102.nc"):
        np.testing.assert_array_equal((again := smgrid.open_cube(path)).lon, expected)
        np.testing.assert_array_equal(again.v.isel(time=-1), part)
    rows = pd.read_csv(tmp_path / "a.csv")[1::2]
    assert (rows.lon.tolist(), rows.v.tolist()) == (expected * 2, part.values.ravel().tolist())
    placed = assert_placed(tmp_path / "maps" / "v_20200102T0000Z.tif", part)
    assert placed.to_gdal() == (expected[0] - 2.5, 5, 0, 55, 0, -10)
    assert_placed(f"netcdf:{tmp_path / 'a.nc'}:v", part, 2)
    assert complaints(tmp_path / "a.nc") == []


def test_ease_cells_across_the_date_line(tmp_path):
    size, lattice = 36032.220840584, EASE["36km"]
    cube = numbered(coordinates(lattice.window(range(300, 303), lattice.cols)), ("y", "x"))
    part = cube.v.isel(x=[961, 962, 963, 0, 1], time=0)  # from 179.07° E to 179.44° W
    export(cube, tmp_path / "a.nc", bbox=(179, -90, -179.3, 0))
    again = smgrid.open_cube(tmp_path / "a.nc")
    np.testing.assert_allclose(again.x, size * np.arange(479.5, 484))
    np.testing.assert_allclose(again.lon, 360 / 964 * np.arange(479.5, 484))
    export(cube, tmp_path / "a.tif", bbox=(179, -90, -179.3, 0), end="2020-01-01")
    export(again, tmp_path / "b.tif", end="2020-01-01")
    for path in (tmp_path / "a.tif", tmp_path / "b.tif", f"netcdf:{tmp_path / 'a.nc'}:v"):
        with rasterio.open(path) as image:
            np.testing.assert_array_equal(image.read(1), part)
            x, y = np.array([image.xy(1, col) for col in range(5)]).T
        lon, lat = pyproj.Transformer.from_crs(6933, 4326, always_xy=True).transform(x, y)
        np.testing.assert_allclose([lon, lat], [part.lon, [part.lat[1]] * 5], atol=1e-6)
    export(again, tmp_path / "a.csv", points=[(part.lat.values[1], -179.5)])
    assert pd.read_csv(tmp_path / "a.csv").v[0] == part[1, 4]


def test_a_stacked_dataset_whose_times_have_a_zone(tmp_path):
    cube = numbered({"lat": [1.0, 2], "lon": [5.0, 6]}, ("lat", "lon"))
    local = cube.indexes["time"].tz_localize("America/Chicago")
    cube = cube.assign_coords(time=local).stack(location=("lat", "lon"))
    export(cube.v, tmp_path / "a.csv", points=(2, 5))
    assert (tmp_path / "a.csv").read_text().splitlines() == [
        "location,lat,lon,time,v",
        "2,2.0,5.0,2020-01-01T06:00:00Z,4.0",
        "2,2.0,5.0,2020-01-02T06:00:00Z,5.0",
    ]
    again = smgrid.open_cube(*export(cube, tmp_path / "a.nc"))
    np.testing.assert_array_equal(again.v, cube.v.T)
    assert (again.time.dt.hour.values.tolist(), again.lon.values.tolist()) == ([6, 6], [5, 6, 5, 6])


@pytest.mark.parametrize("times", ["months", "uneven", "one", "none"])
def test_times_may_be_uneven_or_absent(stores, tmp_path, complaints, times):
    product = smgrid.open_cube(stores / "pqf.zarr")[["soil_moisture"]].load()
    made = {
        "months": lambda: product.resample(time="MS").mean(),
        "uneven": lambda: product.isel(time=[200, 201, 300]),
        "one": lambda: product.isel(time=200),
        "none": lambda: product.mean("time"),
    }[times]()
    last = made.soil_moisture.isel(time=-1, missing_dims="ignore")
    assert last.notnull().any()
    again = smgrid.open_cube(*export(made, tmp_path / "a.nc"))
    np.testing.assert_array_equal(again.soil_moisture.isel(time=-1, missing_dims="ignore"), last)
    assert complaints(tmp_path / "a.nc") == []
    maps = export(made, tmp_path / "maps", format="geotiff")
    assert_placed(maps[-1], last)
    table = pd.read_csv(*export(made, tmp_path / "a.csv"))
    expected = made.soil_moisture.transpose("y", "x", ...).values.ravel()
    np.testing.assert_array_equal(table.soil_moisture.astype("f4"), expected)
    if times == "none":
        assert (list(table), len(maps)) == (["location", "lat", "lon", "soil_moisture"], 1)
        for options in ({"format": "daily"}, {"format": "geotiff", "start": "2020"}):
            with pytest.raises(SmgridError, match="has no time"):
                export(made, tmp_path / "days", **options)
        return
    stamps = pd.DatetimeIndex(made.time.values.ravel())
    np.testing.assert_array_equal(again.time, stamps)
    assert [path.name for path in maps] == [f"soil_moisture_{t:%Y%m%dT%H%M}Z.tif" for t in stamps]
    assert table.time.unique().tolist() == [f"{t:%Y-%m-%dT%H:%M:%S}Z" for t in stamps]
    assert len(export(made, tmp_path / "days", format="daily")) == stamps.normalize().nunique()


def test_a_mean_of_flags_is_a_number(stores, tmp_path):
    product = smgrid.open_cube(stores / "pqf.zarr").isel(y=[0], x=[0]).load()
    months = product.resample(time="MS").mean(keep_attrs=True)
    table = pd.read_csv(*export(months, tmp_path / "a.csv"))
    np.testing.assert_allclose(table.flag, months.flag.values.ravel())
    assert "flag_masks" not in smgrid.open_cube(*export(months, tmp_path / "a.nc")).flag.attrs
    assert "flag_masks" in months.flag.attrs


def test_the_product_of_a_table_keeps_each_site_to_its_own_period(tmp_path):
    days = pd.to_datetime([f"2020-01-0{day}" for day in (1, 3, 2, 4)])
    frame = pd.DataFrame({"site": [*"aabb"], "time": days, "soil_moisture": [0.25, 0.75, 0.5, 0.5]})
    product = smgrid.gapfill(smgrid.open_cube(frame, step="1d"), "linear")
    table = pd.read_csv(*export(product, tmp_path / "a.csv"))
    assert list(table) == ["station", "time", "soil_moisture", "flag", "status"]
    assert [time[9] for time in table.time] == [*"123234"]
    assert table.soil_moisture.tolist() == [0.25, 0.5, 0.75, 0.5, 0.5, 0.5]
    assert len(pd.read_csv(*export(product, tmp_path / "b.csv", start="2020-01-03"))) == 3
    later = product.assign_coords(time=product.time + np.timedelta64(1, "h"))
    assert len(pd.read_csv(*export(later, tmp_path / "c.csv"))) == 8


def test_a_lazy_result_is_computed_once(tmp_path):
    cube, calls = numbered({"lat": [1.0, 2], "lon": [5.0, 6]}, ("lat", "lon")).chunk(), []
    cube.v.data = cube.v.data.map_blocks(lambda v: calls.append(1) or v, meta=np.empty((0, 0, 0)))
    export(cube.assign(twice=2 * cube.v, most=cube.v.max("time")), tmp_path / "a.nc")
    assert calls == [1]


@pytest.mark.parametrize("points", [[], [(-96, 41)], [(1, 2, 3)], "Ames", [(np.nan, 0)]])
def test_wrong_points_are_refused(simulated, tmp_path, points):
    with pytest.raises(SmgridError, match=r"points= takes a list of \(lat, lon\)"):
        export(simulated, tmp_path / "a.csv", points=points)


def test_a_variable_with_layers_is_no_column(tmp_path):
    cube = numbered({"lat": [1.0, 2], "lon": [5.0, 6]}, ("lat", "lon"))
    cube["profile"] = cube.v.expand_dims(depth=2)
    with pytest.warns(UserWarning, match="profile cannot be a column"):
        assert pd.read_csv(*export(cube, tmp_path / "a.csv")).v.tolist() == list(range(8))
    with pytest.raises(SmgridError, match="profile also has the dimension depth"):
        export(cube.profile.mean("time"), tmp_path / "b.csv")


def test_a_result_is_written_whole_as_its_table(sites, tmp_path):
    scores = smgrid.crossvalidate(sites, ["linear"])
    assert pd.read_csv(*export(scores, tmp_path / "a.csv")).method.tolist() == ["linear"] * 3
    for options in ({"format": "geotiff"}, {"bbox": "conus"}):
        with pytest.raises(SmgridError, match="this result is written"):
            export(scores, tmp_path / "maps", **options)
