import shutil
import tracemalloc
from functools import partial

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr

import smgrid
from helpers import files_of, series_cube
from smgrid.cli.report import report
from smgrid.reporting.context import ReportContext, open_validation
from smgrid.reporting.gapfill_page import page_of
from smgrid.reporting.gapfill_sections import maps_at
from smgrid.reporting.page import Note, Picture, render


def parts(page, kind):
    return [part for section in page.sections for part in section.parts if isinstance(part, kind)]


def titles(page):
    return [section.title for section in page.sections]


def test_counts_and_maps_do_not_depend_on_chunks_or_the_order_of_dimensions(simulated):
    product = smgrid.gapfill(simulated, "pqd")
    seen = simulated.soil_moisture.notnull()
    for each in (product, product.transpose("time", "x", "y").chunk(y=4, x=3, time=150)):
        subject = ReportContext.of(each, simulated)
        np.testing.assert_array_equal(subject.survey.by_pixel["retrieval"], seen.sum("time"))
        values = product.soil_moisture.count(["y", "x"])
        np.testing.assert_array_equal(subject.survey.by_slot["value"], values)
        # pqd replaces most retrievals, so these must be the cube's.
        slot = int(seen.sum(["y", "x"]).argmax("time"))
        retrievals = maps_at(subject, slot)["retrieval"]
        np.testing.assert_array_equal(retrievals, simulated.soil_moisture[..., slot])


def test_the_default_pixel_is_the_median_and_another_can_be_chosen(study):
    product = smgrid.open_cube(study / "pqf.zarr")
    rmse = product.rmse.values
    assert (rmse < rmse[ReportContext.of(product).pixel]).sum() == 29  # of 60
    with open_validation(study / "validation") as validation:
        subject = ReportContext.of(product, validation=validation)
        assert (subject.stations.own, subject.series.station.attrs["name"]) == ("pqf", "$x^$")
        assert subject.pixel == (2, 2)  # the station with the middling noise
        place = product.lat[4].item() + 0.02, product.lon[7].item() + 360
        chosen = ReportContext.of(product, validation=validation, place=place)
        assert chosen.pixel == (4, 7)
        assert "station" not in chosen.series


def test_another_product_s_scores_are_not_passed_off_as_ours(study, simulated):
    with open_validation(study / "validation") as validation:
        one_pixel = smgrid.gapfill(simulated.isel(y=1, x=1), "pqd")
        page = page_of(ReportContext.of(one_pixel, validation=validation))
    assert "was not validated" in page.warnings[-1]
    assert not [line for line in page.headlines if "station" in line.label + line.detail]


def test_the_cube_is_found_beside_a_moved_product_and_never_mistaken(simulated, tmp_path, capsys):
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
    report(str(folder / "product.zarr"), tmp_path / "page.html")
    assert "gone or has changed" in capsys.readouterr().err
    text = (tmp_path / "page.html").read_text()
    assert "the rain and the dry-down limbs and the retrievals that the method replaced" in text
    assert "Loss function" in text


def test_a_real_site_has_no_maps_and_is_not_called_simulated(conus):
    site = conus.isel(location=100)
    page = page_of(ReportContext.of(smgrid.gapfill(site), site))
    assert titles(page) == ["The site", "Coverage", "Provenance"]
    assert (page.warnings, parts(page, Note)) == ([], [])
    assert "Loss function" in [picture.title for picture in parts(page, Picture)]


@pytest.mark.parametrize("method", ["linear", "dct", "smoother"])
def test_other_methods_on_points_with_no_coordinates(simulated, method):
    cube = series_cube(simulated.soil_moisture[0, :3], simulated.precipitation[0, :3])
    page = page_of(ReportContext.of(smgrid.gapfill(cube, method), cube))
    drawn = {picture.title for picture in parts(page, Picture)}
    assert {"Gap-filled", "The whole record"} <= drawn
    assert "Loss function" not in drawn
    assert ({"Uncertainty", "delta_z"} <= drawn) == (method == "smoother")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("value", "why"), [(np.nan, "no data"), (0.2, "constant")])
def test_nothing_fitted(simulated, value, why):
    cube = simulated.isel(time=slice(9))
    cube = cube.assign(soil_moisture=xr.full_like(cube.soil_moisture, value))
    page = page_of(ReportContext.of(smgrid.gapfill(cube), cube))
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
        ({"output": tmp_path / "old.html"}, "Use --overwrite"),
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
