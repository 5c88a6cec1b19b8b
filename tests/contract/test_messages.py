"""A message names a keyword in Python, and a flag on the command line."""

import ast
import pickle
import re
from pathlib import Path

import pytest

import smgrid
from helpers import command
from smgrid.core.errors import on_command_line, option

SOURCE = Path(smgrid.__file__).parent
FLAG_OR_COMMAND = re.compile(r"(?<![\w-])--[a-z]|`smgrid [a-z]|(?<![\w-])-o ")


def texts(path):
    """Its strings, but for docstrings and the shell's side of `either`."""
    nodes = list(ast.walk(ast.parse(path.read_text())))
    allowed = [node.value for node in nodes if isinstance(node, ast.Expr)]
    allowed = [node for node in allowed if isinstance(node, ast.Constant)]
    for node in nodes:
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "either":
            allowed += ast.walk(node.args[0])
    constants = (node for node in nodes if isinstance(node, ast.Constant) and node not in allowed)
    return [node.value for node in constants if isinstance(node.value, str)]


def test_no_message_below_the_commands_spells_a_flag():
    paths = [p for p in SOURCE.rglob("*.py") if p.parent.name != "cli" and p.name != "errors.py"]
    found = [(p.name, text) for p in paths for text in texts(p) if FLAG_OR_COMMAND.search(text)]
    # These two files also hold the arguments of Dask's and Slurm's own programs.
    theirs = re.compile(r"(jobs|kubernetes)\.py (--\S+|dask worker .*)")
    found = [each for each in found if not theirs.fullmatch(" ".join(each))]
    assert len(paths) > 50
    assert found == []


def test_one_mistake_in_both_spellings(tmp_path):
    smgrid.write(smgrid.sample(), store := tmp_path / "cube.zarr")
    with pytest.raises(smgrid.SmgridError, match="overwrite=True") as raised:
        smgrid.write(smgrid.sample(), store)
    assert "--" not in f"{raised.value} {raised.value.args}".replace(str(store), "")
    smgrid.write(smgrid.sample(), other := tmp_path / "other.zarr")
    assert "--overwrite" in command("gapfill", other, "-o", store).stderr


def test_an_error_from_a_worker_is_spelt_for_its_reader():
    sent = smgrid.SmgridError(f"Add {option('max_distance', 50)}.")
    error = pickle.loads(pickle.dumps(sent))
    assert (str(error), error.args) == ("Add max_distance=50.", ("Add max_distance=50.",))
    with on_command_line():
        assert str(error) == "Add --max-distance 50."


def test_a_warning_points_at_the_caller_s_line(simulated):
    with pytest.warns(UserWarning, match="No pixel could be fitted") as caught:
        smgrid.gapfill(simulated.isel(time=slice(6)))
    assert {each.filename for each in caught} == {__file__}
