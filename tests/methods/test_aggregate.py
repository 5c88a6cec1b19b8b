"""Means over regions against exactextract and hand-worked cases; over periods against pandas."""

import json

import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely import Polygon, box

import smgrid
from helpers import series_cube
from smgrid import SmgridError
from smgrid.cli.aggregate import aggregate as command
from smgrid.grids.box import Box
from smgrid.grids.grid import EASE, Grid, cells_in, coordinates, degree_lattice

IOWA = Box(-96, 40, -92, 43)
ALBERS = Grid("Albers", False, 0.0, 2_250_000.0, 9e3, -9e3, range(40), range(40), "EPSG:5070")
GRIDS = {
    "ease": cells_in(EASE["9km"], IOWA),
    "degrees": cells_in(degree_lattice(0.25, 0.25), IOWA),
    "albers": ALBERS,
}
SHAPES = {
    "triangle": Polygon([(-95.3, 40.6), (-92.7, 41.1), (-94.2, 42.8)]),
    "ring": shapely.Point(-94, 41.5).buffer(0.9) - shapely.Point(-94.1, 41.4).buffer(0.4),
    "parts": box(-95.5, 42, -95.1, 42.4) | box(-93, 40.5, -92.6, 40.7),
    "field": box(-93.641, 42.021, -93.640, 42.022),
}


def cube_on(grid, steps=4, gaps=0.3):
    random = np.random.default_rng(0)
    values = random.uniform(0.05, 0.45, (*grid.shape, steps)).astype("f4")
    values[random.random(values.shape) < gaps] = np.nan
    time = xr.date_range("2020-01-30", periods=steps, freq="12h")
    return xr.Dataset(
        {"soil_moisture": (("y", "x", "time"), values, {"grid_mapping": "crs"})},
        coordinates(grid) | {"time": time},
    )


def features(shapes, field="name"):
    listed = [
        {"type": "Feature", "properties": {field: name}, "geometry": shape.__geo_interface__}
        for name, shape in (shapes.items() if isinstance(shapes, dict) else shapes)
    ]
    return {"type": "FeatureCollection", "features": listed}


def moved(shape, crs):
    to = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    return shapely.transform(shapely.segmentize(shape, 0.005), lambda xy: np.transpose(to(*xy.T)))


def by_exactextract(grid, values, shape):
    """The mean, and the share of the shape that has values."""
    exactextract = pytest.importorskip("exactextract")
    x = grid.x0 + grid.dx * np.array([grid.cols.start, grid.cols.stop])
    y = np.sort(grid.y0 + grid.dy * np.array([grid.rows.start, grid.rows.stop]))
    values = values[:: -1 if grid.dy > 0 else 1].astype(float)
    how = "(coverage_weight=area_spherical_m2)" * grid.in_degrees
    flat = shape if grid.in_degrees else moved(shape, grid.crs or 6933)
    found = []
    for each in (values, np.isfinite(values) * 1.0):
        raster = exactextract.raster.NumPyRasterSource(each.copy(), x[0], y[0], x[1], y[1])
        (row,) = exactextract.exact_extract(
            raster, features({"": flat})["features"], f"m=mean{how}"
        )
        found.append(row["properties"]["m"])
    return found


@pytest.mark.parametrize("name", GRIDS)
def test_means_and_coverage_agree_with_exactextract(name):
    cube = cube_on(grid := GRIDS[name])
    means = smgrid.aggregate(cube, regions=features(SHAPES))
    assert means["soil_moisture"].dims == ("location", "time")
    expected = np.array(
        [
            [by_exactextract(grid, cube["soil_moisture"].values[..., t], shape) for t in range(4)]
            for shape in SHAPES.values()
        ]
    )
    # In degrees the peer weights a part of a cell by the whole cell's mean area, on a sphere.
    close = 2e-4 if grid.in_degrees else 5e-6
    np.testing.assert_allclose(means["soil_moisture"], expected[..., 0], atol=close)
    np.testing.assert_allclose(means["soil_moisture_coverage"], expected[..., 1], atol=5 * close)
    ellipsoid = pyproj.Geod(ellps="WGS84")
    area = abs(ellipsoid.geometry_area_perimeter(shapely.segmentize(SHAPES["triangle"], 0.01))[0])
    assert means["area"].sel(location="triangle") == pytest.approx(area / 1e6, rel=1e-5)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(-3, 15), st.integers(-3, 15)), min_size=3, max_size=9))
