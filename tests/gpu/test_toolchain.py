"""What is said of each version of the compilers, and of each age of card."""

import ctypes
import re
import subprocess
import sys

import pytest

from tests.gpu.common import needs_compiler
from tests.helpers import ROOT, configure
from torchsr.trainers.train.backends.cuda import compiler, toolchain
from torchsr.trainers.train.backends.cuda.runner import Launch

pytestmark = [pytest.mark.promise, needs_compiler]


@pytest.mark.parametrize(
    ("nvvm", "nvjitlink", "card", "advice"),
    [
        ("13.5.79", "13.0", (9, 0), None),
        ("13.0.88", "13.5", (7, 5), None),
        ("12.9.86", "12.9", (7, 0), None),
        ("13.0.88", "13.0", (7, 0), r"too old for CUDA 13.*cu12"),
        ("13.0.88", "13.0", (6, 1), r"too old for CUDA 13.*cu12"),
        ("12.9.86", "12.9", (3, 7), "--device cpu"),
        ("12.6.85", "12.6", (12, 0), r"too new for nvJitLink 12.6.*cu13"),
        ("12.1.66", "12.1", (8, 0), "nvJitLink 12.1 is older than 12.3; pip install"),
        ("11.8.89", "12.4", (8, 0), "NVVM 11.8.89 is older than 12.0; pip install"),
    ],
)
def test_versions_and_cards(monkeypatch, nvvm, nvjitlink, card, advice):
    monkeypatch.setattr(toolchain, "nvvm_version", lambda: nvvm)
    monkeypatch.setattr(toolchain, "nvjitlink_version", lambda: nvjitlink)
    problem = toolchain.problem(card)
    assert re.search(advice, problem) if advice else problem is None


def test_a_library_that_is_missing_or_another_numba_cuda(monkeypatch):
    monkeypatch.setattr(toolchain, "nvvm_version", lambda: ctypes.CDLL("no-such-library"))
    assert toolchain.problem().startswith("NVVM cannot be loaded")
    monkeypatch.setattr(toolchain.cache, "version_of", lambda package: "0.31.0")
    assert "for numba-cuda 0.30, not 0.31.0; pip install" in toolchain.problem()


def test_ptx_of_a_later_nvvm_is_assembled():
    ptx = Launch(*configure("random", "open-field").build(0, 1)).program.ptx("sm_90")
    later = re.sub(rb"\.version .*", b".version 9.9", ptx)
    with pytest.raises(Exception, match="Unsupported .version"):
        compiler._link(later, "sm_90")
    assert compiler._assemble(later, "sm_90").registers == compiler._assemble(ptx, "sm_90").registers


def test_the_compiler_is_imported_beside_a_numpy_without_row_stack():
    program = f"""
import numba.np.arrayobj, numpy
vars(numpy).pop("row_stack", None)
from {toolchain.__name__} import prepare
prepare()
import numba.cuda.np.arrayobj
assert not hasattr(numpy, "row_stack")
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)
