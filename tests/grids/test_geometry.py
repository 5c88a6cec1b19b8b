import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from smgrid import SmgridError
from smgrid.grids.box import Box
from smgrid.grids.geometry import Geometry, distance_km, signed_longitude
from smgrid.grids.grid import EASE, coordinates

DEGREE_KM = 111.195  # of a great circle


def degrees(lat, lon, names=("lat", "lon")):
    axes = dict(zip(names, (np.array(lat, float), np.array(lon, float)), strict=True))
    return Geometry.of(xr.Dataset(coords=axes))


def points(lat, lon):
    return Geometry.of(xr.Dataset(coords={"lat": ("p", lat), "lon": ("p", lon)}))


def lambert(with_mapping=True):
    """Five rows and six columns of 100 km."""
    crs, y, x = pyproj.CRS(5070), 2.2e6 - 1e5 * np.arange(5), 1e6 + 1e5 * np.arange(6)
    to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform
    lon, lat = to_degrees(*np.meshgrid(x, y))
    coords = {"y": y, "x": x, "lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    mapping = {"crs": ((), 0, crs.to_cf())} if with_mapping else {}
    return Geometry.of(xr.Dataset(coords=coords | mapping)), to_degrees


@pytest.mark.parametrize("names", [("lat", "lon"), ("latitude", "longitude"), ("LAT", "Lon")])
@pytest.mark.parametrize("max_km", [None, 1])
def test_a_place_is_in_the_cell_around_it_across_the_date_line(names, max_km):
    grid = degrees([1, 0], [179, 180, 181], names)
    found = grid.locate([0.4, 1.6, np.nan], [-179.2, 180, 180], max_km)
    assert [found.index[dim][0] for dim in names] == [1, 2]
    assert found.found.tolist() == [True, False, False]
    assert found.distance[1] == pytest.approx(0.6 * DEGREE_KM, abs=0.01)


@given(st.integers(0, 1000), st.sampled_from([-180, 0, 17]), st.booleans())
def test_the_cell_is_the_one_that_a_full_search_finds(seed, west, north_first):
    random = np.random.default_rng(seed)
    lat, lon = np.arange(-85.0, 90, 10)[:: -1 if north_first else 1], west + np.arange(5, 360, 10)
    places = random.integers(-180, 180, 50) / 2, random.integers(-360, 720, 50) / 2  # edges too
    found = degrees(lat, lon).locate(*places)
    assert found.found.all()
    np.testing.assert_array_equal(found.index["lat"], abs(places[0][:, None] - lat).argmin(1))
    gaps = abs((places[1][:, None] - lon + 180) % 360 - 180)
    np.testing.assert_array_equal(found.index["lon"], gaps.argmin(1))


@pytest.mark.parametrize("max_km", [None, 25])
@pytest.mark.parametrize(("rows", "cols"), [(6, 10), (1, 10), (1, 1)])
def test_ease_cells_are_those_of_the_projection(rows, cols, max_km):
    window = EASE["9km"].window(range(270, 270 + rows), range(900, 900 + cols))
    grid, random = Geometry.of(xr.Dataset(coords=coordinates(window))), np.random.default_rng(4)
    lat, lon = (random.uniform(a.min() - 0.1, a.max() + 0.1, 2000) for a in (grid.lat, grid.lon))
    x, y = pyproj.Transformer.from_crs(4326, 6933, always_xy=True).transform(lon, lat)
    row = np.floor((7314540.8306386 - y) / 9008.055210146) - 270
    col = np.floor((x + 17367530.4451615) / 9008.055210146) - 900
    inside = (row >= 0) & (row < rows) & (col >= 0) & (col < cols)
    found = grid.locate(lat, lon, max_km)
    assert (found.found != inside).sum() <= 2  # the outer edge has a margin of metres
    np.testing.assert_array_equal(
        [found.index[d][inside] for d in "yx"], [row[inside], col[inside]]
    )


def test_points_reach_a_distance():
    sites = points([0.0, np.nan, 0.0], [179.0, 0, -179.9])
    for max_km, expected in ((25, True), (20, False), (None, True)):
        found = sites.locate(0, 179.9, max_km)
        assert (found.index["p"][0], found.found[0]) == (2, expected)
    assert found.distance[0] == pytest.approx(0.2 * DEGREE_KM, abs=0.01)
    with pytest.raises(SmgridError, match=r"no pixel at 0.50°N.*56 km away, at 0.000,179.000"):
        sites.cell_at(0.5, 179, "a.nc")
    np.testing.assert_allclose(distance_km(0, 0, [90, 0], [0, 359]) / DEGREE_KM, [90, 1], 1e-5)


def test_projected_and_curvilinear_grids():
    (projected, to_degrees), (curvilinear, _) = lambert(), lambert(with_mapping=False)
    lon, lat = to_degrees([1.24e6, 0.94e6, 0.8e6], [2.06e6] * 3)  # inside, just outside, far
    assert projected.locate(lat, lon).found.tolist() == [True, False, False]
    assert curvilinear.locate(lat, lon).found.tolist() == [True, True, False]
    assert projected.locate(lat, lon, 25).found.tolist() == [False] * 3
    assert (
        projected.cell_at(lat[0], lon[0], "") == curvilinear.cell_at(lat[0], lon[0], "") == (1, 2)
    )
    assert projected.raster.transform == (0.95e6, 1e5, 0, 2.25e6, 0, -1e5)
    assert curvilinear.raster is None
    # The projection keeps area, and each cell has 10,000 km².
    square_km = projected.areas() * np.radians(1) * 6371.0088**2
    np.testing.assert_allclose(square_km, 1e4, rtol=0.02)


def test_rows_come_first_and_a_dataset_may_have_no_positions():
    values = ("b", "time", "a"), np.zeros((3, 1, 2))
    cube = xr.Dataset({"v": values}, {"lat": ("a", [1, 2]), "lon": ("b", [5, 6, 7])})
    for data in (cube, cube["v"]):
        assert Geometry.of(data, ("b", "a")).lon.tolist() == [[5, 6, 7]] * 2
    nowhere = Geometry.of(cube.drop_vars(["lat", "lon"]))
    assert (nowhere.located, nowhere.gridded, nowhere.name((2, 1))) == (False, True, "b 2, a 1")
    with pytest.raises(SmgridError, match="has no lat and lon"):
        nowhere.cell_at(1, 5, "a.nc")
    alone = Geometry.of(cube.isel(a=0, b=2))
    assert alone.name(alone.cell_at(1, 7.1, "")) == "1.00°N, 7.00°E"


@pytest.mark.parametrize(
    ("lon", "box", "expected"),
    [
        (np.arange(0, 360, 5), (-10, 10), [-10, -5, 0, 5, 10]),
        (np.arange(0, 361, 5), (-10, 10), [-10, -5, 0, 5, 10]),
        (np.arange(0, 360, 5), (-100, -90), [260, 265, 270]),
        (np.arange(0, 360, 5), (170, -175), [170, 175, 180, 185]),
        (np.arange(-180, 180, 5), (170, -175), [170, 175, 180, 185]),
        (np.arange(-180, 181, 5), (170, -175), [170, 175, 180, 185]),
        (np.arange(0, 360, 5), (-2, -1), [0]),
    ],
)
def test_a_box_gives_its_columns_from_west_to_east(lon, box, expected):
    grid = degrees([30, 35, 40, 45], lon)
    data, part = grid.cut(grid.in_box(Box(box[0], 35, box[1], 41)))
    assert (data.lat.values.tolist(), data.lon.values.tolist()) == ([35, 40], expected)
    assert part.raster.transform == (expected[0] - 2.5, 5, 0, 42.5, 0, -5)


@given(st.integers(-180, 179), st.integers(11, 340), st.sampled_from([-180, 0]), st.booleans())
def test_a_box_holds_the_same_centres_on_any_layout(west, width, first, as_mesh):
    box = Box(west + 0.5, -20, float(signed_longitude(west + 0.5 + width)), 20)
    lon, lat = np.meshgrid(first + np.arange(0.0, 360, 10), [10.0, 0])
    mesh = xr.Dataset(coords={"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)})
    grid = Geometry.of(mesh) if as_mesh else degrees(lat[:, 0], lon[0])
    found = grid.cut(grid.in_box(box))[1].lon[0]
    expected = [each % 360 for each in range(west + 1, west + width + 1) if each % 10 == 0]
    assert (found % 360).tolist() == expected
    assert (np.diff(found) == 10).all()
    assert sorted(lon[0, points(lat[0], lon[0]).in_box(box)["p"]] % 360) == sorted(expected)


def test_columns_that_do_not_join_make_no_raster():
    grid = degrees([0, 1], np.arange(-170, 171, 10))
    data, part = grid.cut(grid.in_box(Box(160, 0, -160, 1)))
    assert (data.lon.values.tolist(), part.raster) == ([160, 170, 190, 200], None)
    assert not grid.in_box(Box(176, 0, 179, 1))["lon"].size


def test_polygons_with_holes_and_parts():
    def square(west, south, side):
        corners = [(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)]
        return [[west + side * x, south + side * y] for x, y in corners]

    grid = degrees([0, 1, 2], [179, 180, 181, 182, 183])
    ring = [square(178.5, -0.5, 3), square(179.5, 0.5, 1)]
    both = {"type": "MultiPolygon", "coordinates": [ring, [square(-177.5, 1.5, 1)]]}
    assert grid.in_polygon(both).tolist() == [[1, 1, 1, 0, 0], [1, 0, 1, 0, 0], [1, 1, 1, 0, 1]]
    assert grid.in_polygon({"type": "Polygon", "coordinates": ring}).sum() == 8
    with pytest.raises(SmgridError, match="not Point"):
        grid.in_polygon({"type": "Point", "coordinates": [0, 0]})


def test_edges_areas_and_overlaps_by_hand():
    coarse, fine = degrees([15, -15], [350, 10]), degrees([5, 15], [-5, 5, 15])
    np.testing.assert_allclose(coarse.edges()[0], [0.5, 0, -0.5], atol=1e-15)
    np.testing.assert_allclose(coarse.areas(), 10)
    np.testing.assert_allclose(coarse.overlaps(fine)[1], [[0.5, 0, 0], [0, 0.5, 0.5]])
    assert coarse.bins(np.array([5, -5, 40]), np.array([-5, 5, 5])).tolist() == [0, 3, -1]
    assert (fine.cell_size, str(coarse.extent)) == (100, "-20,-30,20,30")
    assert points([0.0, 1], [179.0, -179]).continuous_lon.tolist() == [179, 181]
    assert points([0.0, 1], [359.0, 1]).extent == (-1, 0, 1, 1)
