import numpy as np
import pytest
import xarray as xr

import smgrid

NAMES = ["<script>document.title='run'</script>", "=1+1", "$x^$", "站\x01 & co", "plain"]


@pytest.fixture(scope="session")
def study(simulated, tmp_path_factory):
    """A folder with cube.zarr, two products, and their validation at oddly named stations."""
    folder = tmp_path_factory.mktemp("study")
    smgrid.write(simulated.drop_vars("truth").chunk(y=4, x=4), folder / "cube.zarr")
    cube = smgrid.open_cube(folder / "cube.zarr")
    products = {}
    for name, method in (("_$x^$ <b>", "linear"), ("pqf", "pqf")):
        smgrid.write(smgrid.gapfill(cube, method), folder / f"{method}.zarr")
        products[name] = smgrid.open_cube(folder / f"{method}.zarr")

    cells = xr.DataArray(np.arange(5), dims="location")
    truth = simulated.truth.isel(y=cells, x=cells).drop_vars(["y", "x", "crs"])
    noise = np.random.default_rng(0).normal(size=truth.shape) * np.c_[[1, 2, 3, 5, 4]] / 100
    moisture = truth.copy(data=np.float32(truth.values + noise).clip(0.01))
    good = xr.Dataset({"soil_moisture": moisture}, {"station": ("location", NAMES)})
    far = good.isel(location=[0]).assign_coords(lat=("location", [-40.0]))
    far["station"] = ("location", ["<img src=x>"])
    result = smgrid.validate(products, xr.concat([good, far], "location"), cube=cube)
    smgrid.export(result, folder / "validation")
    return folder


@pytest.fixture(scope="session")
def full_page(study):
    """The report with everything in it, which takes seconds to draw."""
    return smgrid.report(study / "pqf.zarr", study / "report.html", validation=study / "validation")
