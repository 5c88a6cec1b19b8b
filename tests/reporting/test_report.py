import json
import shutil
import tracemalloc
from functools import partial

import dask
import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import smgrid
from helpers import NINE, files_of, series_cube
from smgrid.cli.report import report
from smgrid.reporting.context import ReportContext, open_validation
from smgrid.reporting.gapfill_page import gapfill_page
from smgrid.reporting.gapfill_sections import maps_at
from smgrid.reporting.page import Note, Picture, render
from smgrid.reporting.summaries import contents, summary
from smgrid.synthetic.fine import simulated_pair


def parts(page, kind):
    return [part for section in page.sections for part in section.parts if isinstance(part, kind)]


def titles(page):
    return [section.title for section in page.sections]


def test_counts_and_maps_do_not_depend_on_chunks_or_the_order_of_dimensions(simulated):
    product = smgrid.gapfill(simulated, "pqd")
    seen = simulated.soil_moisture.notnull()
    for each in (product, product.transpose("time", "x", "y").chunk(y=4, x=3, time=150)):
        context = ReportContext.of(each, simulated)
        np.testing.assert_array_equal(context.counts.by_pixel["retrieval"], seen.sum("time"))
        values = product.soil_moisture.count(["y", "x"])
        np.testing.assert_array_equal(context.counts.by_slot["value"], values)
        # pqd replaces most retrievals, so these must be the cube's.
        slot = int(seen.sum(["y", "x"]).argmax("time"))
        retrievals = maps_at(context, slot)["retrieval"]
        np.testing.assert_array_equal(retrievals, simulated.soil_moisture[..., slot])


def test_the_default_pixel_is_the_median_and_another_can_be_chosen(study):
    product = smgrid.open_cube(study / "pqf.zarr")
    rmse = product.rmse.values
    assert (rmse < rmse[ReportContext.of(product).pixel]).sum() == 29  # of 60
    with open_validation(study / "validation") as validation:
        context = ReportContext.of(product, validation=validation)
        assert (context.stations.own, context.series.in_situ.attrs["name"]) == ("pqf", "$x^$")
        assert context.pixel == (2, 2)  # the station with the middling noise
        place = product.lat[4].item() + 0.02, product.lon[7].item() + 360
        chosen = ReportContext.of(product, validation=validation, point=place)
        assert chosen.pixel == (4, 7)
        assert "in_situ" not in chosen.series


def test_another_product_s_scores_are_not_passed_off_as_ours(study, simulated):
    with open_validation(study / "validation") as validation:
        one_pixel = smgrid.gapfill(simulated.isel(y=1, x=1), "pqd")
        page = gapfill_page(ReportContext.of(one_pixel, validation=validation))
    assert "was not validated" in page.warnings[-1]
    assert not [line for line in page.headlines if "station" in line.label + line.detail]


def test_the_cube_is_found_beside_a_moved_product_and_never_mistaken(simulated, tmp_path):
    smgrid.write(simulated, tmp_path / "old" / "cube.zarr")
    part = smgrid.open_cube(tmp_path / "old" / "cube.zarr").isel(y=[3], x=[5], time=slice(50, None))
    smgrid.write(smgrid.gapfill(part, "pqd"), tmp_path / "old" / "product.zarr")
    folder = (tmp_path / "old").rename(tmp_path / "new")
    product = smgrid.open_cube(folder / "product.zarr")
    rain = ReportContext.of(product).series.precipitation
    np.testing.assert_array_equal(rain, simulated.precipitation[3, 5, 50:])

    other = simulated.assign(soil_moisture=simulated.soil_moisture * 0.9)
    smgrid.write(other, folder / "cube.zarr", overwrite=True)
    with pytest.raises(smgrid.SmgridError, match="its retrievals differ"):
        ReportContext.of(product, other)
    with pytest.warns(UserWarning, match="gone or has changed"):
        smgrid.report(folder / "product.zarr", tmp_path / "page.html")
    text = (tmp_path / "page.html").read_text()
    assert "the rain and the dry-down limbs and the retrievals that the method replaced" in text
    assert "Loss function" in text


def test_a_real_site_has_no_maps_and_is_not_called_simulated(conus):
    site = conus.isel(location=100)
    page = gapfill_page(ReportContext.of(smgrid.gapfill(site), site))
    assert titles(page) == ["The site", "Coverage", "Provenance"]
    assert (page.warnings, parts(page, Note)) == ([], [])
    assert "Loss function" in [picture.title for picture in parts(page, Picture)]


@pytest.mark.parametrize("method", ["linear", "dct", "smoother"])
def test_other_methods_on_points_with_no_coordinates(simulated, method):
    cube = series_cube(simulated.soil_moisture[0, :3], simulated.precipitation[0, :3])
    page = gapfill_page(ReportContext.of(smgrid.gapfill(cube, method), cube))
    drawn = {picture.title for picture in parts(page, Picture)}
    assert {"Gap-filled", "The whole record"} <= drawn
    assert "Loss function" not in drawn
    assert ({"Uncertainty", "delta_z"} <= drawn) == (method == "smoother")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("value", "why"), [(np.nan, "no data"), (0.2, "constant")])