def test_a_cell_has_the_share_that_shapely_cuts_from_it(corners):
    """Corners fall on the cells' edges and beyond the grid, and outlines cross themselves."""
    from smgrid.grids.polygons import outline, shares

    shape = shapely.make_valid(Polygon(np.array(corners) / 400))
    if shape.area < 1e-9:
        return
    edges = np.arange(5) * 3 / 400
    cells = box(edges[:-1], edges[:-1, None], edges[1:], edges[1:, None])
    expected = shapely.area(shapely.intersection(cells, shape.buffer(0))) / shapely.area(cells)
    np.testing.assert_allclose(shares(outline([shape]), edges, edges), expected, atol=1e-5)
    turned = shares(outline([shape]), edges[::-1], edges[::-1])
    np.testing.assert_allclose(turned[::-1, ::-1], expected, atol=1e-5)


@pytest.mark.parametrize("chunks", [{"y": 7, "x": 5}, {"time": 1}])
def test_a_lazy_cube_gives_the_same_numbers_lazily(chunks):
    cube = cube_on(GRIDS["ease"], 8)
    for period in (None, "day"):
        asked = {"regions": features(SHAPES), "period": period}
        lazy = smgrid.aggregate(cube.transpose("time", "x", "y").chunk(chunks), **asked)
        assert lazy["soil_moisture"].chunks
        xr.testing.assert_allclose(lazy, smgrid.aggregate(cube, **asked), rtol=2e-7, atol=0)


def test_regions_in_several_runs_each_get_their_own_cell(monkeypatch):
    monkeypatch.setattr("smgrid.cube.blocks._MOST_PIXELS", 4)
    cube = cube_on(GRIDS["degrees"])
    rows, cols = np.random.default_rng(1).integers(0, 12, (2, 11))
    dots = shapely.buffer(shapely.points(cube["lon"][cols], cube["lat"][rows]), 0.01)
    means = smgrid.aggregate(cube.chunk(y=5, x=5), regions=features(list(enumerate(dots))))
    assert means.chunks["location"] == (4, 4, 3)
    np.testing.assert_array_equal(means["soil_moisture"], cube["soil_moisture"].values[rows, cols])


@pytest.mark.parametrize("lon", [np.arange(-175, 180, 10), np.arange(5, 360, 10), [175, 185]])
def test_a_region_across_the_date_line(lon):
    row = np.select([np.mod(lon, 360) == 175, np.mod(lon, 360) == 185], [0.1, 0.5], 0.9)
    cube = xr.Dataset({"soil_moisture": (("lat", "lon"), [row, row])}, {"lat": [5, -5], "lon": lon})
    shapes = {
        "jumps": Polygon([(177, 0), (-179, 0), (-179, 4), (177, 4)]),
        "goes on": box(177, 0, 181, 4),
        "cut": box(177, 0, 180, 4) | box(-180, 0, -179, 4),
    }
    means = smgrid.aggregate(cube, regions=features(shapes))
    np.testing.assert_allclose(means["soil_moisture"], (3 * 0.1 + 0.5) / 4, rtol=1e-6)
    np.testing.assert_array_equal(means["soil_moisture_coverage"], 1)


@pytest.mark.parametrize("suffix", [".shp", ".gpkg"])
def test_a_projected_file_gives_the_same_means_under_its_own_names(tmp_path, suffix):
    cube, codes = cube_on(GRIDS["ease"]), np.array(["007", "008", "Río", "=1+1"], object)
    shapes = shapely.to_wkb([moved(shape, 26915) for shape in SHAPES.values()])
    path = tmp_path / f"basins{suffix}"
    pyogrio.raw.write(path, shapes, [codes], ["HUC"], geometry_type="Unknown", crs="EPSG:26915")
    means = smgrid.aggregate(cube, regions=path)
    assert list(means["location"].values) == list(codes)
    expected = smgrid.aggregate(cube, regions=features(SHAPES))
    np.testing.assert_allclose(means["soil_moisture"], expected["soil_moisture"], atol=1e-5)
    with pytest.raises(SmgridError, match=r"basins.*no field 'huc8'.*choose from HUC"):
        smgrid.aggregate(cube, regions=path, name="huc8")


def test_names_that_repeat_or_are_absent_get_numbers():
    named = zip(["Polk", None, "Polk", 19.0], SHAPES.values(), strict=True)
    means = smgrid.aggregate(cube_on(GRIDS["ease"]), regions=features(named, "NAME"))
    assert list(means["location"].values) == ["Polk (0)", "1", "Polk (2)", "19"]


