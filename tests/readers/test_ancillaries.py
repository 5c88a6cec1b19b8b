"""MODIS, GeoTIFF and ParFlow."""

import struct
import sys
import tracemalloc
import warnings
from contextlib import suppress

import numpy as np
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyhdf.SD import SD, SDC

import smgrid
from grid_files import RUN, pfb, tiff
from helpers import BOX, PATCH, smap
from smgrid import SmgridError

LST = "formats/modis/MOD11A1.A2021227.h11v05.061.2021228105320.hdf"
RADIUS, TILE = 6371007.181, 1111950.5197665


@pytest.mark.parametrize(("quality", "worst"), [("paper", 1), ("recommended", 0)])
def test_real_modis_matches_a_direct_read(data, quality, worst):
    read, file = smgrid.read(data / LST, quality=quality), SD(str(data / LST))
    for part in ("Day", "Night"):
        stored, flags = file.select(f"LST_{part}_1km")[:], file.select(f"QC_{part}")[:]
        expected = np.where((stored > 0) & (flags % 4 <= worst), stored * 0.02, np.nan)
        ours = read[f"land_surface_temperature_{part.lower()}"]
        np.testing.assert_allclose(ours[..., 0], expected, 1e-6)
        assert ours.count() > 100
    lat = 40 - 300.5 / 120  # tile h11v05 begins at 40° N, and 70° west along the equator
    lon = (-70 + 900.5 / 120) / np.cos(np.radians(lat))
    np.testing.assert_allclose([read.lat[300, 900], read.lon[300, 900]], [lat, lon], atol=1e-6)
    assert read.time == np.datetime64("2021-08-15")


def test_real_modis_is_averaged_into_a_cube(data, tmp_path):
    cube = smgrid.ingest(data / LST, tmp_path / "c.zarr", bbox="-90,38,-86,39.8", grid="36km")
    ours = cube.land_surface_temperature_night.isel(time=0).values
    fine = smgrid.read(data / LST)
    x, y = pyproj.Transformer.from_crs(4326, 6933, always_xy=True).transform(fine.lon, fine.lat)
    half, values = 36032.22 / 2, fine.land_surface_temperature_night.values[..., 0]
    checked = 0
    for row, col in np.argwhere(~np.isnan(ours))[::5]:
        inside = values[(abs(y - cube.y.values[row]) < half) & (abs(x - cube.x.values[col]) < half)]
        if np.count_nonzero(~np.isnan(inside)) > 300:
            assert ours[row, col] == pytest.approx(np.nanmean(inside), abs=0.1)
            checked += 1
    assert checked >= 3


def ndvi_tile(path, h, stored, reliability=0):
    """Tile h, v05, in 2 by 2 cells."""
    file = SD(str(path), SDC.WRITE | SDC.CREATE)
    for name, values in (("NDVI", stored), ("pixel reliability", reliability)):
        array = file.create(f"1 km 16 days {name}", SDC.INT16, (2, 2))
        array[:] = np.int16(np.broadcast_to(values, (2, 2)))
        if name == "NDVI":
            array.setfillvalue(-3000)
            array.scale_factor = 10000.0
        array.endaccess()
    corners = f"UpperLeftPointMtrs=({(h - 18) * TILE:.6f},{4 * TILE:.6f})\n"
    corners += f"LowerRightMtrs=({(h - 17) * TILE:.6f},{3 * TILE:.6f})\nProjection=GCTP_SNSOID"
    stated = {"SHORTNAME": "MOD13A2", "VERSIONID": 61, "PRODUCTIONDATETIME": "2020-08-01"}
    stated |= {"RANGEBEGINNINGDATE": "2020-06-25", "RANGEBEGINNINGTIME": "00:00:00"}
    stated |= {"RANGEENDINGDATE": "2020-07-10", "RANGEENDINGTIME": "23:59:59"}
    core = "".join(f'OBJECT = {key}\nVALUE = "{value}"\n' for key, value in stated.items())
    file.attr("StructMetadata.0").set(SDC.CHAR, corners)
    file.attr("CoreMetadata.0").set(SDC.CHAR, core)
    file.end()


def test_ndvi_scale_is_a_divisor_and_tiles_join(tmp_path):
    ndvi_tile(tmp_path / "a.hdf", 10, [[5000, -3000], [-1000, 8000]], [[0, 0], [1, 3]])
    ndvi_tile(tmp_path / "b.hdf", 11, 2500)
    expected = [[0.5, np.nan, 0.25, 0.25], [-0.1, np.nan, 0.25, 0.25]]
    np.testing.assert_allclose(smgrid.read(tmp_path).ndvi.squeeze(), expected)
    named = smgrid.read(tmp_path, quality="all", variable={"green": "1 km 16 days NDVI"})
    assert named.green[1, 1, 0] == np.float32(0.8)


