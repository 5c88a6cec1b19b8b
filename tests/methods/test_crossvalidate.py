import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import smgrid
from helpers import series_cube, statuses
from smgrid.cli.app import app
from smgrid.methods.validation import crossvalidate
from smgrid.methods.validation.crossvalidate import hide

METHODS = ["linear", "dct", "pqf", "smoother"]
patterns = pytest.mark.parametrize("pattern", ["random", "blocks"])


def hidden_in(cube, pattern="random", seed=0):
    return hide(cube, pattern, seed=seed, fraction=0.2, block_days=10)


def of(scores, method):
    return scores.sel({"method": method})


@pytest.fixture(scope="module")
def few(conus):
    return conus.isel(location=slice(0, 180, 30))


@pytest.mark.parametrize(("pattern", "expected"), [("random", 0.97), ("blocks", 0.89)])
def test_pqf_over_linear_on_real_pixels(conus, pattern, expected):
    """Expected values are from hiding and scoring in plain NumPy; seeds differ by about 0.015."""
    runs = [smgrid.crossvalidate(conus, ["linear", "pqf"], pattern, seed=s) for s in range(3)]
    ratios = [(of(run, "pqf").rmse / of(run, "linear").rmse).median() for run in runs]
    assert np.mean(ratios) == pytest.approx(expected, abs=0.03)


@patterns
def test_a_fifth_is_hidden_and_the_seed_decides_which(few, pattern):
    hidden, present = hidden_in(few, pattern).values, few.soil_moisture.notnull().values
    assert not (hidden & ~present).any()
    assert hidden.sum() / present.sum() == pytest.approx(0.2, abs=0.02)
    np.testing.assert_array_equal(hidden, hidden_in(few, pattern))
    assert (hidden != hidden_in(few, pattern, seed=1)).any()
    spans = np.arange(few.sizes["time"]) // 20
    whole = [row & np.isin(spans, spans[own]) for row, own in zip(present, hidden, strict=True)]
    assert np.array_equal(whole, hidden) == (pattern == "blocks")


@patterns
def test_a_grid_loses_the_same_slots_everywhere(simulated, pattern):
    hidden = hidden_in(simulated, pattern)
    slots = hidden.any(["y", "x"])
    assert 0 < slots.sum() <= 80
    np.testing.assert_array_equal(hidden, simulated.soil_moisture.notnull() & slots)


@patterns
@pytest.mark.parametrize("kind", ["few", "simulated"])
def test_nothing_hidden_reaches_a_fit(request, kind, pattern, monkeypatch):
    """Other hidden values, above every porosity, change the scores but no fill."""
    cube, products = request.getfixturevalue(kind), []
    cube = cube.isel(y=slice(2), x=slice(3), missing_dims="ignore")

    def watched(*arguments):
        products.append(smgrid.gapfill(*arguments))
        return products[-1]

    monkeypatch.setattr(crossvalidate, "fill", watched)
    spoilt = cube.assign(soil_moisture=cube.soil_moisture.where(~hidden_in(cube, pattern), 0.99))
    honest, wild = (smgrid.crossvalidate(c, METHODS, pattern) for c in (cube, spoilt))
    for first, second in zip(products[:4], products[4:], strict=True):
        xr.testing.assert_identical(first, second)
    assert wild.rmse.min() > 0.4 > honest.rmse.max()