def test_regions_beyond_the_cube_are_named():
    cube = cube_on(GRIDS["degrees"], gaps=0)
    shapes = {
        "half": box(-97, 41, -95, 42),
        "Ebro": box(-2, 41, 0, 42),
        "in": box(-96, 41, -95, 42),
    }
    with pytest.warns(UserWarning, match="outside the dataset: 'Ebro'|'half' .50% inside") as said:
        means = smgrid.aggregate(cube, regions=features(shapes), min_coverage=0.5).isel(time=0)
    assert len(said) == 2
    np.testing.assert_allclose(means["soil_moisture_coverage"], [0.5, 0, 1])
    np.testing.assert_allclose(means["soil_moisture"][:2], [means["soil_moisture"][2], np.nan])
    with pytest.raises(SmgridError, match="All the regions lie outside the dataset: 'Ebro'"):
        smgrid.aggregate(cube, regions=features({"Ebro": shapes["Ebro"]}))
    with pytest.raises(SmgridError, match="feature 'gauge', expected a Polygon"):
        smgrid.aggregate(cube, regions=features(shapes | {"gauge": shapely.Point(-95, 41)}))


def test_points_in_a_region_count_equally():
    cube = series_cube([[0.1, 0.1], [0.3, np.nan], [0.9, 0.9]])
    cube = cube.assign_coords(lat=("location", [1, 2, 9]), lon=("location", [1, 1, 1]))
    means = smgrid.aggregate(cube, regions=box(0, 0, 3, 3))
    np.testing.assert_allclose(means["soil_moisture"], [[0.2, 0.1]])
    np.testing.assert_allclose(means["soil_moisture_coverage"], [[1, 0.5]])


def record(start, count, step="12h"):
    random = np.random.default_rng(2)
    cube = series_cube(random.uniform(0.1, 0.4, count), random.uniform(0, 9, count))
    return cube.assign_coords(time=xr.date_range(start, periods=count, freq=step))