def test_geotiff_place_fill_scale_and_band(tmp_path):
    stored = np.int16([[[0, 0, 0]] * 2, [[100, 200, -1], [400, 500, 600]]])
    path = tiff(
        tmp_path / "soil.tif", stored, (500_000, 4_000_000), 250, "EPSG:32614", 0.1, nodata=-1
    )
    read = smgrid.read(path, variable={"clay_fraction": "soil.tif:2"}, units={"clay_fraction": "%"})
    np.testing.assert_allclose(read.clay_fraction, [[0.1, 0.2, np.nan], [0.4, 0.5, 0.6]], 1e-6)
    place = pyproj.Transformer.from_crs(32614, 4326).transform(500_625, 3_999_625)
    np.testing.assert_allclose([read.lat[1, 2], read.lon[1, 2]], place)
    assert sorted(smgrid.read(path)) == ["soil_1", "soil_2"]


def test_geotiffs_join_a_cube_as_means_majorities_and_dated_maps(tmp_path):
    smap(tmp_path)
    thirds = {"crs": "EPSG:6933", "size": PATCH.dx / 3}
    thirds["corner"] = (PATCH.x[0] - PATCH.dx / 2, PATCH.y[0] + PATCH.dx / 2)
    stripes = np.tile(np.uint8([10, 10, 70]), (12, 4))
    for name in ("dem", "cover", "ndvi_20200701"):
        tiff(tmp_path / f"{name}.tif", stripes, scale=0.01 if "ndvi" in name else 1, **thirds)
    names = {"elevation": "dem", "land_cover": "cover.tif", "ndvi": "ndvi_%Y%m%d.tif"}
    with pytest.warns(UserWarning, match="elevation has whole numbers"):
        cube = smgrid.ingest(
            tmp_path, tmp_path / "c.zarr", bbox=BOX, variable=names, units={"land_cover": "class"}
        )
    np.testing.assert_allclose(cube.elevation, np.full((4, 4), 30), 1e-5)
    np.testing.assert_array_equal(cube.land_cover, np.full((4, 4), 10))
    np.testing.assert_allclose(cube.ndvi.sel(time="2020-07-01T12:00"), 0.3, 1e-5)


@pytest.mark.parametrize(
    ("profile", "variable", "units", "words"),
    [
        ({"crs": None}, "a", None, "no projection"),
        ({"skew": 0.001}, "a", None, "rotated"),
        ({}, "porosity", None, "units=.'porosity': 'UNITS"),
        ({}, "porosity", "m3/m3", "outside 0 to 1"),
        ({}, "soil_moisture", "vol%", "no date"),
        ({}, "precipitation", "mm", "no date"),
    ],
)
def test_odd_geotiff_is_refused(tmp_path, profile, variable, units, words):
    path = tiff(tmp_path / "map.tif", np.full((2, 2), 45.0), **profile)
    with pytest.raises(SmgridError, match=words):
        smgrid.read(path, variable={variable: "map"}, units=units and {variable: units})


