"""The examples in docstrings run, each in an empty folder."""

import doctest
import importlib
import pkgutil

import pytest

import smgrid

MODULES = [each.name for each in pkgutil.walk_packages(smgrid.__path__, "smgrid.")]
PUBLIC = {*smgrid.__all__, *smgrid.sm2rain.__all__, *smgrid.cluster.__all__}
EXAMPLES = [
    example
    for name in MODULES
    if name != "smgrid.__main__"
    for example in doctest.DocTestFinder().find(
        importlib.import_module(name), extraglobs={"smgrid": smgrid}
    )
    if example.examples
]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_the_example_gives_what_it_shows(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if example.name.rpartition(".")[2] in PUBLIC:
        example.globs = {"smgrid": smgrid}  # a reader has none of the module's own names
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example).failed == 0
