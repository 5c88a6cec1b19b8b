import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import smgrid
from helpers import needs_pytesmo
from smgrid import SmgridError
from smgrid.core.variables import LAYERS
from smgrid.methods.validation.probes import cover

TIME = pd.date_range("2020-01-01", periods=400, freq="12h")
SCAN = [0.05, 0.1, 0.2, 0.5, 1.0]
BY_HAND = np.array([[1, 0, 0, 0, 0], [7.5, 7.5, 15, 0, 0], [7.5, 7.5, 20, 40, 25]])
BY_HAND /= BY_HAND.sum(axis=1, keepdims=True)
TOP, MIDDLE, DEEP = LAYERS
PLACES = {"lat": ("station", [40.0, 41.0]), "lon": ("station", [-100.0, -100.0])}


@pytest.fixture
def stations():
    season = 0.25 + 0.08 * np.sin(np.arange(TIME.size) / 60)
    values = season + np.random.default_rng(0).uniform(-0.05, 0.05, (2, 5, TIME.size))
    coords = {"station": ["a", "b"], "depth": SCAN, "time": TIME} | PLACES
    return xr.Dataset({TOP: (("station", "depth", "time"), np.float32(values))}, coords)


@pytest.fixture
def product(stations):
    means = np.einsum("ld,sdt->lst", BY_HAND, stations[TOP].values)
    means += np.random.default_rng(1).uniform(0, 0.04, means.shape)
    layers = {
        name: (("station", "time"), np.float32(m)) for name, m in zip(LAYERS, means, strict=True)
    }
    return xr.Dataset(layers, {"time": TIME} | PLACES).rename_dims(station="location")


def points(*cm):
    return [(depth / 100, depth / 100) for depth in cm]


@pytest.mark.parametrize(
    ("spans", "depth", "weights"),
    [
        (points(5, 10, 20, 50, 100), 0.05, [1]),
        (points(5, 10, 20, 50, 100), 0.3, [0.25, 0.25, 0.5]),
        (points(5, 10, 20, 50, 100), 1, [0.075, 0.075, 0.2, 0.4, 0.25]),
        (points(5.08), 0.05, [1]),
        (points(20, 0), 0.3, [1 / 3, 2 / 3]),
        ([(0, 0.05), (0, 0.3), (0.3, 0.6), (0.6, 0.9)], 1, [0.3, 0.3, 0.4]),
        ([(0, 0.05), (0, 0.3), (0, 1)], 0.3, [1]),
        ([(0, 0.3)], 0.05, []),
        (points(10), 0.05, []),
        (points(5, 10), 0.3, []),
        (points(5, 100), 1, []),
        (points(5, 10, 20, 50), 1, []),
        (points(50, 100), 1, []),
    ],
)
def test_weights_worked_by_hand(spans, depth, weights):
    found = cover(spans, depth, 0.34)
    assert list(found.weights.values()) == pytest.approx(weights)
    assert bool(found.fault) == (not weights)


@given(st.sets(st.integers(0, 150), min_size=1, max_size=8), st.sampled_from([30, 100]))
def test_weights_match_a_count_of_thin_slices(cm, bottom):
    cm = np.array(sorted(cm))
    distances = np.abs(np.arange(0.25, bottom, 0.5)[:, None] - cm)
    weights = cover(points(*cm), bottom / 100, 0.34).weights
    if weights:
        counts = np.bincount(distances.argmin(axis=1))
        assert list(weights.values()) == pytest.approx(counts[counts > 0] / counts.sum())
        assert len(weights) > 1
    assert bool(weights) == (distances.min(axis=1).max() + 0.25 <= 0.34 * bottom)


def test_each_layer_is_scored_against_the_weighted_probes(product, stations):
    stations[TOP][1, 3, 100:150] = np.nan  # 50 cm counts in the deepest layer alone
    result = smgrid.validate(product.chunk(location=1), stations)
    assert result["site_station"].values.tolist() == ["a", "b"]
    for layer, weights, pairs in zip(LAYERS, BY_HAND, (400, 400, 350), strict=True):
        truth = pd.Series(weights[weights > 0] @ stations[TOP].values[1, weights > 0])
        ours = pd.Series(product[layer].values[1])
        found = result.sel(layer=layer).isel(product=0, site=1)
        expected = pairs, ours.corr(truth), (ours - truth).mean(), (ours - truth).std(ddof=0)
        scores = [found[f"layer_{name}"] for name in ("n", "pearson", "mbd", "ubrmse")]
        assert scores == pytest.approx(expected, rel=1e-4)

    surface = smgrid.validate(product[[TOP]], stations)
    assert "layer" not in surface.dims
    xr.testing.assert_equal(surface, result.drop_dims(["layer", "site"]))


