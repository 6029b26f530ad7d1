import numpy as np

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
