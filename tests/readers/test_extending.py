"""A new product, table dialect or file format is one definition and one line of registration."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smgrid
from grid_files import by_time, grid, saved
from point_files import cf
from smgrid.core.units import HOUR
from smgrid.cube.schema import recorded
from smgrid.grids.placement import place
from smgrid.readers import products, registry
from smgrid.readers.products import Product, unless, unless_all
from smgrid.readers.protocol import Image, Reader

NAN = np.nan
SLOTS = pd.date_range("2020-06-05", periods=4, freq="12h")

# A product in NetCDF: percent with a flag, and a rate for the six hours that begin at its stamp.
ACME = Product(
    "Acme",
    "satellite",
    {"soil_moisture": ("wet",), "precipitation": ("fall",)},
    grid=("wet qc",),
    series=("wet qc",),
    units={"fall": "mm/h"},
    meanings={"wet": "vol%"},
    rules=unless_all(("flagged", "qc", unless(0))),
    step=6 * HOUR,
    stamp="start",
)


@pytest.mark.filterwarnings("ignore:.*from their slot")
@pytest.mark.parametrize("layout", ["grid", "series"])
def test_a_new_product(layout, tmp_path, monkeypatch):
    times = pd.date_range(SLOTS[0], periods=6, freq="6h")
    fields = {
        "wet": ([10, NAN, 90, NAN, 30, NAN], "%"),
        "qc": ([0, 0, 1, 0, 0, 0], None),
        "fall": ([1.0, 2, 0, 0, 0.5, 0], None),
    }
    if layout == "grid":
        made = grid(times, **{name: (by_time(v), units) for name, (v, units) in fields.items()})
        path = saved(made, tmp_path / "a.nc")
    else:
        path = cf(tmp_path / "a.nc", times, **fields)
    with pytest.raises(smgrid.SmgridError, match="variable="):
        smgrid.read(path)

    monkeypatch.setattr(products, "PRODUCTS", [*products.PRODUCTS, ACME])

    def first(variable):
        return variable.isel(dict.fromkeys(variable.dims[:-1], 0))

    rain = first(smgrid.read(path).precipitation).dropna("time")
    assert_allclose(rain, [6, 12, 0, 0, 3, 0], 1e-6)
    assert_array_equal(rain.time, times + pd.Timedelta("6h"))
    cube = smgrid.ingest(path, tmp_path / "cube.zarr").isel(time=slice(3))
    assert_array_equal(cube.time, SLOTS[:3])
    assert_allclose(first(cube.precipitation), [NAN, 18, 0], 1e-6)
    assert recorded(cube, "ingest")["retrievals_removed"]["flagged"] > 0
    filled = smgrid.gapfill(cube, method="linear")
    assert_allclose(first(filled.soil_moisture), [0.1, 0.2, 0.3], 1e-6)


# A dialect of tables: local time with the day first, inches, its own fill value and a flag.
LOGGER = Product(
    "Acme logger",
    "station",
    {"time": ("tag+uhr",), "soil_moisture": ("probe_*cm",), "precipitation": ("tips",)},
    table=("tag uhr probe_*",),
    units={"tips": "0.01in"},
    meanings={"probe_*": "vol%"},
    rules=unless_all(("not good", "status", unless("ok"))),
    stamp="start",
    fills=(7777,),
    clock="day-first",
    local_time=True,
    preamble=lambda lines: dict(re.findall(r"(site|lat|lon|clock): (\S+)", lines)),
)
LOG = """site: Hill
lat: 40.5 lon: -100.25 clock: UTC+2
Tag;Uhr;Probe 5cm (%);Status;Tips
05/06/2020;02:00;10;ok;100
05/06/2020;14:00;250;wet;7777
06/06/2020;02:00;7777;ok;50
06/06/2020;14:00;40;ok;0
"""


def test_a_new_table_dialect(tmp_path, monkeypatch):
    (path := tmp_path / "log.csv").write_text(LOG)
    with pytest.raises(smgrid.SmgridError, match="no column is known"):
        smgrid.read(path)

    monkeypatch.setattr(products, "PRODUCTS", [*products.PRODUCTS, LOGGER])

    for cube in (smgrid.read(path).isel(time=slice(4)), smgrid.ingest(path, tmp_path / "c.zarr")):
        assert (cube.station.item(), cube.lat.item(), cube.lon.item()) == ("Hill", 40.5, -100.25)
        assert_array_equal(cube.time, SLOTS)
        assert_allclose(cube.soil_moisture, [[0.1, NAN, NAN, 0.4]], 1e-6)
        assert_allclose(cube.precipitation, [[NAN, 25.4, NAN, 12.7]], 1e-6)
    assert list(recorded(cube, "ingest")["inputs"]) == ["Acme logger"]
    assert recorded(cube, "ingest")["retrievals_removed"] == {"not good": 1}
    filled = smgrid.gapfill(path, method="linear")
    assert_allclose(filled.soil_moisture, [[0.1, 0.2, 0.3, 0.4]], 1e-6)

    # The user's words win over the dialect's, and a DataFrame is recognised too.
    frame = pd.read_csv(path, sep=";", skiprows=2)
    with pytest.warns(UserWarning, match="local time"):
        assert smgrid.read(frame).time[0] == SLOTS[0] + pd.Timedelta("2h")
    ended = smgrid.read(frame, units={"time": "end,UTC+2"})
    assert_allclose(ended.precipitation, [[25.4, NAN, 12.7, 0]], 1e-6)


# A file format: a line with a time, and then two rows of two cells, from the north.
PLACEMENT = place(np.array([40.5, 39.5]), np.array([-100.5, -99.5]))


def scan(file, path, request):
    seconds = pd.Timestamp(Path(path).read_text().split()[1]).timestamp()
    where = (path, "Plain map", (), PLACEMENT.grid, seconds, seconds, "", ())
    return PLACEMENT.grid, [Image(*where, variable="soil_moisture", timing="state")]


def load(file, image, window):
    values = np.loadtxt(image.path, np.float32, skiprows=1)
    return PLACEMENT.read(window, lambda rows, cols: values[rows, cols])


PLAIN_MAP = Reader("Plain map", scan, load, sniff=lambda path, head: head.startswith(b"MAP "))


def test_a_new_file_format(tmp_path, monkeypatch):
    (folder := tmp_path / "maps").mkdir()
    (folder / "a.map").write_text("MAP 2020-06-05T00\n0.1 0.2\n0.3 0.4\n")
    (folder / "b.map").write_text("MAP 2020-06-06T00\n0.3 0.2\n0.3 0.2\n")
    with pytest.raises(smgrid.SmgridError, match="not in a format"):
        smgrid.read(folder)

    monkeypatch.setattr(registry, "READERS", [PLAIN_MAP, *registry.READERS])

    found = smgrid.read(folder).soil_moisture.sortby("lat", ascending=False)
    assert_allclose(found[..., 0], [[0.1, 0.2], [0.3, 0.4]], 1e-6)
    filled = smgrid.gapfill(smgrid.ingest(folder, tmp_path / "cube.zarr"), method="linear")
    assert_array_equal(filled.time, SLOTS[:3])
    middle = filled.soil_moisture.sortby("lat", ascending=False)[..., 1]
    assert_allclose(middle, [[0.2, 0.2], [0.3, 0.3]], 1e-6)
