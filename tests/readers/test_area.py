"""A place, from points, a table of sites or a region."""

import json
import zipfile

import numpy as np
import pandas as pd
import pyogrio.raw
import pyproj
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from smgrid import SmgridError
from smgrid.grids.grid import cells_in
from smgrid.readers.area import LATTICE, parse_area

CELL = 9008.055210146  # metres, as NSIDC defines the grid
TO_EASE = pyproj.Transformer.from_crs(4326, 6933, always_xy=True).transform
BASIN = shapely.Polygon([(-94, 42), (-93.3, 42.1), (-93.1, 42.6), (-93.8, 42.5)])
SITES = [["Ames", 42.03, -93.62], ["007", -33.5, 151.25]]


def cell_of(lat, lon):
    x, y = TO_EASE(lon, lat)
    return int(812 - y / CELL), int(1928 + x / CELL)


def cells_of(area):
    windows = [cells_in(LATTICE, box) for box in area.boxes]
    return [(r, c % 3856) for each in windows for r in each.rows for c in each.cols]


def save(path, shape, crs=4326, **options):
    move = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    moved = shapely.transform(shapely.segmentize(shape, 0.02), lambda xy: np.transpose(move(*xy.T)))
    kinds = {"geometry_type": shape.geom_type, "crs": f"EPSG:{crs}"}
    pyogrio.raw.write(path, np.array([moved.wkb], object), [], [], **kinds, **options)
    return path


places = st.tuples(st.integers(-8500, 8500), st.integers(-18000, 17999))


@given(st.lists(places, min_size=1, max_size=8), st.sampled_from([1, 100]))
def test_each_point_is_in_one_box_and_boxes_stay_small(hundredths, closer):
    # Close together, they lie around the date line.
    points = [(a / 100 / closer + 0.0013, b / 100 / closer + 180.0017) for a, b in hundredths]
    cells = cells_of(parse_area(points=points))
    assert len(cells) == len(set(cells)) < 5002 * len(points)
    assert {cell_of(*point) for point in points} <= set(cells)


@pytest.mark.parametrize(
    "given",
    [(42.03, -93.62), [[42.03, 266.38]], "42.03,-93.62", ["42.03 \u221293.62"] * 2],
)
def test_ways_to_give_a_point(given):
    area = parse_area(points=given)
    assert area.sites.values.tolist() == [["42.03N 93.62W", 42.03, -93.62]]
    assert cells_of(area) == [cell_of(42.03, -93.62)]


@pytest.mark.parametrize(
    "text",
    [
        "site,lat,lon\nAmes,42.03,-93.62\n007,-33.5,151.25\n",
        "Farms\r\n\r\nLongitude;Latitude;Name\r\n-93,62;42,03;Ames\r\n;;\r\n151,25;-33,5;007\r\n",
    ],
)
def test_a_table_of_sites(tmp_path, text):
    (tmp_path / "sites.csv").write_text(text, "utf-8-sig")
    area = parse_area(points=tmp_path / "sites.csv")
    assert area.sites.values.tolist() == SITES
    assert [area.sites_in(box).tolist() for box in area.boxes] == [[0], [1]]


def test_a_data_frame_of_sites():
    frame = pd.DataFrame(SITES, columns=["station", "latitude", "longitude"])
    for each in (frame, frame.set_index("station")):
        assert parse_area(points=each).sites.values.tolist() == SITES


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("site,lat,lon\na,-93.62,42.03\n", "line 2 .* swapped, give 42.03,-93.62"),
        ("site,lat,lon\na,42,-93\nb,42,\n", "line 3 has no lat and lon"),
        ("site,lat,lon\na,42,-93\na,43,-93\n", "'a' is both at 42,-93 and at 43,-93"),
        ("site,lat,lon (W)\na,42,93\n", "sign of column"),
        ("site,lat,lon\na,10,20\nb,11,21\nTotal,21,41\n", "line 4, Total, is not a site"),
        ("site,lat,lon\n", "no sites"),
        ("a,42,-93\n", "no row names the columns lat and lon"),
    ],
)
def test_a_bad_table(tmp_path, text, words):
    (tmp_path / "sites.csv").write_text(text)
    with pytest.raises(SmgridError, match=words):
        parse_area(points=tmp_path / "sites.csv")


