"""A DataFrame is read as the CSV file of it is."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import smgrid

TIMES = pd.date_range("2024-01-12", periods=3, freq="12h")
ONE = pd.DataFrame({"time": TIMES, "VWC (%)": [25, np.nan, 12.5], "rain_in": [0, 1, -999]})
TWO = pd.concat([ONE.assign(site="a"), ONE.assign(site="b", rain_in=2)], ignore_index=True)
LOCAL = TIMES.tz_localize("UTC").tz_convert("America/Chicago")
FORMS = {
    "column": ONE,
    "index": ONE.set_index("time"),
    "index and column": ONE.set_index("time", drop=False),
    "unnamed index": ONE.set_index("time").rename_axis(None),
    "index of any name": ONE.set_index("time").rename_axis("when"),
    "index of text": ONE.astype({"time": str}).set_index("time").rename_axis(None),
    "periods": ONE.set_index("time").to_period("12h"),
    "text": ONE.astype(str),
    "objects": ONE.astype(object),
    "categories": ONE.astype("category"),
    "nullable": ONE.convert_dtypes(),
    "float32": ONE.replace(-999, 999.9).astype({"rain_in": "f4", "VWC (%)": "Float32"}),
    "zone": ONE.assign(time=LOCAL),
    "zone as text": ONE.assign(time=LOCAL.astype(str)),
    "zone in the name": ONE.drop(columns="time").assign(
        **{"Time (UTC-6)": LOCAL.tz_localize(None)}
    ),
    "date and hour": ONE.drop(columns="time").assign(date=TIMES.normalize(), hour=[0.0, 12, 0]),
    "reversed, with an empty row": ONE.reindex([2, 7, 1, 0]),
    "units in a second level": ONE.set_axis(
        pd.MultiIndex.from_tuples([("time", ""), ("vwc", "%"), ("rain", "in")]), axis=1
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_values(form):
    before = FORMS[form].copy()
    found = smgrid.read(FORMS[form])
    np.testing.assert_array_equal(found["time"], TIMES)
    np.testing.assert_allclose(found["soil_moisture"], [[0.25, np.nan, 0.125]])
    np.testing.assert_allclose(found["precipitation"], [[0, 25.4, np.nan]])
    pd.testing.assert_frame_equal(FORMS[form], before)


@pytest.mark.parametrize(
    "frame",
    [
        TWO,
        TWO.set_index(["site", "time"]),
        TWO.set_index(["time", "site"]).rename_axis([None, "probe"]),
        TWO.set_index(["site", "time"]).rename_axis([None, None]),
        pd.concat({"a": ONE, "b": ONE.assign(rain_in=2)}),
    ],
)
def test_sites_may_be_in_the_index(frame):
    found = smgrid.read(frame)
    assert found["station"].values.tolist() == ["a", "b"]
    np.testing.assert_allclose(found["precipitation"], [[0, 25.4, np.nan], [50.8] * 3])


def test_local_times_follow_the_clock_change():
    frame = pd.DataFrame({"sm": 0.2}, pd.to_datetime(["2024-03-09 12:00", "2024-03-10 12:00"]))
    found = smgrid.read(frame, units={"time": "America/Chicago"})
    assert found["time"].dt.hour.values.tolist() == [18, 17]


def test_a_frame_is_filled_and_ingested_as_its_file_is(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"date": pd.date_range("2020", periods=50), "sm": rng.random(50)})
    frame = frame.assign(site="a", lat=36.123456789012, lon=-99.1, rain=rng.random(50))
    frame.loc[3::4, "sm"] = np.nan
    frame.to_csv(path := tmp_path / "a.csv", index=False)
    xr.testing.assert_identical(smgrid.read(frame), smgrid.read(path))
    cube = smgrid.open_cube(frame)
    xr.testing.assert_equal(cube, smgrid.open_cube(path))
    assert "source" not in cube.encoding
    xr.testing.assert_equal(*(smgrid.gapfill(each, method="linear") for each in (frame, path)))
    stores = (tmp_path / "frame.zarr", tmp_path / "file.zarr")
    xr.testing.assert_equal(
        *(smgrid.ingest(*each, step="1d") for each in zip((frame, path), stores, strict=True))
    )


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (ONE.drop(columns="time"), "no column is known as time .it has VWC"),
        (ONE.set_index("time").rename_axis("TIMESTAMP_START"), "no column is known as time"),
        (ONE[["time"]], "no column is known as soil_moisture"),
        (ONE[:0], "it has no rows"),
        (pd.DataFrame(), "no column is known as time"),
        (ONE.assign(time=[TIMES[0], None, TIMES[2]]), "row 1 has 'NaT' in column time"),
        (ONE.assign(rain_in=[0, np.inf, 0]), "row 1 has 'inf' in column rain_in"),
        (ONE.assign(rain_in=True), "row 0 has 'True' in column rain_in"),
        (TWO.drop(columns="site"), "rows 0 and 3 give different rain_in"),
    ],
)
def test_messages_name_the_frame_and_the_row(frame, message):
    with pytest.raises(smgrid.SmgridError, match=f"^the DataFrame: {message}"):
        smgrid.read(frame)


def test_several_frames_are_refused():
    with pytest.raises(smgrid.SmgridError, match=r"pandas\.concat"):
        smgrid.read([ONE, ONE])
