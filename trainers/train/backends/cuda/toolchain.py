"""The compilers that a CUDA kernel passes through: numba, numba-cuda, NVVM and nvJitLink.

They are released apart, and a cluster's image fixes their versions. So where two of them disagree, we adapt if we can,
and otherwise say what to install.
"""

import functools
import re
from collections import defaultdict
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple
from unittest import mock

import numba
import numpy as np
import torch

from torchsr.trainers.train.backends import cache

Release = tuple[int, int]

MISSING = 'numba-cuda is not installed; in the checkout, pip install ".[cuda]" adds it'
# As in pyproject.toml. We use private names of numba-cuda, which another release may not have.
OLDEST_NUMBA = (0, 61)
NUMBA_CUDA = (0, 30)
OLDEST_NVJITLINK = (12, 3)
# The oldest compute capability for each major release of CUDA. A later one is taken to be like the last.
OLDEST_CARDS = {12: (5, 0), 13: (7, 5)}
# The first release of CUDA that knows each major compute capability since the H100's.
FIRST_RELEASES = {10: (12, 8), 11: (13, 0), 12: (12, 8)}
EMPTY_MODULE = """target triple = "nvptx64-nvidia-cuda"
target datalayout = "{}"
!nvvmir.version = !{{!0}}
!0 = !{{i32 {}, i32 {}}}
"""


class Finding(NamedTuple):
    part: str
    version: str
    problem: str | None = None


def installed() -> bool:
    return find_spec("numba_cuda") is not None


def _release(version: str) -> Release:
    major, minor = re.findall(r"\d+", version)[:2]
    return int(major), int(minor)


def _text(release: Release) -> str:
    return "{}.{}".format(*release)


def _install(cuda: int) -> str:
    return f'pip install "numba-cuda[cu{cuda}]=={_text(NUMBA_CUDA)}.*"'


def _usual_install() -> str:
    """Return the command for the release of CUDA that torch was built for."""
    cuda = torch.version.cuda
    return _install(_release(cuda)[0] if cuda else max(OLDEST_CARDS))


@functools.cache
def prepare() -> None:
    """Import numba-cuda's compiler in a way that works beside any NumPy and numba that torchsr takes."""
    # It registers numpy.row_stack, which NumPy 2.5 has removed.
    with mock.patch.object(np, "row_stack", getattr(np, "row_stack", np.vstack), create=True):
        import_module("numba.cuda.np.arrayobj")
    if _release(numba.__version__) < (0, 67):
        _keep_intrinsics_apart()


def _keep_intrinsics_apart() -> None:
    """Before 0.67, numba keeps one table of an intrinsic's code for all targets, so CUDA's entries hide the CPU's."""
    from numba.core.typing.templates import _IntrinsicTemplate
    from numba.cuda.target import CUDATypingContext

    tables: dict[type, dict[Any, Any]] = defaultdict(dict)
    initialise = _IntrinsicTemplate.__init__

    def with_own_table(template: Any, context: Any) -> None:
        initialise(template, context)
        if isinstance(context, CUDATypingContext):
            template._overload_cache = tables[type(template)]

    _IntrinsicTemplate.__init__ = with_own_table


@functools.cache
def nvvm_version() -> str:
    """The library may be a wheel's or a toolkit's. Only the PTX that it writes names its release."""
    from numba.cuda.cudadrv import nvvm

    library = nvvm.NVVM()
    ptx = nvvm.compile_ir(EMPTY_MODULE.format(library.data_layout, *library.get_ir_version()))
    return str(re.findall(r"release \S+ V([\d.]+)", ptx.decode())[0])


@functools.cache
def nvjitlink_version() -> str:
    from cuda.bindings import nvjitlink

    return _text(nvjitlink.version())


def _numba() -> Finding:
    version = numba.__version__
    if _release(version) < OLDEST_NUMBA:
        return Finding("numba", version, f'numba {version} is too old; pip install "numba>={_text(OLDEST_NUMBA)}"')
    return Finding("numba", version)


def _numba_cuda() -> Finding:
    version = cache.version_of("numba-cuda")
    if not installed() or not version:
        return Finding("numba-cuda", "not installed", MISSING)
    if _release(version) == NUMBA_CUDA:
        return Finding("numba-cuda", version)
    problem = f"the kernels are written for numba-cuda {_text(NUMBA_CUDA)}, not {version}; {_usual_install()}"
    return Finding("numba-cuda", version, problem)


def _library(name: str, version_of: Callable[[], str], oldest: Release) -> Finding:
    try:
        version = version_of()
    except Exception as error:
        problem = f"{name} cannot be loaded ({type(error).__name__}); {_usual_install()}"
        return Finding(name, "not found", problem)
    if _release(version) < oldest:
        return Finding(name, version, f"{name} {version} is older than {_text(oldest)}; {_usual_install()}")
    return Finding(name, version)


def _card(capability: Release) -> Finding:
    """NVVM must be old enough for the card, and nvJitLink, which makes its machine code, new enough too."""
    version = f"compute capability {_text(capability)}"
    nvvm = _release(nvvm_version())
    nvjitlink = _release(nvjitlink_version())
    newest = max(nvvm, nvjitlink)
    oldest_card = OLDEST_CARDS[min(newest[0], max(OLDEST_CARDS))]
    if capability < min(OLDEST_CARDS.values()):
        return Finding("card", version, f"a card of {version} is too old for CUDA 12; use --device cpu")
    if capability < oldest_card:
        problem = (
            f"a card of {version} is too old for CUDA {newest[0]}, which needs {_text(oldest_card)}; "
            f"in a new environment, install a torch that is built for CUDA 12, and {_install(12)}"
        )
        return Finding("card", version, problem)
    if nvjitlink < FIRST_RELEASES.get(capability[0], OLDEST_NVJITLINK):
        problem = f"a card of {version} is too new for nvJitLink {_text(nvjitlink)}; {_install(max(OLDEST_CARDS))}"
        return Finding("card", version, problem)
    return Finding("card", version)


def findings(capability: Release | None = None) -> list[Finding]:
    """Check each part, and then a card. A part is left out if those that it needs have a problem."""
    found = [_numba(), _numba_cuda()]
    if not any(finding.problem for finding in found):
        found.append(_library("NVVM", nvvm_version, (min(OLDEST_CARDS), 0)))
        found.append(_library("nvJitLink", nvjitlink_version, OLDEST_NVJITLINK))
    if capability and not any(finding.problem for finding in found):
        found.append(_card(capability))
    return found


def problem(capability: Release | None = None) -> str | None:
    """Return why no kernel can be built here, or none for a card of this compute capability, and what to do."""
    return next((finding.problem for finding in findings(capability) if finding.problem), None)
