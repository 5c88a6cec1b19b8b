"""Records that end, change or have holes, and the plan that is printed before a download."""

import warnings

import h5py
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smgrid
from smgrid.earthdata.coverage import missing_spans

COUNTY = {"bbox": (-94, 41.8, -93.5, 42.2), "subset": True}
POINT = {"points": [(42.03, -93.62)]}


def planned(product, folder, start, end, place=COUNTY):
    """The plan, and all that it warns of."""
    with warnings.catch_warnings(record=True, action="always") as said:
        plan = smgrid.download(product, folder, start=start, end=end, **place, dry_run=True)
    return plan, " ".join(str(each.message) for each in said)


def runs(files):
    return sorted(file.name.partition(".")[0] for file in files)


@pytest.mark.parametrize(
    ("product", "place", "final", "late"),
    [
        ("imerg", COUNTY, ["3B-HHR"] * 2, ["3B-HHR-L"] * 2),
        ("imerg", {}, ["3B-HHR"] * 2, ["3B-HHR-L"] * 2),
        ("imerg", POINT, ["3B-HHR"], ["3B-HHR-L"]),
        ("imerg-daily", COUNTY, ["3B-DAY"], ["3B-DAY-L"]),
    ],
)
def test_late_follows_final_until_final_is_out(nasa, tmp_path, product, place, final, late):
    job = product, tmp_path, "2025-09-30T23:00", "2025-10-01T00:59", place
    plan, said = planned(*job)
    assert "Final run ends at 2025-09-30 23:59 UTC" in said
    assert {request.service for request in nasa.log} == {"cmr"}
    assert runs(first := plan.fetch()) == final + late
    assert planned(*job)[0].requests == 0

    nasa.final_end = "2025-10-31"
    plan, said = planned(*job)
    assert not said
    assert runs(set(plan.fetch()) - set(first)) == final


def test_late_comes_as_subsets_if_giovanni_lacks_it(nasa, tmp_path):
    nasa.giovanni_late = False
    plan, said = planned("imerg", tmp_path, "2026-03-01T00:00", "2026-03-01T00:59", POINT)
    assert "Final run has no files for this period" in said
    with pytest.warns(UserWarning, match="Giovanni did not"):
        assert runs(plan.fetch()) == ["3B-HHR-L"] * 2
    assert (
        planned("imerg", tmp_path, "2026-03-01T00:00", "2026-03-01T00:59", POINT)[0].requests == 0
    )


def test_a_later_run_fetches_only_new_and_reprocessed_days(nasa, tmp_path):
    smgrid.download(["smap", "imerg"], tmp_path, start="2020-12-30", end="2020-12-31", **POINT)
    nasa.reset()
    nasa.reprocess("2020-12-30")
    smgrid.download(["smap", "imerg"], tmp_path, start="2020-12-30", end="2021-01-01", **POINT)
    asked = sorted(request.path.partition("_E_")[2][:15] for request in nasa.seen("opendap"))
    assert asked == ["20201230_R19241", "20210101_R19240"]
    periods = {request.fields["time"] for request in nasa.seen("giovanni")}
    assert periods == {"2021-01-01T00:00:00/2021-01-01T23:30:00"}


def test_giovanni_stops_where_the_record_does(nasa, tmp_path):
    (file,) = planned("imerg-late", tmp_path, "2026-11-30", "2026-12-15", POINT)[0].fetch()
    with h5py.File(file) as saved:
        assert saved["Grid/time"].size == 20  # the stand-in is 14 hours behind 1 December


@pytest.mark.parametrize(
    ("product", "start", "end", "words"),
    [
        ("smap", "2019-06-18", "2019-06-25", "no data from 2019-06-19 to about 2019-07-23"),
        ("smap", "2022-09-15", "2022-09-25", "no data from 2022-08-06"),
        ("smap", "2026-07-28", "2026-07-30", "2026-05-14 to 2026-07-28 were misplaced"),
        ("smap", "2015-03-01", "2015-04-02", "no smap files before 2015-03-31"),
        ("imerg", "1990", "1998-01-02", "no imerg files before 1998-01-01"),
        ("nldas", "2020-06-20", "2020-07-10", "no nldas files after 2020-06-27 23:59"),
    ],
)
def test_a_period_with_a_hole_warns(nasa, tmp_path, product, start, end, words):
    nasa.today = "2020-07-01" if product == "nldas" else nasa.today
    plan, said = planned(product, tmp_path, start, end, POINT)
    assert words in said
    assert plan.requests == 4 or product != "imerg"


def test_a_good_period_does_not_warn(nasa, tmp_path):
    products = ["smap", "imerg", "imerg-daily", "nldas", "merra2"]
    assert planned(products, tmp_path, "2020-07-01", "2020-07-03", POINT)[1] == ""


@pytest.mark.parametrize(
    ("product", "year", "place", "words"),
    [
        ("smap", 2010, COUNTY, "lists no smap files"),
        ("imerg", 1990, POINT, "lists no imerg files"),
        ("smap", 2199, POINT, "lists no smap files"),
        ("nldas", 2020, {"points": [(41.5, -5.5)]}, "nldas does not reach"),
    ],
)
def test_nothing_to_fetch_is_an_error(nasa, tmp_path, product, year, place, words):
    with pytest.raises(smgrid.SmgridError, match=words):
        smgrid.download(product, tmp_path / "new", start=year, end=year, **place)
    assert not (tmp_path / "new").exists()


def test_whole_granules_say_what_subsets_would_save(nasa, tmp_path):
    nasa.real_sizes = True
    day, box = "2020-07-01", {"bbox": COUNTY["bbox"]}
    plan, _ = planned(["smap", "imerg"], tmp_path, day, day, box)
    assert (plan.requests, plan.bytes) == (49, 688_000_000 + 48 * 7_530_000)
    cut, _ = planned(["smap", "imerg"], tmp_path, day, day)
    saving = f"With subset=True it would be about 2.0 MB, {plan.bytes / cut.bytes:.0f} times less"
    assert saving in str(plan)


def test_a_search_that_ends_early_is_repeated(nasa, tmp_path):
    nasa.fail("ends-early", service="cmr")
    nasa.fail("429", service="cmr")
    assert planned("smap", tmp_path, "2020-07-01", "2020-07-31")[0].requests == 31


spans = st.lists(st.integers(0, 40), min_size=2, max_size=2).map(sorted).map(tuple)


@given(spans, st.lists(spans, max_size=5))
def test_missing_spans_are_the_seconds_that_are_not_held(asked, held):
    def seconds(spans):
        return [second for first, last in spans for second in range(first, last + 1)]

    assert seconds(missing_spans(asked, held)) == sorted({*seconds([asked])} - {*seconds(held)})
