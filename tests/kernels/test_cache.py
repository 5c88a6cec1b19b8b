import numba
import numpy as np
import pytest

from smgrid_kernels import cache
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
    monkeypatch.setattr(cache, "__file__", str(tmp_path / "_cache.py"))
    (tmp_path / "_called.py").write_text("LIMIT = 1")
    before = cache._folder.__wrapped__()
    (tmp_path / "_called.py").write_text("LIMIT = 2")
    assert cache._folder.__wrapped__() != before
