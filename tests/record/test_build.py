"""``build`` for each kind of place, against the stand-in's own values."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smgrid
from helpers import command, files_of, statuses
from nasa import SIGNATURE, TOKEN
from nasa_granules import COLLECTIONS, DAY, Granule, read, seconds
from smgrid.parallel.tasks import tracker
from smgrid.readers.area import parse_area
from smgrid.record import choices, progress

AMES, LAKESIDE = (42.03, -93.62), (42.04, -93.78)
FARM = {"points": AMES, "start": "2020-06", "end": "2020-07-05"}
DAYS = {"start": "2020-07-01", "end": "2020-07-04"}
QUICK = DAYS | {"method": "linear", "rain": "imerg-daily"}


def served(lat, lon, days):
    """The stand-in's soil moisture at a place, on (day, morning and evening), with no smgrid."""
    x, y = pyproj.Transformer.from_crs(4326, 6933).transform(lat, lon)
    row, col = int(812 - y / 9008.055210146), int(1928 + x / 9008.055210146)
    paths = ("AM/soil_moisture", "PM/soil_moisture_pm")
    cell = range(row, row + 1), range(col, col + 1)
    values = [
        [
            read(granule, f"/Soil_Moisture_Retrieval_Data_{path}", cell).item()
            for granule in [Granule(COLLECTIONS["SPL3SMP_E"], int(seconds(day)))]
            for path in paths
        ]
        for day in days.strftime("%Y-%m-%d")
    ]
    return np.where(np.array(values) > 0, np.float32(values), np.nan)


def check_retrievals(series, lat, lon):
    """Each retrieval is the stand-in's for that cell. Gives how many there are."""
    days = pd.date_range(series["time"].values[0], series["time"].values[-1] + pd.Timedelta(days=1))
    values = series.dropna("time").values
    assert np.isin(values, served(lat, lon, days.insert(0, days[0] - pd.Timedelta(days=1)))).all()
    return values.size


def test_a_point_equals_ingest_and_gapfill_by_hand(farm):
    period = {"start": "2020-06-01", "end": "2020-07-05"}
    cube = smgrid.ingest(farm / "granules", "c.zarr", bbox="-93.62,42.02,-93.57,42.06", **period)
    by_hand = smgrid.gapfill(cube, "smoother").compute().squeeze(("y", "x"))
    product = smgrid.open_cube(farm / "product.zarr").compute().squeeze("location")
    assert statuses(product) == ["fitted"]
    assert product["soil_moisture"].count() == product.sizes["time"] == 70
    for name in by_hand.data_vars:
        np.testing.assert_array_equal(product[name], by_hand[name], name)

    built = smgrid.open_cube(farm / "cube.zarr").squeeze("location")
    assert check_retrievals(built["soil_moisture"], *AMES) >= 30
    assert built["precipitation"].count() == built["air_temperature"].count() == 70
    table = pd.read_csv(farm / "product.csv")
    np.testing.assert_array_equal(np.float32(table.soil_moisture), product["soil_moisture"])
    assert "42.03°N, 93.62°W" in (farm / "report.html").read_text()


def test_no_file_holds_the_token_or_a_signature(farm):
    files = files_of(farm)
    assert len(files) > 100
    for path, content in files.items():
        assert not re.search(f"{TOKEN}|{SIGNATURE}".encode(), os.fsencode(path) + content), path


def test_a_second_run_changes_nothing_and_other_settings_are_refused(farm, nasa):
    before = files_of(farm)
    done = command("build", "--point=42.03,-93.62", "--start=2020-06", "--end=2020-06", "-o", farm)
    assert (done.stdout, done.stderr) == (f"{farm} is up to date.\n", "")
    for change, message in (
        ({"points": (41.5, -93.62)}, "another place: 42.03°N, 93.62°W, not 41.50°N"),
        ({"points": None, "bbox": "-94,42,-93,43"}, "another place"),
        ({"rain": "nldas"}, "was built with rain='imerg'"),
        ({"method": "pqf"}, "was built with method='smoother'"),
    ):
        with pytest.raises(smgrid.SmgridError, match=message):
            smgrid.build(farm, **FARM | change)
    assert {request.service for request in nasa.log} == {"cmr"}
    assert files_of(farm) == before


