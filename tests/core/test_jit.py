import errno

import numba
import numpy as np
import pytest

from tests.helpers import configure, trained
from torchsr.core.kernels import jit


def test_a_change_to_any_source_changes_the_name_of_the_cache(monkeypatch):
    def name(variant):
        return jit.kernel(lambda: 0, variant).py_func.__qualname__

    before = name("a")
    assert before == name("a") != name("b")
    monkeypatch.setattr(jit, "sources", lambda: b"edited")
    assert name("a") != before


def test_a_kernel_leaves_the_threads_arithmetic_as_it_was(monkeypatch):
    monkeypatch.setattr("concurrent.futures.ThreadPoolExecutor.map", lambda _, *call: map(*call))  # in this thread
    trained(configure("random"), 5, "fused")
    assert np.float32(1e-30) * np.float32(1e-10) > 0


@pytest.fixture
def cached(tmp_path, monkeypatch):
    """Return a function that makes one kernel anew, as another process would, with its cache in ``tmp_path``."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return lambda: jit.kernel(lambda number: number + 1)


@pytest.mark.parametrize("kept", [0, 0.5])
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_written_again(cached, tmp_path, suffix, kept):
    cached()(1)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    assert cached()(1) == 2
    again = cached()
    assert again(1) == 2
    assert sum(again.stats.cache_hits.values()) == 1


def test_a_full_disk_costs_only_the_cache(cached, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._open_for_write", full)
    assert cached()(1) == 2
