"""Jobs that are too large are refused before they take memory."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import smgrid
from manual import ROOT
from smgrid.core import limits
from smgrid.grids.grid import EASE


def refusal(call, *arguments, **options):
    tracemalloc.start()
    try:
        with pytest.raises(smgrid.SmgridError) as caught:
            call(*arguments, **options)
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()
    return str(caught.value)


def test_a_step_far_shorter_than_the_data(data, tmp_path):
    path = data / "conus" / "smap_nldas.nc"
    text = refusal(smgrid.ingest, path, tmp_path / "cube", step="1min")
    assert "206 locations" in text
    assert "longer step=" in text


def test_the_world_at_1_km(data, tmp_path):
    path = min((data / "formats" / "smap-l3").iterdir())
    text = refusal(smgrid.ingest, path, tmp_path / "cube", grid="1km", bbox="-180,-85,180,85")
    assert "smaller bbox= or a coarser grid=" in text


def test_sites_on_dates_of_their_own():
    times = pd.date_range("2000", periods=60_000, freq="h")
    table = pd.DataFrame({"time": times, "site": np.arange(times.size) // 150, "sm": 0.2})
    with pytest.raises(smgrid.SmgridError, match=r"400 locations by 60,000 times.*longer step="):
        smgrid.gapfill(table, "linear")


def test_more_workers_than_the_machine_can_run(tmp_path, monkeypatch):
    monkeypatch.setattr("dask.system.CPU_COUNT", 2)
    monkeypatch.setattr("smgrid.parallel.clusters.processes", None)  # so that none can start
    (file := tmp_path / "cluster.toml").write_text('kind = "local"\nsize = [1, 500]\n')
    for options, remedy in (({"workers": 500}, "workers=2"), ({"cluster": file}, "smaller size")):
        with pytest.raises(smgrid.SmgridError, match=f"500 workers are too many.*{remedy}"):
            smgrid.cluster.connect(**options).__enter__()


def test_what_users_bring_passes():
    limits.check_grid(EASE["9km"].size, 10 * 366 * 24)
    limits.check_grid(EASE["3km"].size, 10 * 366 * 2)
    limits.check_points(3000, 10 * 366 * 2, 10 * 366 / 3, 2, "")
    limits.check_points(1, 10 * 366 * 24 * 60, 10 * 366 * 24 * 60, 3, "")


def test_the_docs_state_each_limit():
    page = (ROOT / "docs" / "limits.md").read_text()
    for name, value in vars(limits).items():
        assert not name.startswith("MOST_") or f" {value:,} " in page, name
