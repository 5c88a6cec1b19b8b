import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import smgrid
from smgrid.cli.app import app


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        return (
            CliRunner().invoke(app, [*line.split(), *map(str, more)], catch_exceptions=False).output
        )

    return run


def test_a_station_s_table_is_calibrated_and_reused(run, data):
    table = ("--variable", "soil_moisture=VWC5CM", data / "sm2rain" / "gypsum_2018_daily.csv")
    assert "RMSE 5.175 mm" in run("sm2rain calibrate --until end -o all.zarr", *table)
    run("sm2rain estimate --parameters all.zarr -o rain.csv", *table)
    errors = pd.read_csv("rain.csv").precipitation - pd.read_csv(table[-1]).PRECIP
    assert (errors**2).mean() ** 0.5 == pytest.approx(5.175, abs=0.001)

    output = run("sm2rain calibrate -o part.zarr --scores scores.csv", *table)
    scores = pd.read_csv("scores.csv").iloc[0]
    assert f"Left out     RMSE {scores.holdout_rmse:.3f} mm" in output
    assert (scores.status, scores.n + scores.holdout_n) == ("fitted", errors.count())
    with pytest.raises(smgrid.SmgridError, match="exists"):
        run("sm2rain calibrate -o part.zarr", *table)
    run("report part.zarr -o page.html")
    run("export part.zarr -o part.nc")
    assert xr.load_dataset("part.nc").z.item() == pytest.approx(scores.z)


def test_a_product_is_judged_on_its_cube_s_rain_unless_that_is_circular(run, simulated):
    smgrid.write(simulated, "cube.zarr")
    for method in ("linear", "pqf"):
        smgrid.write(smgrid.gapfill(smgrid.open_cube("cube.zarr"), method), f"{method}.zarr")
    assert "Circular" not in run("sm2rain calibrate linear.zarr --window 2 -o linear-fit.zarr")
    assert smgrid.open_cube("linear-fit.zarr").holdout_pearson.load().median() > 0.3
    with pytest.raises(smgrid.SmgridError, match="filled by pqf"):
        run("sm2rain calibrate pqf.zarr -o fit.zarr")
    assert "no evidence" in run("sm2rain calibrate pqf.zarr -o fit.zarr --allow-circular")


def test_silver_sword_by_proxy_and_directly(run, data):
    run("ingest --offset 4h -o cube.zarr --workers 1", data / "hawaii" / "smap-l3-v9")
    stations = data / "hawaii" / "ismn-silver-sword.zip"
    assert "weak" in run("sm2rain proxy cube.zarr -o proxy --stations", stations)
    scores = pd.read_csv("proxy/scores.csv").iloc[0]
    assert (scores.sensor, scores.climate) == ("Hydraprobe-Analog-D", "Am")
    assert scores.direct_pearson > scores.proxy_pearson > 0.4
    run("report proxy -o page.html")


def test_hawaii_is_compared_and_names_stay_text(run, data, tmp_path):
    hawaii = data / "hawaii"
    named = {"<script>": "smap-l3-v9", "@ASCAT": "ascat-h113", "$x^$": "gldas-noah"}
    products = [f"{name}={hawaii / folder}" for name, folder in named.items()]
    with pytest.raises(smgrid.SmgridError, match="@ASCAT is in percent of saturation"):
        run("compare -o out", *products)
    run("compare --porosity 0.5 -o out --reference", hawaii / "era5-land", *products)
    assert set(pd.read_csv("out/area.csv")["product"]) == {"<script>", "'@ASCAT", "$x^$"}
    assert "<script>" not in (page := (tmp_path / "out" / "report.html").read_text())

    scores = xr.load_dataset("out/comparison.nc").sel(product="$x^$", season="all")
    drawn = scores.common_n.where(scores.relative_uncertainty.notnull())
    assert f"A median of {drawn.median().item():,.0f} times." in page
    place = scores.isel(location=int(scores.n.argmax("location")))
    days = []
    for folder in ("gldas-noah", "era5-land"):
        product = smgrid.read(hawaii / folder)
        nearest = ((product.lat - place.lat) ** 2 + (product.lon - place.lon) ** 2).argmin(
            "location"
        )
        days.append(product.soil_moisture.isel(location=nearest).to_series().resample("1D").mean())
    assert place.pearson == pytest.approx(days[0].corr(days[1]), rel=1e-4)
    assert "Ranked by" in run("compare --rescale cdf --anomaly moving -o alone", *products)
