import numba
import numpy as np
import pytest

import smgrid
import smgrid_kernels
from smgrid_kernels import cache
from smgrid_kernels.ahead import last_calls
from smgrid_kernels.jit import kernel

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")


def halved(values):
    return values[0] / 2


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder", lambda: tmp_path / "cache")
    return tmp_path / "cache"


def hits(values):
    """Whether a new process would find the kernel compiled."""
    fresh = kernel(halved)
    assert fresh(values) == values[0] / 2
    return sum(fresh.stats.cache_hits.values())


def test_each_signature_is_compiled_once(folder):
    single, whole = np.float32([3]), np.int64([5])
    assert [hits(single), hits(whole), hits(single), hits(whole)] == [0, 0, 1, 1]


def test_a_spoilt_file_is_compiled_again(folder):
    hits(values := np.ones(1))
    (path,) = folder.iterdir()
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    assert [hits(values), hits(values)] == [0, 1]


def test_a_folder_that_cannot_be_made_does_no_harm(folder):
    folder.touch()
    assert [hits(np.ones(1)), hits(np.ones(1))] == [0, 0]


def test_a_change_to_any_kernel_file_starts_a_new_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(smgrid_kernels, "__file__", str(tmp_path / "__init__.py"))
    (tmp_path / "_called.py").write_text("LIMIT = 1")
    before = cache._folder.__wrapped__()
    (tmp_path / "_called.py").write_text("LIMIT = 2")
    assert cache._folder.__wrapped__() != before


def test_source_that_is_newer_than_the_process_is_neither_read_nor_written(folder, monkeypatch):
    monkeypatch.setattr(smgrid_kernels, "__file__", str(folder.with_name("__init__.py")))
    (source := folder.with_name("called.py")).write_text("LIMIT = 1")
    monkeypatch.setattr(smgrid_kernels, "IMPORTED_STAMPS", smgrid_kernels.source_stamps())
    assert [hits(np.ones(1)), hits(np.ones(1))] == [0, 1]
    source.write_text("LIMIT = 20")
    assert [hits(np.ones(1)), hits(np.float32([1]))] == [0, 0]
    assert len(list(folder.iterdir())) == 1


@pytest.mark.parametrize("mode", [0o664, 0o646])
def test_a_file_that_others_can_write_is_replaced(folder, mode):
    hits(values := np.ones(1))
    (path,) = folder.iterdir()
    path.chmod(mode)
    assert [hits(values), hits(values)] == [0, 1]


def test_a_file_under_another_kernels_name_is_not_run(folder):
    hits(np.ones(1))
    (double,) = folder.iterdir()
    hits(single := np.float32([3]))
    double.replace(next(path for path in folder.iterdir() if path != double))
    assert hits(single) == 0


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="needs compiled kernels")
@pytest.mark.parametrize("method", ["pqf", "smoother"])
def test_what_is_compiled_ahead_is_what_a_table_needs(method, simulated):
    site = simulated.isel(y=0, x=[0], drop=True).rename(x="location")
    smgrid.gapfill(site.assign(air_temperature=site["truth"].drop_attrs() + 280), method)
    for ahead, arguments in last_calls(method):
        signature = tuple(map(numba.typeof, arguments))
        if ahead.signatures:
            assert signature in ahead.signatures
        else:  # it was loaded as a part of the kernel that calls it
            assert ahead._cache.load_overload(signature, ahead.targetctx)
