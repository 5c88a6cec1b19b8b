"""One day's rain lands in the same slots from every format."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smgrid
from grid_files import by_time, grid, saved
from point_files import cf
from smgrid.cube.schema import recorded
from smgrid.readers import intervals

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DAYS = pd.date_range("2020-06-03", periods=5)
RAIN = np.array([0.0, 0, 8, 0, 0])  # on 5 June
TABLE = pd.DataFrame({"date": DAYS, "sm": [0.1, 0.1, 0.3, 0.2, 0.2], "rain": RAIN})
BOX = "-99.95,40.05,-99.85,40.15"
FIFTH = {"06-05 12": 4, "06-06 00": 4}
FOURTH = {"06-04 12": 4, "06-05 00": 4}


def wet_slots(cube):
    rain = cube.precipitation.isel(dict.fromkeys(cube.precipitation.dims[:-1], 0)).to_series()
    return {f"{time:%m-%d %H}": round(mm, 4) for time, mm in rain[rain > 0].items()}


def written(kind, folder, name="precipitation", days=slice(None), **attrs):
    if kind == "table":
        TABLE.rename(columns={"rain": name}).to_csv(folder / "a.csv", index=False)
        return folder / "a.csv"
    if kind == "series":
        return cf(folder / "a.nc", DAYS, attrs=attrs, **{name: (RAIN, "mm")})
    made = grid(DAYS[days], **{name: (by_time(RAIN[days]), "mm")}).assign_attrs(attrs)
    return saved(made, folder / f"{days.start}.nc")


@pytest.mark.parametrize("name", ["precipitation", "pr"])
@pytest.mark.parametrize("kind", ["table", "series", "grid"])
def test_rain_dated_5_june_falls_on_5_june(kind, name, tmp_path):
    options = {"variable": {"precipitation": name}, "bbox": BOX if kind == "grid" else None}
    with pytest.warns(UserWarning, match="taken to (have fallen on its date|be for the 24 h)"):
        cube = smgrid.ingest(written(kind, tmp_path, name), tmp_path / "c.zarr", **options)
    assert wet_slots(cube) == FIFTH
    assert "24 h that begin on" in recorded(cube, "ingest")["time_stamps"]["precipitation"]


@pytest.mark.parametrize("kind", ["table", "series", "grid"])
def test_on_its_own_step_a_row_keeps_its_rain(kind, tmp_path):
    box = BOX if kind == "grid" else None
    cube = smgrid.ingest(written(kind, tmp_path), tmp_path / "c.zarr", step="1d", bbox=box)
    assert wet_slots(cube) == {"06-05 00": 8}


@pytest.mark.parametrize(
    ("table", "time", "step", "expected"),
    [
        (TABLE, None, None, {"06-05 00": 8}),
        (TABLE, None, "12h", FIFTH),
        (TABLE.drop(columns="sm")[:3], None, "12h", FIFTH),
        (TABLE.assign(date=DAYS.strftime("%d %b %Y")), None, "12h", FIFTH),
        (TABLE.assign(date=range(43985, 43990)), "excel", "12h", FIFTH),
        (TABLE, "UTC-12", "12h", {"06-06 00": 4, "06-06 12": 4}),
        (TABLE, "end", "12h", FOURTH),
        (TABLE, "start", None, {"06-06 00": 8}),
        (TABLE.assign(date=DAYS.strftime("%Y-%m-%d 00:00")), None, "12h", FOURTH),
    ],
)
def test_a_table_that_is_filled(table, time, step, expected):
    cube = smgrid.open_cube(table, units=time and {"time": time}, step=step)
    assert wet_slots(cube) == expected


def test_only_a_guess_that_moves_rain_is_warned_of(recwarn):
    smgrid.open_cube(TABLE)
    assert not recwarn
    with pytest.warns(UserWarning, match="end at 00:00 on its date.*'start'"):
        smgrid.open_cube(TABLE.assign(date=DAYS.tz_localize("UTC")), step="12h")


def test_a_file_that_smgrid_wrote_still_ends_at_its_stamps(tmp_path):
    path = written("series", tmp_path, smgrid_format_version=1)
    assert wet_slots(smgrid.ingest(path, tmp_path / "c.zarr")) == FOURTH


@pytest.mark.parametrize(("released", "expected"), [(False, FIFTH), (True, FOURTH)])
def test_an_append_takes_stamps_as_its_cube_did(released, expected, tmp_path, monkeypatch):
    first, second = (written("grid", tmp_path, days=days) for days in (slice(0, 2), slice(2, 5)))
    with monkeypatch.context() as patch:
        if released:  # then stamps were ends, and the record did not say so
            patch.setattr(intervals, "_plain_mark", lambda *_: "end")
            patch.setattr(intervals, "_notes", lambda *_: {})
        smgrid.ingest(first, tmp_path / "c.zarr", bbox=BOX)
    cube = smgrid.ingest(second, tmp_path / "c.zarr", append=True)
    assert wet_slots(cube) == expected
    assert cube.precipitation.notnull().all()


def test_a_site_may_have_daily_rows_in_one_file_and_hourly_rows_in_another(tmp_path):
    (tmp_path / "a.csv").write_text("site,date,rain\na,2020-06-04,0\na,2020-06-05,8\n")
    hours = "".join(f"a,2020-06-05 {hour:02}:00,1\n" for hour in range(1, 13))
    (tmp_path / "b.csv").write_text(f"site,time,rain\n{hours}")
    cube = smgrid.ingest(tmp_path, tmp_path / "c.zarr")
    assert_allclose(cube.precipitation[0], [0, 0, 4, 4, 12])
