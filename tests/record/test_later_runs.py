"""A build after faults, after a kill, and on a later day."""

import re
import shutil
import signal
from functools import partial
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
import xarray as xr

import smgrid
from nasa import TOKEN
from processes import Running, at_change
from smgrid.record import steps

AMES = (42.03, -93.62)
FARM = {"points": AMES, "start": "2020-06", "end": "2020-07-05"}
LINE = "build --point 42.03,-93.62 --start 2020-06 --end 2020-07-05 -o out".split()  # noqa: SIM905


def opened(folder, name):
    return smgrid.open_cube(f"{folder}/{name}.zarr").compute()


def assert_same_record(folder, other):
    for name in ("cube", "product"):
        xr.testing.assert_equal(opened(folder, name), opened(other, name))
    assert Path(folder, "product.csv").read_text() == Path(other, "product.csv").read_text()
    assert "The whole record" in Path(folder, "report.html").read_text()


def failing_after(monkeypatch, step, **settings):
    """Build until that step has written its result, but has not noted it."""
    real = getattr(steps, step)

    def fail(*args, **kwargs):
        real(*args, **kwargs)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(steps, step, fail)
        with pytest.raises(KeyboardInterrupt):
            smgrid.build("out", **settings)


def killed_at(store, number=0):
    done = Running(*LINE, before=partial(at_change, store, number, "changes.log")).result()
    assert done.returncode == -signal.SIGKILL, done.stderr
    assert TOKEN not in done.stdout + done.stderr


@pytest.mark.filterwarnings("ignore:.*instead")
def test_failing_answers_and_a_kill_at_each_stage_end_in_the_same_record(farm, nasa, monkeypatch):
    killed_at("granules", 12)
    assert 0 < len(list(Path("out/granules").glob("[!.]*"))) < 20
    nasa.fail_randomly(0.1, seed=3, services=("opendap", "giovanni", "files", "signed"))
    for fault, service in (("503", "cmr"), ("400", "opendap"), ("hang-up", "opendap")):
        nasa.fail(fault, service=service)
    nasa.fail("cut-no-length", service="giovanni")
    with monkeypatch.context() as patch:
        patch.setattr(steps, "ingest", lambda *_, **__: signal.default_int_handler(2, None))
        with pytest.raises(KeyboardInterrupt):
            smgrid.build("out", **FARM)
    assert len({request.fault for request in nasa.log}) > 5
    nasa.reset()
    killed_at("parts", 2)
    assert not list(Path("out/parts").glob("*.zarr"))
    failing_after(monkeypatch, "ingest", **FARM)
    failing_after(monkeypatch, "write", **FARM)  # the cube
    killed_at("product.zarr", 5)
    assert not Path("out/product.zarr").exists()
    for step in ("write", "export", "report"):
        failing_after(monkeypatch, step, **FARM)
    smgrid.build("out", **FARM)
    assert_same_record("out", farm)
    assert not nasa.seen("opendap") + nasa.seen("giovanni")


def test_later_runs_fetch_only_new_days_and_refit_for_a_better_granule(farm, nasa, monkeypatch):
    shutil.copytree(farm, "out")
    longer = FARM | {"end": "2020-07-08"}
    for step in ("ingest", "write"):
        failing_after(monkeypatch, step, **longer)
    product = smgrid.build("out", **longer).compute()
    days = [re.search(r"[._](2020\d{4})[._]", unquote(r.url))[1] for r in nasa.seen("opendap")]
    assert sorted(days) == sorted(["20200707", "20200708", "20200709"] * 2)  # with a day's margin
    assert all(r.fields["time"] >= "2020-07-06" for r in nasa.seen("giovanni"))
    assert product["soil_moisture"].count() == product.sizes["time"] == 76
    before, cube = opened(farm, "product"), opened("out", "cube")
    xr.testing.assert_equal(cube.isel(time=slice(70)), opened(farm, "cube"))
    xr.testing.assert_equal(product, smgrid.append(before, cube))

    seen = cube["soil_moisture"].dropna("time")["time"]
    morning = seen[seen.dt.hour == 12].values[3]
    nasa.reprocess(str(morning)[:10])
    revised, new = smgrid.build("out", **longer).compute(), opened("out", "cube")
    assert (new - cube)["soil_moisture"].sel(time=morning) == pytest.approx(0.01, abs=1e-6)
    fit = smgrid.gapfill(new.isel(time=slice(70)), "smoother")
    xr.testing.assert_equal(revised, smgrid.append(fit, new))
    assert revised["delta_z"] != product["delta_z"]

    afresh = smgrid.build("out", **longer, refit=True).compute()
    xr.testing.assert_equal(afresh, smgrid.gapfill(new, "smoother"))
    assert afresh["delta_z"] != revised["delta_z"]


@pytest.mark.filterwarnings("ignore:NASA lists no|SMAP's values from")
def test_final_replaces_late_in_a_record_with_no_end(nasa):
    settings = {"points": AMES, "start": "2025-09-29", "method": "linear"}
    nasa.today = "2025-10-06"
    with pytest.warns(UserWarning, match="Final run ends at 2025-09-30"):
        smgrid.build("out", **settings)
    old = opened("out", "cube")
    nasa.today, nasa.final_end = "2025-10-09", "2025-10-02"
    with pytest.warns(UserWarning, match="Final run ends at 2025-10-02"):
        product = smgrid.build("out", **settings)
    new = opened("out", "cube")
    assert new.sizes["time"] == old.sizes["time"] + 6

    # The stand-in's Late run has an eighth more rain than its Final run.
    for days, ratio in (
        (slice(None, "2025-10-01T00"), 1),
        (slice("2025-10-01T12", "2025-10-03T00"), 1.125),
        (slice("2025-10-03T12", "2025-10-05T00"), 1),
    ):
        was, now = (cube["precipitation"].sel(time=days) for cube in (old, new))
        assert was.sum() > 0
        np.testing.assert_allclose(was, now * ratio, rtol=1e-4, atol=1e-5)
    assert product.sizes["time"] == new.sizes["time"]
    assert "Late from 2025-10-03 00:00" in Path("out/report.html").read_text()
    nasa.reset()
    smgrid.build("out", **settings)
    assert {request.service for request in nasa.log} == {"cmr"}


@pytest.mark.filterwarnings("ignore:No pixel could be fitted")
def test_it_goes_on_without_giovanni_and_air_temperature_and_takes_the_latter_later(nasa):
    settings = {"points": AMES, "start": "2020-07-01", "end": "2020-07-01", "method": "linear"}
    nasa.fail("404", service="giovanni", times=None)
    nasa.withheld = ["MERRA2"]
    with pytest.warns(UserWarning, match="Giovanni|merra2") as given:
        smgrid.build("out", **settings)
    for text in ("goes on without", "as subsets instead"):
        assert any(text in str(each.message) for each in given)
    cube = opened("out", "cube")
    assert (cube["precipitation"].count(), "air_temperature" in cube) == (2, False)
    nasa.withheld = []
    smgrid.build("out", **settings)
    assert opened("out", "cube")["air_temperature"].count() == 2