@needs_pytesmo
def test_anomaly_r_agrees_with_pytesmo(product, stations):
    from pytesmo.time_series.anomaly import calc_anomaly

    stations[TOP][0, :, 90:170] = np.nan
    result = smgrid.validate(product, stations.isel(depth=[0, 2, 3, 4]))
    first = result.isel(product=0, location=0, site=0)
    both = first[["layer_product_soil_moisture", "layer_station_soil_moisture"]]
    for layer in (MIDDLE, TOP):
        pairs = both.sel(layer=layer).reset_coords(drop=True).to_dataframe().dropna().astype(float)
        ours, theirs = (calc_anomaly(pairs[name], window_size=35) for name in pairs)
        found = first["layer_anomaly_pearson"].sel(layer=layer)
        assert found == pytest.approx(ours.corr(theirs), abs=1e-5)
        assert found < first["layer_pearson"].sel(layer=layer) - 0.01
    r, warm = first["anomaly_pearson"], ours.index.month >= 5
    assert r.sel(subset="overall") == pytest.approx(ours.corr(theirs), abs=1e-5)
    assert r.sel(subset="may_to_october") == pytest.approx(ours[warm].corr(theirs), abs=1e-5)


def test_a_layer_that_the_probes_do_not_cover_is_named(product, stations):
    stations[TOP][0, 1:4] = np.nan  # leaves 5 and 100 cm
    stations[TOP][1, 4] = 0.3  # stuck
    with pytest.warns(UserWarning, match="cover 0 to 100 cm.*a, the probes are at 5, 100 cm"):
        result = smgrid.validate(product, stations).isel(product=0)
    assert result["layer_pearson"].notnull().values.tolist() == [[1, 1], [0, 1], [0, 0]]
    assert set(result["layer_note"].sel(layer=DEEP).values) == {"the probes do not cover the layer"}
    assert result["layer_probes"].values[2, 1].endswith("none is within 34 cm of 100 cm")


def test_a_short_record_is_dropped_only_if_the_rest_cover_the_layer(product, stations):
    stations[TOP][0, 1, 20:] = stations[TOP][1, 4, 20:] = np.nan
    result = smgrid.validate(product, stations).isel(product=0)
    assert result["layer_probes"].values[1, 0] == "5 cm 41.7%, 20 cm 58.3%"
    assert result["layer_n"].values.tolist() == [[400, 400], [400, 400], [400, 20]]
    assert result["layer_note"].values[2].tolist() == ["", "fewer than 60 pairs"]


def test_every_layout_of_stations_gives_the_same_scores(product, stations):
    expected = smgrid.validate(product, stations)["layer_pearson"].values
    rows = stations.stack(location=("depth", "station")).reset_index("location")
    unnamed = rows.drop_vars("station")
    twice = xr.concat([rows + 0.01, rows - 0.01], "location")
    in_cm = stations.assign_coords(depth=("depth", [-5, -10, -20, -50, -100], {"units": "cm"}))
    means = np.einsum("ld,sdt->lst", BY_HAND, stations[TOP].values)
    as_layers = product.copy(data=dict(zip(LAYERS, means, strict=True)))
    for layout in (unnamed, twice, in_cm.transpose("time", ...), as_layers):
        found = smgrid.validate(product, layout)["layer_pearson"]
        np.testing.assert_allclose(found, expected, atol=1e-5)
    alone = smgrid.validate(product, stations.isel(station=1))
    np.testing.assert_allclose(alone["layer_pearson"], expected[..., 1:])
    assert alone["site_station"].item() == "b"


def test_a_product_without_layers_does_not_take_the_others_pairs(product, stations):
    sparse = product[[TOP]].where(product["time"].dt.hour == 0)
    sparse["soil_moisture_smoothed"] = sparse[TOP]
    result = smgrid.validate({"sparse": sparse, "deep": product}, stations).isel(site=0)
    assert result["layer_n"].values.tolist() == [[200, 0, 0], [200, 0, 0], [200, 400, 400]]
    assert result["layer_note"].sel(product="sparse", layer=DEEP) == "the product lacks the layer"


def test_depths_and_layers_in_other_units_are_refused(product, stations):
    with pytest.raises(SmgridError, match="depth reaches 100 and has no units"):
        smgrid.validate(product, stations.assign_coords(depth=[5, 10, 20, 50, 100]))
    with pytest.raises(SmgridError, match=r"soil_moisture_30cm.*cannot be m3 m-3"):
        smgrid.validate(product.assign({MIDDLE: 100 * product[MIDDLE]}), stations)
