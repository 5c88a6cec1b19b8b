"""The viewer's server: its guards, and maps from the overview."""

import http.client
import json
import time
from urllib.parse import urlsplit

import numpy as np
import psutil
import pyproj
import pytest
import xarray as xr

import smgrid
from helpers import files_of
from smgrid.viewer import overview


def get(viewer, path, host=None):
    connection = http.client.HTTPConnection("127.0.0.1", urlsplit(viewer.url).port, timeout=60)
    connection.request("GET", path, headers={"Host": host} if host else {})
    answer = connection.getresponse()
    body = answer.read()
    connection.close()
    if answer.status != 200:
        return answer.status
    return json.loads(body) if "json" in answer.getheader("Content-Type") else body


def served(product, **options):
    return smgrid.view(product, **{"port": 0, "browser": False, "wait": False} | options)


def map_of(viewer, slot, variable="soil_moisture"):
    return np.frombuffer(get(viewer, f"/api/map?variable={variable}&slot={slot}"), "<f4")


def wait_for_overview(viewer, variable="soil_moisture"):
    for _ in range(600):
        if (state := get(viewer, f"/api/progress?variable={variable}")).get("share", 1) == 1:
            return state
        time.sleep(0.05)
    raise TimeoutError


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(overview, "_IN_MEMORY", 0)
    monkeypatch.setattr(overview, "cache_root", lambda: tmp_path / "cache")
    return tmp_path / "cache"


def test_it_listens_on_loopback_and_serves_only_its_own_files_under_its_own_name(simulated):
    with served(simulated) as viewer:
        port = urlsplit(viewer.url).port
        own = [c for c in psutil.Process().net_connections() if c.laddr.port == port]
        assert {each.laddr.ip for each in own} == {"127.0.0.1"}
        assert b"<title>" in get(viewer, "/", "localhost:9000")
        for path in ("/", "/api/product"):
            assert get(viewer, path, "example.org") == get(viewer, path, "localhost.example") == 403
        assert get(viewer, "/../server.py") in (403, 404)
        assert "has no ../x" in get(viewer, "/api/map?variable=../x")["error"]
        assert "no slot" in get(viewer, "/api/map?variable=truth&slot=400")["error"]
        with pytest.raises(smgrid.SmgridError, match=f"Port {port} cannot be used"):
            served(simulated, port=port)
    with pytest.raises(ConnectionError):
        get(viewer, "/")


def test_the_overview_is_built_once_outside_the_product_and_never_stale(simulated, tmp_path, cache):
    cube = simulated.chunk(y=4, x=4)
    smgrid.write(cube, store := tmp_path / "cube.zarr")
    before, expected = files_of(store), simulated.soil_moisture.values[::-1].reshape(60, -1)
    with served(store) as viewer:
        np.testing.assert_array_equal(map_of(viewer, 301), expected[:, 301])
        wait_for_overview(viewer)
    built = {path: path.stat().st_mtime_ns for path in cache.glob("*/*/*")}
    assert (len(built), files_of(store)) == (6, before)
    with served(store) as viewer:
        for slot in range(300, 310):
            np.testing.assert_allclose(map_of(viewer, slot), expected[:, slot], atol=5e-6)
        assert built == {path: path.stat().st_mtime_ns for path in cache.glob("*/*/*")}
        smgrid.write(cube.assign(soil_moisture=cube.truth), store, overwrite=True)
        now = simulated.truth.values[::-1, :, 5].ravel()
        np.testing.assert_allclose(map_of(viewer, 5), now, atol=5e-6)
        wait_for_overview(viewer)
    assert not any(path.exists() for path in built)


def test_with_no_room_for_an_overview_the_maps_still_come(simulated, tmp_path, cache):
    cache.write_text("a file in the way")
    smgrid.write(simulated, tmp_path / "cube.zarr")
    with served(tmp_path / "cube.zarr") as viewer:
        np.testing.assert_array_equal(
            map_of(viewer, 9, "truth"), simulated.truth[::-1, :, 9].values.ravel()
        )
        assert "SMGRID_CACHE_DIR" in wait_for_overview(viewer, "truth")["error"]


def test_a_long_record_offers_its_percentiles(simulated):
    days = xr.date_range("2016", periods=1200)
    record = simulated[["truth"]].rename(truth="soil_moisture").isel(time=np.arange(1200) % 397)
    record, name = record.assign_coords(time=days), "soil_moisture_percentile"
    expected = smgrid.percentile(record)[name]
    with served(record) as viewer:
        np.testing.assert_array_equal(
            map_of(viewer, 700, name), expected[::-1, :, 700].values.ravel()
        )
        (line,) = get(viewer, f"/api/series?variable={name}&place=%2313")["lines"]
        np.testing.assert_array_equal(np.array(line["values"], "f4"), expected[1, 3])


def test_a_projected_grid_is_drawn_where_its_cells_are():
    crs, x, y = pyproj.CRS.from_epsg(5070), np.arange(8) * 2e4 + 1.5e6, np.arange(6) * 2e4 + 2e6
    to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    lon, lat = to_degrees.transform(*np.meshgrid(x, y))
    values = np.arange(48).reshape(6, 8) / 100
    coords = {"x": x, "y": y, "lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    grid = xr.Dataset(
        {"soil_moisture": (("y", "x"), values)}, coords | {"crs": ((), 0, crs.to_cf())}
    )
    with served(grid.expand_dims(time=xr.date_range("2020", periods=2))) as viewer:
        about = get(viewer, "/api/product")
        drawn = map_of(viewer, 0).reshape(len(about["rows"]) - 1, -1)
    at = np.digitize(lat, about["rows"]) - 1, np.digitize(lon, about["columns"]) - 1
    np.testing.assert_allclose(drawn[at], values, rtol=1e-6)
    assert np.isnan(drawn[0, 0])