@pytest.mark.parametrize(
    ("place", "words"),
    [
        ({"points": [(-93.62, 42.03)]}, "swapped, give 42.03,-93.62"),
        ({"points": [(88, 100)]}, "beyond 85°"),
        ({"points": "nan,3"}, "not a latitude"),
        ({"points": "missing.csv"}, "nor a file of sites"),
        ({"points": []}, "is empty"),
        ({"points": (1, 2), "bbox": "conus"}, "only one place"),
        ({"region": shapely.box(42, -94, 43, -93)}, "(?i)longitude must come first"),
        ({"region": shapely.box(4e5, 46e5, 5e5, 47e5)}, "true projection"),
        ({"region": shapely.box(0, 86, 1, 87)}, "beyond 85°"),
        ({"region": shapely.Point(1, 2)}, "not Point"),
        ({"region": "missing.geojson"}, "missing.geojson: no such file"),
    ],
)
def test_a_bad_place(place, words):
    with pytest.raises(SmgridError, match=words):
        parse_area(**place)


@pytest.mark.parametrize("crs", [4326, 32615, 5070])
@pytest.mark.parametrize("ending", ["geojson", "shp", "gpkg", "zip"])
def test_a_region_in_any_format_and_projection(tmp_path, ending, crs):
    path = save(tmp_path / f"basin.{ending.replace('zip', 'shp')}", BASIN, crs)
    if ending == "zip":
        parts = list(tmp_path.iterdir())
        with zipfile.ZipFile(path := tmp_path / "basin.zip", "w") as archive:
            for part in parts:
                archive.write(part, part.name)
    area = parse_area(region=path)
    assert area.shape.symmetric_difference(BASIN).area < 1e-4 * BASIN.area
    (top, left), (bottom, right) = cell_of(42.6, -94), cell_of(42, -93.1)
    assert cells_of(area) == [
        (row, col) for row in range(top, bottom + 1) for col in range(left, right + 1)
    ]


@pytest.mark.parametrize("west", [-94, 179.5])
def test_shares_add_up_to_the_area_less_its_hole(west):
    def ring(inset):
        lons = [(west + east + 180) % 360 - 180 for east in (inset, 1 - inset)]
        lats = 42 + inset, 43 - inset
        return [[lons[i], lats[j]] for i, j in ((0, 0), (1, 0), (1, 1), (0, 1), (0, 0))]

    def square_metres(inset):
        x, y = TO_EASE([inset, 1 - inset], [42 + inset, 43 - inset])
        return np.ptp(x) * np.ptp(y)

    area = parse_area(region={"type": "Polygon", "coordinates": [ring(0), ring(0.3)]})
    assert len(area.boxes) == 1
    assert len(area.window.cols) <= 12
    shares = np.asarray(area.shares(area.window))
    assert shares.sum() * CELL**2 == pytest.approx(square_metres(0) - square_metres(0.3), 1e-4)
    assert (shares[len(shares) // 2, 5], shares[1, 1]) == (0, 1)


def test_far_apart_parts_of_a_region_get_a_box_each():
    parts = [BASIN, shapely.box(-6, 41, -5, 42), shapely.box(-5.5, 41.5, -4, 42.5)]
    features = [{"type": "Feature", "geometry": each.__geo_interface__} for each in parts]
    features.append({"type": "Feature", "geometry": None})
    area = parse_area(
        region=json.loads(json.dumps({"type": "FeatureCollection", "features": features}))
    )
    assert sorted(round(box.west) for box in area.boxes) == [-94, -6]


@pytest.mark.parametrize("ending", ["geojson", "shp", "gpkg", "zip", "kml"])
@pytest.mark.parametrize("content", [b"", b'{"type": "Polygon"', b'{"a": 1}', b"\xff\x00\x01"])
def test_a_damaged_region_is_named(tmp_path, ending, content):
    (path := tmp_path / f"basin.{ending}").write_bytes(content)
    with pytest.raises(SmgridError, match=rf"basin\.{ending}: "):
        parse_area(region=path)


def test_a_shapefile_without_its_other_files(tmp_path):
    path = save(tmp_path / "basin.shp", BASIN)
    path.with_suffix(".prj").unlink()
    with pytest.warns(UserWarning, match="does not state its projection"):
        assert parse_area(region=path).shape.area == pytest.approx(BASIN.area)
    path.with_suffix(".shx").unlink()
    with pytest.raises(SmgridError, match="shx file is missing"):
        parse_area(region=path)


def test_a_geopackage_must_have_one_layer_of_polygons(tmp_path):
    path = save(tmp_path / "basin.gpkg", shapely.Point(0, 0), layer="gauges")
    save(path, BASIN, layer="basin")
    assert parse_area(region=path).shape.area == pytest.approx(BASIN.area)
    save(path, BASIN, layer="fields")
    with pytest.raises(SmgridError, match=r"several layers of polygons \(basin, fields\)"):
        parse_area(region=path)