@pytest.mark.parametrize(("module", "extra"), [("rasterio", "geotiff"), ("pyhdf.SD", "modis")])
def test_cut_files_and_missing_extras(tmp_path, monkeypatch, module, extra):
    path = tmp_path / "map"
    tiff(path, np.ones((50, 50))) if extra == "geotiff" else ndvi_tile(path, 10, 1)
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(SmgridError, match="damaged"):
        smgrid.read(path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(SmgridError, match=rf'pip install "\.\[{extra}\]"'):
        smgrid.read(path)


def test_real_pfb_matches_a_value_by_value_read(data):
    path = data / "formats/parflow/press.init.pfb"
    expected = np.full((41, 41, 50), np.nan)
    with open(path, "rb") as file:
        file.seek(64)
        for _ in range(16):
            ix, iy, iz, nx, ny, nz, *_ = struct.unpack(">9i", file.read(36))
            for k, j, i in np.ndindex(nz, ny, nx):
                (expected[iy + j, ix + i, iz + k],) = struct.unpack(">d", file.read(8))
    read = smgrid.read(path)
    np.testing.assert_array_equal(read["values"], expected)
    assert (read.x[1], read.y[40], read.z[0], read["values"].count()) == (1500, 40500, 1, 84050)
    assert smgrid.read(path, variable={"head": "press"}, units={"head": "m"})["head"].units == "m"


WET = {"variable": {"soil_moisture": "wet"}, "units": {"soil_moisture": "m3/m3"}}


@pytest.fixture
def run(tmp_path):
    (folder := tmp_path / "run").mkdir()
    for number in (1, 2):
        values = np.full((2, 20, 30), 0.9)
        values[1] = 0.1 * number
        values[1, 0, 29], values[1, 19, 0] = 0.5, -3.4028234663852886e38
        (folder / f"a.out.wet.0000{number}.pfb").write_bytes(pfb(values))
    (folder / "a.out.wet.00001.pfb.dist").write_text("0\n")
    (folder / "parflow.toml").write_text(RUN)
    return folder


def test_a_parflow_run_gets_its_place_time_and_top_layer(run, tmp_path):
    read = smgrid.read(run, **WET)
    south_east = read.soil_moisture.sel(x=529_500, y=4_000_500)
    np.testing.assert_array_equal(south_east, [0.5, 0.5])
    assert read.soil_moisture.sel(x=500_500, y=4_019_500).isnull().all()
    (run / "a.out.porosity.pfb").write_bytes(pfb(np.full((2, 20, 30), 45.0)))
    names, units = WET["variable"] | {"porosity": "porosity"}, WET["units"] | {"porosity": "vol%"}
    cube = smgrid.ingest(run, tmp_path / "c.zarr", variable=names, units=units)
    assert [str(time)[:13] for time in cube.time.values] == ["2020-07-01T12", "2020-07-02T00"]
    np.testing.assert_allclose(cube.soil_moisture.median(["y", "x"]), [0.1, 0.2], 1e-5)
    np.testing.assert_allclose(cube.porosity.max(), 0.45, 1e-5)
    (run / "parflow.toml").write_text(RUN + "layer = 1")
    rain = smgrid.read(
        run / "*wet*.pfb", variable={"precipitation": "wet"}, units={"precipitation": "mm/h"}
    )
    np.testing.assert_allclose(rain.precipitation[5, 5], [1.2, 2.4], 1e-6)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (None, WET, "no place"),
        (RUN, {}, "'NAME': 'wet'"),
        (RUN, {"variable": WET["variable"]}, "no units"),
        (RUN.replace("origin", "#"), WET, "true origin"),
        (RUN.replace("step", "#"), WET, "no time"),
        (RUN.replace("step", "stop"), WET, "'stop' is not one of"),
        (RUN.replace("32614", "4326"), WET, "not degrees"),
        (RUN.replace("32614", "1"), WET, "correct the parflow.toml"),
        (RUN + "layer = 2", WET, "no layer 2"),
    ],
)
def test_parflow_says_what_it_lacks(run, tmp_path, text, options, words):
    (run / "parflow.toml").write_text(text) if text else (run / "parflow.toml").unlink()
    with pytest.raises(SmgridError, match=words):
        smgrid.ingest(run, tmp_path / "c.zarr", **options)


def test_a_pfb_header_cannot_ask_for_memory_or_leave_gaps(tmp_path):
    content, path = pfb(np.ones((2, 2, 2))), tmp_path / "a.pfb"
    path.write_bytes(content[:64] + struct.pack(">i", 0) + content[68:])
    with pytest.raises(SmgridError, match="overlap or leave gaps"):
        smgrid.read(path)
    path.write_bytes(content[:24] + struct.pack(">3i", 1000, 1000, 100) + content[36:])
    tracemalloc.start()
    with pytest.raises(SmgridError, match="calls for 800,000,136"):
        smgrid.read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


WORDS = st.binary(min_size=4, max_size=4) | st.integers(-2, 5).map(lambda n: struct.pack(">i", n))


@settings(max_examples=80)
@given(
    st.dictionaries(st.integers(0, 45), WORDS, max_size=3),
    st.none() | st.integers(0, 230),
    st.booleans(),
)
def test_any_pfb_gives_a_result_or_our_error(tmp_path_factory, edits, cut, placed):
    content, folder = bytearray(pfb(np.full((2, 2, 3), 0.25))), tmp_path_factory.mktemp("fuzz")
    for word, replacement in edits.items():
        content[4 * word : 4 * word + 4] = replacement
    (folder / "wet.pfb").write_bytes(content[:cut])
    if placed:
        (folder / "parflow.toml").write_text(RUN)
    with suppress(SmgridError), warnings.catch_warnings(action="ignore"):
        moisture = smgrid.read(folder / "wet.pfb", **WET).soil_moisture
        assert 0 < moisture.size <= 12
        assert not ((moisture < 0) | (moisture > 1)).any()