def test_scores_agree_with_a_plain_calculation(few):
    scores = smgrid.crossvalidate(few, ["smoother", "linear"], seed=3)
    assert scores.rmse.dims == ("method", "location")
    assert set(smgrid.metrics(few.soil_moisture, few.soil_moisture)) < set(scores)
    xr.testing.assert_equal(scores.lat, few.lat)
    hidden = hidden_in(few, seed=3)
    smooth = smgrid.gapfill(few.assign(soil_moisture=few.soil_moisture.where(~hidden)), "smoother")
    for i, (series, own) in enumerate(zip(few.soil_moisture.values, hidden.values, strict=True)):
        kept = np.flatnonzero(~np.isnan(series) & ~own)
        slots = [t for t in np.flatnonzero(own) if kept[0] < t < kept[-1]]
        straight = np.interp(slots, kept, series[kept]) - series[slots]
        errors = smooth.soil_moisture_smoothed.values[i, slots] - series[slots]
        inside = abs(errors) <= 1.644854 * smooth.soil_moisture_uncertainty.values[i, slots]
        pixel = scores.isel(location=i)
        np.testing.assert_array_equal(pixel.n, len(slots))
        np.testing.assert_allclose(pixel.rmse**2, np.mean([errors**2, straight**2], axis=1), 1e-4)
        np.testing.assert_allclose(pixel.mbd, [errors.mean(), straight.mean()], atol=1e-7)
        np.testing.assert_allclose(pixel.coverage, [inside.mean(), np.nan])


def test_a_method_that_cannot_fit_a_pixel_leaves_the_others_their_scores(few):
    moisture, rain = few.soil_moisture.values[:3].copy(), few.precipitation.values[:3].copy()
    rain[1], moisture[2] = 5, np.nan
    scores = smgrid.crossvalidate(series_cube(moisture, rain), ["dct", "pqf", "linear"])
    assert statuses(of(scores, "pqf")) == ["fitted", "too_few_dry_downs", "no_data"]
    first, second = scores.n.values[0, :2]
    assert min(first, second) > 30
    np.testing.assert_array_equal(scores.n.T, [[first] * 3, [second, 0, second], [0] * 3])
    np.testing.assert_array_equal(scores.rmse.notnull(), scores.n > 0)


@settings(max_examples=5)
@given(st.booleans(), st.integers(2, 5), st.sampled_from([-1, 150]), st.booleans())
def test_any_chunks_and_order_give_the_same_scores(simulated, few, on_grid, side, steps, turned):
    cube = simulated.isel(y=slice(4), x=slice(5)) if on_grid else few
    lazy = cube.chunk(dict.fromkeys(cube.dims, side) | {"time": steps})
    lazy = smgrid.crossvalidate(lazy.transpose() if turned else lazy, METHODS[:3], "blocks")
    assert all(array.chunks for array in lazy.data_vars.values())
    eager = smgrid.crossvalidate(cube, METHODS[:3], "blocks")
    xr.testing.assert_identical(lazy.compute().transpose(*eager.n.dims), eager)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda c: {"methods": []}, "No method"),
        (lambda c: {"methods": ["linear", "cubic"]}, "no method 'cubic'"),
        (lambda c: {"pattern": "gaps"}, "no pattern 'gaps'"),
        (lambda c: {"seed": -1}, "seed must"),
        (lambda c: {"fraction": 20}, "above 0 and below 1, not 20"),
        (lambda c: {"block_days": 0}, "block_days"),
        (lambda c: {"limbs": 3}, "no option 'limbs'"),
        (lambda c: {"cube": c.isel(time=slice(32)), "pattern": "blocks"}, "16 days.*50 days"),
        (lambda c: {"cube": c.drop_vars("precipitation"), "methods": "pqf"}, "no precipitation"),
        (lambda c: {"cube": smgrid.gapfill(c, "linear")}, "already gap-filled"),
        (lambda c: {"cube": c[["soil_moisture"]].where(~hidden_in(c), 35)}, "holds 35"),
        (lambda c: {"cube": "cube.zarr"}, "cube.zarr: no such file"),
    ],
)
def test_bad_input(few, change, cause):
    with pytest.raises(smgrid.SmgridError, match=cause):
        smgrid.crossvalidate(**{"cube": few, "methods": "linear"} | change(few))


def crossval(client, *arguments):
    line = ["crossval", "--scheduler", client.scheduler.address, *map(str, arguments)]
    return CliRunner().invoke(app, line, catch_exceptions=False).stdout