def test_nothing_fitted(simulated, value, why):
    cube = simulated.isel(time=slice(9))
    cube = cube.assign(soil_moisture=xr.full_like(cube.soil_moisture, value))
    with pytest.warns(UserWarning, match="No pixel could be fitted"):
        product = smgrid.gapfill(cube)
    page = gapfill_page(ReportContext.of(product, cube))
    assert "No pixel could be fitted" in page.warnings[-1]
    assert parts(page, Note)[0].text.endswith(f"{why}.")
    assert titles(page) == ["One pixel", "Coverage", "Provenance"]
    assert ">nan" not in render(page)


def test_a_lazy_product_is_never_held_whole(simulated):
    block = smgrid.gapfill(simulated, "linear")

    def tiled(array):
        """Eight by eight blocks, each made only when it is needed, as if it were read."""
        make = partial(np.tile, array.values, (4, 4, 1)[: array.ndim])
        chunks = ((24,) * 8, (40,) * 8, (400,))[: array.ndim]
        lazy = dask.array.map_blocks(lambda: make(), chunks=chunks, dtype=array.dtype)
        return array.dims, lazy, array.attrs

    variables = {name: tiled(array) for name, array in block.items()}
    product = xr.Dataset(variables, {"time": block.time.values}, block.attrs)
    tracemalloc.start()
    with dask.config.set(num_workers=2):
        maps = maps_at(ReportContext.of(product), 200)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(maps["soil_moisture"][-6:, -10:], block.soil_moisture[..., 200])
    assert peak < product.flag.nbytes


def test_the_close_up_is_where_the_retrievals_are():
    moisture = np.full(600, np.nan)
    moisture[::20], moisture[300:480] = 0.1, 0.2
    cube = series_cube(moisture)
    assert ReportContext.of(smgrid.gapfill(cube, "linear"), cube).close_up == slice(300, 480)


def test_mistakes_are_named_and_change_nothing(study, tmp_path):
    (tmp_path / "old.html").write_text("mine")
    (tmp_path / "bad").mkdir()
    shutil.copy(tmp_path / "old.html", tmp_path / "bad" / "validation.nc")
    before = files_of(tmp_path)
    for wrong, cause in (
        ({"output": tmp_path / "old.html"}, "overwrite=True"),
        ({"output": tmp_path / "bad" / "validation.nc", "overwrite": True}, "end its name"),
        ({"product": str(study / "cube.zarr")}, "not a gap-filled product"),
        ({"cube": str(study / "linear.zarr")}, "gap-filled itself"),
        ({"validation": study}, "no such file"),
        ({"validation": tmp_path / "bad"}, "is damaged"),
        ({"pixel": "-96,40"}, "takes LAT,LON"),
        ({"pixel": "nan,0"}, "takes LAT,LON"),
        ({"pixel": "40,96"}, "no pixel at 40.00°N, 96.00°E"),
    ):
        usual = {"product": str(study / "pqf.zarr"), "output": tmp_path / "new.html"}
        with pytest.raises(smgrid.SmgridError, match=cause):
            report(**usual | wrong)
    assert files_of(tmp_path) == before


@pytest.fixture
def pages(monkeypatch):
    """The pages that ``report`` makes, with no figure drawn, as drawing takes most of the time."""
    made = []
    monkeypatch.setattr("smgrid.reporting.pictures.Figure.savefig", lambda *_, **__: None)
    monkeypatch.setattr("smgrid.reporting.report.write_page", lambda page, _: made.append(page))
    return made


def test_a_product_made_in_memory_says_why_it_has_no_rain(simulated, tmp_path):
    product = smgrid.gapfill(simulated.isel(y=1, x=1), "linear")
    with pytest.warns(UserWarning, match="made from a cube in memory.* with cube="):
        page = smgrid.report(product, tmp_path / "r.html")
    assert page == tmp_path / "r.html"
    assert "Give that cube with cube=" in page.read_text()
    assert "gone" not in page.read_text()


@pytest.mark.filterwarnings("error")
def test_the_report_of_a_real_table_has_its_rain_from_any_folder(
    data, tmp_path, monkeypatch, pages
):
    monkeypatch.chdir(data / "conus")
    smgrid.write(smgrid.gapfill("three_sites.csv"), tmp_path / "t.zarr")
    monkeypatch.chdir(tmp_path)
    smgrid.report("t.zarr", "t.html", point="site-b")
    assert parts(pages[0], Note) == []
    assert pages[0].sections[1].lead.startswith("site-b (44.90°N, 101.0")
    rain = pd.read_csv(data / "conus" / "three_sites.csv").query("location == 'site-b'")
    drawn = ReportContext.of("t.zarr", point="site-b").series.precipitation
    np.testing.assert_allclose(drawn, rain.precipitation, atol=1e-5)


