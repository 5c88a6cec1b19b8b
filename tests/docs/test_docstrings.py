"""The examples in docstrings run, each in an empty folder."""

import doctest
import importlib
import pkgutil

import pytest

import smgrid

MODULES = [each.name for each in pkgutil.walk_packages(smgrid.__path__, "smgrid.")]
OWN_MODULES = (smgrid.cluster, smgrid.plot, smgrid.sm2rain)
PUBLIC = {*smgrid.__all__, *(name for each in OWN_MODULES for name in each.__all__)}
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


def test_each_public_function_has_an_example_that_runs():
    public = [getattr(module, name) for module in (smgrid, *OWN_MODULES) for name in module.__all__]
    run = {
        example.name
        for example in EXAMPLES
        if not any(line.options.get(doctest.SKIP) for line in example.examples)
    }
    names = {f"{each.__module__}.{each.__name__}" for each in public if callable(each)}
    assert len(names) > 25
    assert names - run == set()
