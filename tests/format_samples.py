"""Simulated stores of each format version. Run it once, to write those of a new version."""

import hashlib
import json
import tempfile
from pathlib import Path

import fsspec
import numpy as np

import smgrid
from smgrid.cube.schema import FORMAT_KEY
from smgrid.grids.grid import EASE
from smgrid.synthetic.granules import write_granules
from smgrid.synthetic.world import World

GRID = EASE["9km"].window(range(272, 274), range(900, 903))
STORES = ("cube.zarr", "product.zarr")
FOLDER = Path(__file__).with_name("contract")


def fingerprint(dataset):
    """Each variable's dimensions, type, units and a digest of its values."""

    def digest(values):
        if values.dtype.kind == "M":
            values = values.astype("datetime64[s]").astype("i8")
        plain = np.nan_to_num(values.astype("<f8"), nan=-9999)
        return hashlib.sha256(plain.tobytes()).hexdigest()[:16]

    def line(array):
        kind = "datetime" if array.dtype.kind == "M" else array.dtype
        units = array.attrs.get("units", "")
        return f"{' '.join(array.dims)}; {kind}; {units}; {digest(array.values)}"

    return {name: line(dataset[name]) for name in sorted(dataset.variables)}


def main():
    memory = fsspec.filesystem("memory")  # so that the stores record no path of this machine
    with tempfile.TemporaryDirectory() as local:
        write_granules(World(GRID), Path(local), "2020-05-01", 90)
        memory.put(local, "/granules", recursive=True)
    cube = smgrid.ingest("memory://granules", "memory://cube.zarr", bbox=tuple(GRID.box))
    smgrid.write(smgrid.gapfill(cube), "memory://product.zarr")

    (folder := FOLDER / f"format-{cube.attrs[FORMAT_KEY]}").mkdir()
    for store in STORES:
        memory.get(f"/{store}", str(folder / store), recursive=True)
    expected = {store: fingerprint(smgrid.open_cube(folder / store)) for store in STORES}
    (folder / "expected.json").write_text(json.dumps(expected, indent=2) + "\n")


if __name__ == "__main__":
    main()