@pytest.mark.parametrize(
    ("period", "rule"), [("day", "D"), ("week", "W-MON"), ("month", "MS"), ("year", "YS")]
)
@pytest.mark.parametrize(("start", "hours"), [("00:00", 12), ("06:00", 12), ("12:00", 24)])
def test_periods_agree_with_pandas_on_rain_spread_over_its_hours(period, rule, start, hours):
    cube = record(f"2019-12-20 {start}", 420 * 24 // hours, f"{hours}h")
    result = smgrid.aggregate(cube, period=period).isel(location=0)
    moisture, rain = (cube[name][0].to_series() for name in ("soil_moisture", "precipitation"))
    begins = pd.date_range(end=rain.index[-1], periods=rain.size * hours + 1, freq="h")[:-1]
    hourly = pd.Series(np.repeat(rain.values.astype(float) / hours, hours), begins)
    fell, means = (s.resample(rule, closed="left", label="left") for s in (hourly, moisture))
    times = result["time"].values
    length = np.diff(result["time_bounds"].values)[:, 0] / np.timedelta64(1, "h")
    share = fell.count().reindex(times, fill_value=0) / length
    np.testing.assert_allclose(result["precipitation_coverage"], share, rtol=1e-6)
    totals = fell.sum().reindex(times).where(share == 1)
    np.testing.assert_allclose(result["precipitation"], totals, rtol=1e-6)
    inner = slice(1, -1)
    np.testing.assert_allclose(
        result["soil_moisture"][inner], means.mean().reindex(times)[inner], rtol=1e-6
    )
    np.testing.assert_array_equal(result["soil_moisture_coverage"][inner], 1)


def test_rain_stamped_at_midnight_fell_on_the_day_before():
    cube = record("2020-01-31", 3, "24h")
    days = smgrid.aggregate(cube, period="day", variables="precipitation")
    assert list(days["time"].dt.day) == [30, 31, 1]
    np.testing.assert_array_equal(days["precipitation"], cube["precipitation"])


def test_a_period_with_too_little_cover_is_missing_and_not_low():
    cube = record("2021-04-01", 2 * 91 + 4)  # to 2 July
    cube["precipitation"][:] = 1
    cube["precipitation"][0, 10:16] = np.nan
    cube["soil_moisture"][0, :60] = np.where(np.arange(60) % 6, np.nan, 0.2)  # as SMAP samples
    cube["soil_moisture"][0, 70:122] = np.nan  # May's values are all in its first five days
    months = smgrid.aggregate(cube, period="month").isel(location=0)
    np.testing.assert_allclose(months["precipitation"], [np.nan, 62, 60, np.nan])
    np.testing.assert_allclose(months["precipitation_coverage"], [0.9, 1, 1, 3 / 62])
    assert list(months["soil_moisture"].notnull()) == [True, False, True, False]
    np.testing.assert_allclose(months["soil_moisture_coverage"], [1 / 6, 10 / 62, 1, 4 / 62])
    lenient = smgrid.aggregate(cube, period="month", min_coverage=0.9).isel(location=0)
    np.testing.assert_allclose(lenient["precipitation"], [60, 62, 60, np.nan])
    assert list(lenient["soil_moisture"].notnull()) == [False, False, True, False]


def test_a_stored_result_can_be_aggregated_again(tmp_path):
    cube = record("2021-04-01", 130)
    cube["precipitation_coverage"] = xr.full_like(cube["precipitation"], 0.5)
    expected = smgrid.aggregate(cube, period="month")
    assert expected["precipitation_coverage"][0, 0] == 0.5
    days = smgrid.aggregate(cube, period="day")
    smgrid.write(days, tmp_path / "days.zarr")
    smgrid.export(days, tmp_path / "days.nc")
    for name in ("days.zarr", "days.nc"):
        again = smgrid.aggregate(tmp_path / name, period="month")
        for each in expected:
            np.testing.assert_allclose(again[each][:, :2], expected[each][:, :2], rtol=1e-6)
    with pytest.raises(SmgridError, match="none for each day"):
        smgrid.aggregate(expected, period="day")


def test_flags_and_fill_values_are_never_averaged():
    cube = record("2021-04-01", 8)
    flag = xr.ones_like(cube["soil_moisture"]).assign_attrs(flag_values=[1], flag_meanings="a")
    cube = cube.assign(drought=flag, count=flag.astype("u1").drop_attrs())
    result = smgrid.aggregate(cube, period="day")
    assert json.loads(result.attrs["smgrid_aggregate"])["left_out"] == ["drought", "count"]
    assert not {"drought", "count"} & set(result)
    with pytest.raises(SmgridError, match="drought holds flags or classes"):
        smgrid.aggregate(cube, period="day", variables="drought")
    cube["soil_moisture"][0, 3] = -9999
    with pytest.raises(SmgridError, match="soil_moisture holds -9999"):
        smgrid.aggregate(cube, period="day")


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({}, "Give regions=, period= or both"),
        ({"period": "MS"}, "choose from day, week, month, year"),
        ({"period": "day", "min_coverage": 80}, "at most 1"),
        ({"period": "day", "variables": "rain"}, "no variable 'rain'"),
        ({"period": "day", "name": "HUC"}, "give regions= too"),
    ],
)
def test_bad_arguments(asked, message):
    with pytest.raises(SmgridError, match=message):
        smgrid.aggregate(record("2021-04-01", 8), **asked)


def test_the_command_writes_each_format_with_the_names_as_text(tmp_path, capsys):
    cube, names = cube_on(GRIDS["ease"], 8), ["=cmd()", 'Say "no", Río', "007", "two\nlines"]
    smgrid.write(cube, store := str(tmp_path / "cube.zarr"))
    regions = tmp_path / "basins.geojson"
    regions.write_text(json.dumps(features(zip(names, SHAPES.values(), strict=True))))
    expected = smgrid.aggregate(cube, regions=regions, period="day")
    for suffix in ("csv", "nc", "zarr"):
        command(store, str(tmp_path / f"out.{suffix}"), str(regions), "day")
    assert "4 days, stamped from 2020-01-30" in capsys.readouterr().out

    table = pd.read_csv(tmp_path / "out.csv", dtype={"location": str})
    assert list(table["location"].unique()) == ["'=cmd()", *names[1:]]
    assert list(table.loc[0, ["time", "period_end"]]) == [
        f"2020-01-{d}T00:00:00Z" for d in (30, 31)
    ]
    np.testing.assert_allclose(table["soil_moisture"], expected["soil_moisture"].values.flat, 1e-6)
    for name, label in (("out.nc", "location_name"), ("out.zarr", "location")):
        stored = smgrid.open_cube(tmp_path / name)
        assert list(stored[label].values) == names
        np.testing.assert_array_equal(stored["soil_moisture"], expected["soil_moisture"])
        bounds = stored["time_bounds"].transpose("time", ...)
        np.testing.assert_array_equal(bounds, expected["time_bounds"])
    with pytest.raises(SmgridError, match="overwrite"):
        command(store, str(tmp_path / "out.csv"), str(regions))