def test_the_command_prints_medians_and_writes_each_pixel(few, client, tmp_path):
    cube = few.assign_coords(station=("location", ["=1+1", "<script>", *"abcd"])).copy(deep=True)
    cube["precipitation"][0] = 5
    smgrid.write(cube.chunk(location=4), tmp_path / "cube")
    text = crossval(client, tmp_path / "cube", "--seed", 2, "-o", tmp_path / "scores.csv")
    scores = smgrid.crossvalidate(cube, METHODS, seed=2)
    shared = scores.isel(location=slice(1, None))
    smoother = of(shared, "smoother")
    ratio = (smoother.rmse / of(shared, "linear").rmse).median()
    covered = smoother.coverage.weighted(smoother.n).mean()
    row = f"{smoother.rmse.median():.4f} {smoother.pearson.median():.3f} {ratio:.3f} {covered:.1%}"
    assert f"smoother {row}" in " ".join(text.split())
    assert "over 5 of 6 pixels" in text
    assert text.count("left out") == text.count("pqf: 1 left out: too few dry-downs") == 1

    table = pd.read_csv(tmp_path / "scores.csv")
    np.testing.assert_allclose(table["rmse"], scores.rmse.values.ravel())
    assert list(table.loc[12, ["method", "station", "status"]]) == [
        "pqf",
        "'=1+1",
        "too_few_dry_downs",
    ]
    for output, cause in [
        ("scores.csv", "exists. Use overwrite=True"),
        ("scores.zarr", "End the name in .csv"),
        ("cube/zarr.json", "input"),
        ("", "not a file"),
    ]:
        with pytest.raises(smgrid.SmgridError, match=cause):
            crossval(client, tmp_path / "cube", "-o", tmp_path / output)


def test_the_command_gives_a_reason_when_nothing_is_scored(client, tmp_path):
    series_cube(np.full(50, np.nan)).drop_vars("precipitation").to_netcdf(tmp_path / "cube.nc")
    with pytest.raises(smgrid.SmgridError, match=r"no pixel could be scored.*no retrievals"):
        crossval(client, tmp_path / "cube.nc")


@pytest.mark.parametrize("on_grid", [True, False])
def test_a_sample_has_the_whole_run_s_scores_at_its_pixels(simulated, on_grid):
    cube = simulated.drop_vars("truth").copy(deep=True)
    cube["soil_moisture"][0] = np.nan
    cube = cube if on_grid else cube.stack(location=("y", "x")).reset_index("location")
    methods = ["linear", "dct", "pqf"]
    whole = smgrid.crossvalidate(cube, methods, seed=3)
    sample = smgrid.crossvalidate(cube, methods, seed=3, pixels=20)
    lazy = smgrid.crossvalidate(
        cube.chunk({cube.soil_moisture.dims[0]: 4}), methods, seed=3, pixels=20
    )
    xr.testing.assert_equal(lazy, sample)
    assert sample.sizes["location"] == 20
    assert (sample.n[0] > 0).all()
    flat = whole.stack(location=("y", "x")) if on_grid else whole
    places = list(zip(flat.y.values, flat.x.values, strict=True))
    rows = [places.index(each) for each in zip(sample.y.values, sample.x.values, strict=True)]
    np.testing.assert_array_equal(sample.rmse[[0, 2]], flat.rmse[[0, 2], rows])
    np.testing.assert_allclose(sample.rmse[1], flat.rmse[1, rows], rtol=0.05)
    np.testing.assert_allclose(sample.median_rmse, sample.rmse.dropna("location").median(axis=1))
    assert not smgrid.crossvalidate(cube, "linear", pixels=99).median_rmse_error.any()


def test_the_sampling_error_is_the_spread_between_samples(conus):
    scores = smgrid.crossvalidate(conus, "linear").rmse[0].dropna("location").values
    draws = np.random.default_rng(0).permuted(np.tile(scores, (500, 1)), axis=1)[:, :60]
    stated = [smgrid.crossvalidate(conus, "linear", pixels=60, seed=n) for n in range(6)]
    error = np.mean([each.median_rmse_error.item() for each in stated])
    assert error == pytest.approx(np.median(draws, axis=1).std(), rel=0.35)