def test_a_table_is_read_again_with_its_columns_units_and_step(tmp_path, pages):
    days = pd.date_range("2020-01-01 12:00", periods=8, freq="12h")
    table = pd.DataFrame({"time": days, "a": [20, 21, 22, np.nan] * 2, "b": 1.0, "rain": 7.0})
    table.to_csv(path := tmp_path / "site.csv", index=False)
    cube = smgrid.open_cube(
        path,
        variable={"soil_moisture": "a", "precipitation": "b"},
        units={"soil_moisture": "vol%", "precipitation": "in"},
        step="1d",
    )
    product = smgrid.gapfill(cube, "linear")
    for given in (None, path, table):
        rain = ReportContext.of(product, given).series.precipitation
        np.testing.assert_allclose(rain[1:4], 2 * 25.4, rtol=1e-6)
    smgrid.report(product, tmp_path / "no_positions.html")
    assert titles(pages[0]) == ["The site", "Coverage", "Provenance"]

    # Release 0.1.0 did not record the options. The column named "rain" must not be taken.
    table.rename(columns={"a": "soil_moisture (vol%)"}).to_csv(path, index=False)
    record = json.loads(product.attrs["smgrid_ingest"])
    del record["table"]
    assert ReportContext.of(product.assign_attrs(smgrid_ingest=json.dumps(record))).cube is None


@pytest.mark.parametrize("held", ["long names", "time zone", "stacked"])
def test_datasets_as_users_hold_them(simulated, held):
    cube = simulated.swap_dims(y="lat", x="lon").drop_vars(["y", "x"])
    cube = {
        "long names": cube.rename(lat="latitude", lon="longitude"),
        "time zone": cube.assign_coords(
            time=cube.indexes["time"].tz_localize("UTC").tz_convert("America/Chicago")
        ),
        "stacked": cube.stack(location=("lat", "lon")),
    }[held]
    point = simulated.lat[4].item(), simulated.lon[7].item()
    series = ReportContext.of(smgrid.gapfill(cube, "linear"), cube, point=point).series
    np.testing.assert_array_equal(series.time, simulated.time)
    np.testing.assert_array_equal(series.precipitation, simulated.precipitation[4, 7])


def test_a_validation_in_memory_gives_the_headlines_of_its_folder(study, tmp_path, pages):
    in_memory = xr.load_dataset(study / "validation" / "validation.nc")
    smgrid.report(study / "pqf.zarr", tmp_path / "r.html", validation=in_memory)
    r = in_memory.pearson.sel(product="pqf", subset="overall").median().item()
    assert pages[0].headlines[3][:2] == (f"{r:.2f}", "R against stations")
    with pytest.raises(smgrid.SmgridError, match="is a validation"):
        smgrid.report(in_memory, tmp_path / "r.html")


def test_each_result_gets_its_own_page(simulated, tmp_path, pages):
    cube = simulated.isel(y=slice(2), x=slice(2))
    filled = smgrid.gapfill(cube, "linear")
    daily = smgrid.sm2rain.daily(cube, "linear")
    parameters = smgrid.sm2rain.calibrate(daily.chunk())
    rain = smgrid.sm2rain.estimate(daily, parameters)
    pair = simulated_pair(NINE.window(range(270, 272), range(900, 902)), "2020-05-01", 3)
    comparison = smgrid.compare({"a": filled, "b": cube}, reference=filled)
    for result in (comparison, parameters, rain, smgrid.downscale(*pair, "repeat")):
        smgrid.report(result, tmp_path / "r.html")
    assert [page.title for page in pages] == [
        "Soil moisture products compared",
        "SM2RAIN calibration",
        "Rain estimated by SM2RAIN",
        "Downscaled soil moisture: repeat",
    ]


def test_summaries_of_uneven_times_and_of_no_time(simulated, tmp_path):
    product = smgrid.gapfill(simulated, "linear")
    means = {"months": product.resample(time="MS").mean(), "map": product.mean("time")}
    for name, each in means.items():
        smgrid.write(each.assign_attrs(product.attrs), tmp_path / name)
        means[name] = dict(summary(store := smgrid.open_cube(tmp_path / name)) + contents(store))
        with pytest.raises(smgrid.SmgridError, match=r"uneven|time dimension"):
            smgrid.report(tmp_path / name, tmp_path / "r.html")
    assert means["months"]["Time"].startswith("8 times, unevenly spaced, 2020-01-01")
    assert means["map"]["Place"].startswith("6 x 10 cells, lat 41.")
    assert "Time" not in means["map"]


@pytest.mark.filterwarnings("ignore:.*rain")
def test_the_summary_says_which_hours_daily_rain_was_taken_for():
    days = pd.date_range("2020-06-01", periods=6).strftime("%Y-%m-%d")
    table = pd.DataFrame({"date": days, "soil_moisture": np.linspace(0.1, 0.2, 6), "rain": 1.0})
    cube = smgrid.open_cube(table, step="12h")
    for each in (cube, smgrid.gapfill(cube, "linear")):
        assert ("Rain", "each value is taken to be for the 24 h that begin on its date") in summary(
            each
        )