def test_a_lost_table_is_written_again_in_a_moved_folder(farm, nasa):
    shutil.copytree(farm, "moved")
    os.remove("moved/product.csv")
    smgrid.build("moved", **FARM)
    assert pd.read_csv("moved/product.csv").equals(pd.read_csv(farm / "product.csv"))
    assert not nasa.seen("opendap")


def test_a_table_of_sites_with_one_at_sea(nasa, tmp_path):
    (tmp_path / "sites.csv").write_text("site,lat,lon\nSea,27,-90\nAmes,42.03,-93.62\n")
    line = "build --points sites.csv --start 2020-07-01 --end 2020-07-04 --method linear -o out"
    done = command(*line.split())
    assert done.returncode == 0, done.stderr
    assert "No gap is filled at 1 site: Sea." in done.stderr
    requests = len(nasa.seen("opendap") + nasa.seen("giovanni"))
    assert re.match(rf"To build in out\n.*total +{requests} request.*Built out", done.stdout, re.S)
    table = pd.read_csv("out/product.csv").groupby("station", sort=False)
    assert table.status.first().to_dict() == {"Sea": "no_data", "Ames": "fitted"}
    ames = smgrid.open_cube("out/cube.zarr")["soil_moisture"].isel(location=1)
    assert check_retrievals(ames, *AMES) >= 2


@pytest.mark.filterwarnings("ignore:Rain is known")
def test_a_point_at_sea_is_an_error_that_says_why():
    with pytest.raises(smgrid.SmgridError, match=r"no usable retrieval for 30.00°N, 40.00°W.*sea"):
        smgrid.build("sea", points=(30, -40), **QUICK | {"end": "2020-07-01"})


def test_a_cell_with_open_water_needs_another_quality_and_no_new_download(nasa):
    with pytest.raises(smgrid.SmgridError, match="quality='all'"):
        smgrid.build("out", points=LAKESIDE, **QUICK)
    nasa.reset()
    smgrid.build("out", points=LAKESIDE, **QUICK, quality="all")
    kept = smgrid.open_cube("out/cube.zarr")["soil_moisture"].squeeze("location")
    assert check_retrievals(kept, *LAKESIDE) >= 2
    before = files_of(Path("out"))
    smgrid.build("out", points=LAKESIDE, **QUICK)
    assert files_of(Path("out")) == before
    assert not nasa.seen("opendap")


def test_at_greenwich_each_pass_has_its_own_slot_and_four_days_are_too_few_for_a_fit():
    with pytest.warns(UserWarning, match="No pixel could be fitted.*longer period"):
        product = smgrid.build("out", bbox="-0.2,51.4,0.2,51.6", **DAYS, rain="imerg-daily")
    assert set(product["time"].dt.hour.values) == {6, 18}
    assert set(statuses(product)) <= {"too_few_retrievals", "no_data"}
    cube, both = smgrid.open_cube("out/cube.zarr").compute(), 0
    for _, cell in cube["soil_moisture"].stack(cell=("y", "x")).groupby("cell"):
        ours = cell.values.reshape(4, 2)
        theirs = served(cell["lat"].item(), cell["lon"].item(), pd.date_range(**DAYS))
        np.testing.assert_array_equal(ours, np.where(np.isnan(ours), np.nan, theirs))
        both += np.isfinite(ours).all(axis=1).sum()
    assert both > 0


def test_a_region_on_the_date_line_is_the_box_with_the_outside_empty():
    corners = [[179.7, -16.7], [-179.7, -16.7], [-179.7, -16.3], [179.7, -16.7]]
    region = {"type": "Polygon", "coordinates": [corners]}
    product = smgrid.build("region", region=region, **QUICK).compute()
    smgrid.build("box", bbox="179.65,-16.75,-179.65,-16.25", **QUICK)
    cut, box = (smgrid.open_cube(f"{name}/cube.zarr").compute() for name in ("region", "box"))
    inside = cut["region_share"] > 0
    assert 0.4 < inside.mean() < 0.8
    for name in ("soil_moisture", "precipitation", "air_temperature"):
        expected = box[name].sel(x=cut["x"], y=cut["y"]).where(inside)
        np.testing.assert_array_equal(cut[name], expected)
    assert cut["precipitation"].count() == inside.sum() * 8
    found = {-1: 0, 1: 0}
    for _, cell in cut["soil_moisture"].stack(cell=("y", "x")).groupby("cell"):
        lat, lon = cell["lat"].item(), (cell["lon"].item() + 180) % 360 - 180
        found[np.sign(lon)] += check_retrievals(cell.squeeze("cell"), lat, lon)
    assert min(found.values()) > 5
    filled = statuses(product).count("fitted")
    assert f"{filled} of {int(inside.sum())} filled" in Path("region/report.html").read_text()


