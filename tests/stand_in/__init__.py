"""A strict stand-in for a GPU, so that whole commands can run with --device cuda on a machine that has none.

``tensors`` gives real numbers in tensors that say ``cuda:0``, ``runtime`` gives ``torch.cuda`` with its streams and
graphs, and ``driver`` runs a kernel's real PTX on the machine of ``benchmarks/ptx``.
"""

import ctypes
import functools
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch

from tests.stand_in import driver, runtime, tensors
from torchsr.cscg import placement
from torchsr.trainers.train.backends import choice, timing
from torchsr.trainers.train.backends.cuda import first_contact, toolchain


@functools.cache
def _guard():
    home = Path(torch.__file__).parent
    with tempfile.TemporaryDirectory() as folder:
        built, source = Path(folder, "guard.so"), Path(__file__).with_name("guard.cpp")
        flags = ["-std=c++20", "-shared", "-fPIC", f"-I{home / 'include'}", f"-L{home / 'lib'}", "-lc10"]
        subprocess.run(["c++", source, "-o", built, *flags], check=True)
        return ctypes.CDLL(built)


def _rig_timings(patch):
    """Its speed means nothing. So the team of one wins, which the machine runs soonest, and EM stays on the host."""
    patch.setattr(choice, "TEAMS", (1,))
    patch.setattr(timing, "on_card", lambda env, agent, device, candidate: 2 if candidate.team else 1)
    patch.setattr(timing, "on_cores", lambda *_: 0)
    patch.setattr(placement, "host_seconds", lambda *_: 1)
    patch.setattr(placement, "scan_seconds", lambda *_: 2)


@contextmanager
def stand_in():
    """Yield the card's meter. Without numba-cuda it runs no fused kernel, as a real one does not."""
    if torch.version.cuda or not shutil.which("c++"):
        pytest.skip("the stand-in needs a C++ compiler, and a torch that was built without CUDA")
    with pytest.MonkeyPatch.context() as patch, torch.autograd.set_multithreading_enabled(False):
        _guard().plug_in(True)
        library = tensors.install(patch)
        runtime.install(patch)
        if toolchain.installed():
            driver.install(patch)
        patch.setattr(first_contact, "_faults", {})
        patch.setattr(first_contact, "_passes_apart", lambda *_: False)  # a new process would find no card
        _rig_timings(patch)
        tensors.METER.counts.clear()
        patch.setattr(tensors.METER, "capacity", tensors.METER.capacity)
        try:
            yield tensors.METER
        finally:
            library._destroy()
            _guard().plug_in(False)
