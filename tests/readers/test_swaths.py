"""SMAP L2, SMAP/Sentinel-1 and JAXA AMSR2."""

import shutil

import h5py
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import smgrid
from helpers import NINE, smap
from smgrid import SmgridError

L2 = "formats/smap-l2/SMAP_L2_SM_P_02801_A_20150811T013002_R18290_001.h5"
GROUP = "Soil_Moisture_Retrieval_Data"
TO_DEGREES = pyproj.Transformer.from_crs(6933, 4326, always_xy=True)


def centres(rows, cols, size):
    x, y = -17367530.4451615 + (cols + 0.5) * size, 7314540.8306386 - (rows + 0.5) * size
    lon, lat = TO_DEGREES.transform(x, y)
    return np.float32(lat), np.float32(lon)


def since_2000(text):
    return (pd.Timestamp(text) - pd.Timestamp("2000-01-01 12:00")).total_seconds()


def at(dataset, lat, lon):
    y, x = (
        np.abs(dataset[k].values[:, None] - v).argmin(0) for k, v in (("lat", lat), ("lon", lon))
    )
    return {name: variable.values[y, x].squeeze() for name, variable in dataset.items()}


@pytest.fixture(scope="module")
def direct(data):
    with h5py.File(data / L2) as file:
        arrays = {name: file[GROUP][name][()] for name in file[GROUP]}
    return {name: values[arrays["soil_moisture"] >= 0] for name, values in arrays.items()}


def test_real_l2_matches_a_direct_read(data, direct):
    read = smgrid.read(data / L2, quality="all")
    ours = at(read, direct["latitude"], direct["longitude"])
    assert (read.soil_moisture.count(), (read.soil_moisture > 0.5).sum()) == (1333, 181)
    for name, theirs in {
        "soil_moisture": "soil_moisture_option3",
        "brightness_temperature": "tb_v_corrected",
        "vegetation_opacity": "vegetation_opacity_option2",
        "albedo": "albedo",
        "roughness": "roughness_coefficient",
        "surface_temperature": "surface_temperature",
        "clay_fraction": "clay_fraction",
        "incidence_angle": "boresight_incidence",
    }.items():
        expected = np.where(direct[theirs] == -9999, np.nan, direct[theirs])
        np.testing.assert_array_equal(ours[name], expected)
    whole_seconds = direct["tb_time_utc"].astype("S19").astype("datetime64[s]")
    assert (np.abs(ours["acquisition_time"] - whole_seconds) <= np.timedelta64(1, "s")).all()


def test_real_l2_is_screened_and_ingested_once(data, direct, tmp_path):
    shutil.copy(data / L2, tmp_path / "renamed.dat")
    paths = [data / L2, tmp_path / "renamed.dat"]
    cube = smgrid.ingest(paths, tmp_path / "c.zarr", quality="recommended", bbox="-180,40,-100,80")
    good = (direct["retrieval_qual_flag"] & 1 == 0) & (direct["longitude"] < -100)
    good &= (direct["latitude"] > 40) & (direct["latitude"] < 80)
    ours = at(cube[["soil_moisture"]].load(), direct["latitude"][good], direct["longitude"][good])
    np.testing.assert_array_equal(ours["soil_moisture"], direct["soil_moisture"][good])
    assert cube.retrieval_count.sum() == good.sum() > 400
    assert list(cube.time.values) == [np.datetime64("2015-08-11T00:00")]


def enhanced(path, shift=0, **changes):
    """Indices that would fit the 36 km grid too."""
    rows, cols = np.array([300, 301, 303]), np.array([900, 905, 901])
    lat, lon = centres(rows, cols, 9008.055210146)
    arrays = {
        "EASE_row_index": np.uint16(rows + shift),
        "EASE_column_index": np.uint16(cols),
        "latitude": lat,
        "longitude": lon,
        "soil_moisture": np.float32([0.1, 0.2, 0.3]),
        "retrieval_qual_flag": np.uint16([0, 8, 5]),
        "tb_time_seconds": np.full(3, since_2000("2020-07-01 23:10")),
    } | changes
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            if values is not None:
                file[f"{GROUP}/{name}"] = values
    return lat, lon


