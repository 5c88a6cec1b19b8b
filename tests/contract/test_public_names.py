"""Code written against a release works in every later one."""

import importlib
import pkgutil

import smgrid
from format_samples import FOLDER
from public_surface import lines


def test_names_signatures_flags_and_variables_are_those_promised():
    text = (FOLDER / "public.txt").read_text()
    promised = [line for line in text.splitlines() if not line.startswith("#")]
    assert lines(smgrid.open_cube(FOLDER / "format-1" / "cube.zarr")) == promised


def test_no_other_module_offers_a_name():
    found = (module.name for module in pkgutil.walk_packages(smgrid.__path__, "smgrid."))
    offering = [
        n for n in found if "._" not in n and importlib.import_module(n).__dict__.get("__all__")
    ]
    assert offering == ["smgrid.cluster", "smgrid.plot", "smgrid.sm2rain"]
