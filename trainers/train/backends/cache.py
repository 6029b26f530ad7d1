"""The names under which binaries, passed checks and timings are remembered on disk."""

import functools
import hashlib
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from torchsr.core.kernels.jit import sources

PACKAGES = ("torch", "triton", "numba", "numba-cuda", "cuda-bindings")  # that generate or launch code


@functools.cache
def version_of(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None


@functools.cache
def _code() -> bytes:
    backends = b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.rglob("*.py")))
    return sources() + backends + repr([version_of(package) for package in PACKAGES]).encode()


def name_for(subject: object, suffix: str) -> str:
    """Return a file's name, which changes with the subject, with our code, and with the compilers' versions."""
    return f"{hashlib.sha256(_code() + repr(subject).encode()).hexdigest()[:32]}.{suffix}"
