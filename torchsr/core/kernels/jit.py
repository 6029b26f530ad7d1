"""How kernels are compiled and cached."""

import functools
import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from torchsr.core.kernels.cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])

# Kernels allocate nothing, so they go without numba's reference counts, whose atomic updates at every call
# would cost more than a step. The numpy error model drops the checks for division by zero.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
APART = "_kept_apart"
NO_KERNELS = ("trainers", "benchmarks")


def inline(function: F) -> F:
    """Compile a helper into the kernels that call it."""
    return cast(F, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def routine(function: F) -> F:
    """Compile a helper that is too large to be copied into each of its callers."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def apart(function: F) -> F:
    """Like ``routine``, for one with many callers. CUDA's compiler would copy it into each, which takes it minutes."""
    function.__qualname__ += APART
    return routine(function)


def unordered(function: F) -> F:
    """Like ``routine``, for a sum whose order may be changed so that it runs in vectors."""
    return cast(F, numba.njit(fastmath={"reassoc", "contract"}, no_cpython_wrapper=True, **_OPTIONS)(function))


def inline_early(function: F) -> F:
    """Like ``inline``, for a helper that is given a loop's length as a plain number. Slower to compile."""
    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))


@inline
def index(number: Any) -> int:
    """Return a number from 0 to 2³² - 1 in a form that spares numba the handling of negative indices."""
    return np.int64(np.uint32(number))  # type: ignore[return-value]


def kernel(function: F, variant: object = "") -> F:
    """Compile an entry point that releases the GIL, and cache it on disk.

    numba's cache looks only at the function's own file. So the cache's name is made from the source of every
    kernel, and from ``variant``, which must tell apart the closures made from one definition.
    """
    digest = hashlib.sha256(sources() + repr(variant).encode()).hexdigest()[:16]
    function.__qualname__ = f"{function.__name__}_{digest}"
    compiled: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # no folder that numba would cache in is writable
        compiled._cache = KernelCache(function)
    return cast(F, compiled)


@functools.cache
def sources() -> bytes:
    """Hash all the models and worlds: kernels take constants from the modules beside them."""
    packages = [folder for folder in Path(__file__).parents[2].iterdir() if folder.name not in NO_KERNELS]
    files = sorted(file for folder in packages for file in folder.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()