def test_enhanced_l2_is_on_the_9_km_grid(tmp_path):
    lat, lon = enhanced(tmp_path / "a.h5")
    cube = smgrid.ingest(tmp_path / "a.h5", tmp_path / "c.zarr", quality="recommended").load()
    assert (cube.soil_moisture.shape, str(cube.time.values[0])[:13]) == ((4, 6, 1), "2020-07-02T00")
    ours = at(cube[["soil_moisture"]], lat, lon)["soil_moisture"]
    np.testing.assert_allclose(ours, [0.1, 0.2, np.nan])
    np.testing.assert_allclose(cube.lat[0], lat[0], atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"shift": 1}, "do not match"),
        ({"tb_time_seconds": None}, "lacks tb_time_seconds"),
        ({"tb_time_seconds": np.ones(2)}, "same size"),
        ({"tb_time_seconds": np.ones(3)}, "since 2000"),
        ({"soil_moisture": np.float32([10, 20, 30])}, "percent"),
    ],
)
def test_odd_l2_is_refused(tmp_path, changes, words):
    enhanced(tmp_path / "a.h5", **changes)
    with pytest.raises(SmgridError, match=words):
        smgrid.read(tmp_path / "a.h5", quality="all")


def scene(folder, moisture, col=2700, counter=1, flags=0):
    moisture = np.float32(moisture)
    rows, cols = np.indices(moisture.shape) + np.array([900, col])[:, None, None]
    lat, lon = centres(rows, cols, 3002.6850700487)
    arrays = {"latitude": lat, "longitude": lon, "soil_moisture": moisture}
    arrays |= {"EASE_row_index": np.uint16(rows), "EASE_column_index": np.uint16(cols)}
    arrays["retrieval_qual_flag"] = np.broadcast_to(np.uint16(flags), moisture.shape)
    arrays["spacecraft_overpass_time_seconds"] = np.full(lat.shape, since_2000("2020-07-02 12:40"))
    for name, value in {
        "sigma0_vv_aggregated": 0.08,
        "sigma0_vh_aggregated": 0.02,
        "tb_v_disaggregated": 260,
        "soil_moisture_apm": 0.7,
        "sigma0_vv_aggregated_apm": 0.7,
    }.items():
        arrays[name] = np.float32(np.where(moisture < 0, -9999, value))
    name = f"SMAP_L2_SM_SP_1AIWDV_20200702T124000_20200701T003000_{col}_R17000_00{counter}.h5"
    with h5py.File(folder / name, "w") as file:
        for key, values in arrays.items():
            file[f"{GROUP}_3km/{key}_3km"] = values
        file[f"{GROUP}_1km/soil_moisture_1km"] = np.zeros((6, 9), "f4")
    return lat, lon


def test_sentinel_scene(tmp_path):
    lat, lon = scene(tmp_path, [[0.1, 0.2, 1.4], [-9999, 0.3, 0.4]], flags=[[0, 0, 0], [0, 8, 0]])
    read = smgrid.read(tmp_path).squeeze("time")
    np.testing.assert_allclose(read.soil_moisture, [[0.1, 0.2, np.nan], [np.nan, np.nan, 0.4]])
    np.testing.assert_allclose([*read.lat, *read.lon], [*lat[:, 0], *lon[0]], atol=1e-4)
    assert read.time == np.datetime64("2020-07-02T12:40")
    inputs = read[["backscatter_vv", "backscatter_vh", "brightness_temperature"]].isel(y=0, x=0)
    np.testing.assert_allclose(inputs.to_array(), [0.08, 0.02, 260])
    assert smgrid.read(tmp_path, quality="all").soil_moisture.count() == 4


def test_sentinel_scenes_join_and_the_last_copy_wins(tmp_path):
    scene(tmp_path, [[0.5, 0.5, 0.5]] * 2)
    scene(tmp_path, [[0.1, 0.2, -9999]] * 2, counter=2)
    scene(tmp_path, [[0.3, 0.4]] * 2, col=2702, counter=2)
    cube = smgrid.ingest(list(tmp_path.iterdir()), tmp_path / "c.zarr", retrieval_inputs=True)
    np.testing.assert_allclose(cube.soil_moisture[0, :, 0], [0.1, 0.2, 0.3, 0.4])
    np.testing.assert_allclose(cube.backscatter_vh, 0.02)
    assert cube.retrieval_count.max() == 1