@pytest.mark.filterwarnings("ignore:No pixel could be fitted")
def test_nldas_gives_both_rain_and_air_temperature(nasa):
    smgrid.build("out", bbox="-94,42,-93.5,42.2", **QUICK | {"rain": "nldas", "end": "2020-07-01"})
    cube = smgrid.open_cube("out/cube.zarr")
    assert (
        cube["precipitation"].count()
        == cube["air_temperature"].count()
        == cube["soil_moisture"].size
    )
    assert not nasa.seen(text="M2T1NXSLV")


def test_a_plan_needs_no_login_and_writes_nothing(nasa, monkeypatch):
    monkeypatch.delenv("EARTHDATA_TOKEN")
    plan = smgrid.build("out", points=AMES, start=2021, end=2021, dry_run=True)
    assert 2 * 365 < plan.requests < 760
    assert plan.bytes < 100e6
    assert "2021-01-01 to 2021-12-31" in str(plan)
    with pytest.raises(smgrid.SmgridError, match="EARTHDATA_TOKEN"):
        smgrid.build("other", points=AMES, **QUICK)
    assert {request.service for request in nasa.log} == {"cmr"}
    assert not os.path.exists("out")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"points": None}, "Give a place"),
        ({"bbox": "conus"}, "only one place"),
        ({"points": (-93.62, 42.03)}, "swapped"),
        ({"points": (51.5, 0), "rain": "nldas"}, "NLDAS-2 covers only"),
        ({"rain": "gauges"}, "imerg-daily"),
        ({"quality": "best"}, "recommended"),
        ({"method": "smooth"}, "smoother"),
        ({"start": "2199", "end": None}, "in the future"),
        ({"start": 2010, "end": 2012}, "before SMAP's first day"),
        ({"start": "2021"}, "after"),
        ({"start": "2020-07-05T13:00"}, "shorter than a day"),
    ],
)
def test_bad_input_is_refused_before_any_request(nasa, change, message):
    with pytest.raises(smgrid.SmgridError, match=message):
        smgrid.build("out", **FARM | change)
    assert (nasa.log, os.listdir()) == ([], [])


def test_a_file_of_the_user_is_not_replaced(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(smgrid.SmgridError, match=r"report.html was not made by smgrid.build"):
        smgrid.build(tmp_path, **FARM)
    assert os.listdir() == ["report.html"]


@given(st.floats(-180, 180))
def test_a_slot_is_near_each_pass(lon):
    slots, _ = choices.slots_for(parse_area(points=(10, lon)))
    morning = (6 - lon / 15) * 3600 % DAY
    assert abs(int(slots.nearest(np.array(morning))) * slots.step + slots.offset - morning) <= 9000


def test_a_long_step_says_how_far_it_is(monkeypatch, capsys):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    with progress.in_lines(), tracker.get()("Downloading", 2000) as advance:
        advance()
    assert capsys.readouterr().err == "Downloading: 1 of 2,000\n"


def test_a_profile_is_added_with_no_download_and_later_runs_keep_it(farm):
    shutil.copytree(farm, "farm")
    assert smgrid.build("farm", **FARM, profile=True, dry_run=True).requests == 0
    product = smgrid.build("farm", **FARM, profile=True).compute()
    by_hand = smgrid.profile("farm/cube.zarr")
    np.testing.assert_array_equal(product["soil_moisture_100cm"], by_hand["soil_moisture_100cm"])
    longer = smgrid.build("farm", **FARM | {"end": "2020-07-06"})
    assert pd.read_csv("farm/product.csv")["soil_moisture_100cm"].count() == 72
    np.testing.assert_array_equal(longer["profile_scale"], product["profile_scale"])
    with pytest.raises(smgrid.SmgridError, match="rests on the smoother"):
        smgrid.build("other", **FARM, method="pqf", profile=True)