def test_overlapping_scenes_are_averaged_in_one_go_or_two_and_then_downscaled(tmp_path):
    paths = []
    for folder, value, col in (("west", 0.1, 2700), ("east", 0.3, 2703)):
        (tmp_path / folder).mkdir()
        scene(tmp_path / folder, np.full((6, 6), value), col)
        paths.append(tmp_path / folder)
    west, north = centres(899.6, 2699.6, 3002.6850700487)[::-1]
    east, south = centres(905.4, 2711.4, 3002.6850700487)[::-1]
    options = {"retrieval_inputs": True, "bbox": (west, south, east, north)}
    fine = smgrid.ingest(paths, tmp_path / "fine", **options)
    expected = np.repeat([0.1, 0.2, 0.3, np.nan], 3)
    np.testing.assert_allclose(fine.soil_moisture[0, :, 0], expected, rtol=1e-6)
    smgrid.ingest(paths[0], tmp_path / "twice", **options)
    xr.testing.assert_equal(smgrid.ingest(paths, tmp_path / "twice", append=True), fine)

    below = NINE.window(range(300, 302), range(900, 904))
    passes = [
        smap(tmp_path, day, below, AM={"tb_v_corrected": 260})
        for day in ("2020-07-02", "2020-07-03")
    ]
    result = smgrid.downscale(smgrid.ingest(passes, tmp_path / "coarse", **options), fine)
    np.testing.assert_allclose(
        result.soil_moisture[0, :, 0], np.nan_to_num(expected, nan=0.25), rtol=1e-6
    )
    assert (result.soil_moisture[..., 1] == 0.25).all()


def jaxa(folder, west, africa=True, minutes=1170, name="20200701_01D_EQMA_L3SGSMC", cells=10):
    """One cell in Iowa, at 13:17 solar time, and perhaps central Africa."""
    values = np.full((180 * cells, 360 * cells, 1), -32768, "i2")
    times = np.full(values.shape[:2], -32767, "i2")
    iowa = int((90 - 42.05) * cells), int((-93.25 - west) % 360 * cells)
    values[iowa], times[iowa] = 253, minutes
    if africa:
        congo = np.s_[80 * cells : 100 * cells, (18 - west) * cells : (28 - west) * cells]
        values[congo], times[congo] = 400, 720
    with h5py.File(path := folder / f"GW1AM2_{name}HF3300300.h5", "w") as file:
        array = file.create_dataset("Geophysical Data", data=values, compression=1)
        array.attrs["SCALE FACTOR"], array.attrs["UNIT"] = np.float32([0.1]), np.array([b"%"])
        file.create_dataset("Time Information", data=times, compression=1)
    return path


@pytest.mark.parametrize("west", [0, -180])
@pytest.mark.parametrize(("africa", "minutes"), [(True, 450), (False, 1170)])
def test_jaxa_is_placed_by_its_coastline_or_else_its_clock(tmp_path, west, africa, minutes):
    read = smgrid.read(jaxa(tmp_path, west, africa, minutes), bbox="-94,41,-92,43")
    cell = read.soil_moisture.where(read.soil_moisture.notnull(), drop=True)
    np.testing.assert_allclose(
        [cell.item(), cell.lat[0], cell.lon[0]], [0.253, 42.05, -93.25], 1e-6
    )
    assert cell.time == np.datetime64("2020-07-01") + np.timedelta64(minutes, "m")


def test_jaxa_quarter_degree_ingests(tmp_path):
    cube = smgrid.ingest(jaxa(tmp_path, 0, cells=4), tmp_path / "c.zarr", bbox="20,0,21,1")
    np.testing.assert_allclose(cube.soil_moisture, np.full((4, 4, 1), 0.4), 1e-6)
    assert cube.time == np.datetime64("2020-07-01T12:00")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"africa": False, "minutes": 810}, "neither"),
        ({"name": "20200701_01D_EQMA_L3SGSND"}, "SND"),
    ],
)
def test_odd_jaxa_is_refused(tmp_path, changes, words):
    with pytest.raises(SmgridError, match=words):
        smgrid.read(jaxa(tmp_path, 0, cells=4, **changes))
