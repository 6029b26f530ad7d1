"""What is remembered on disk between runs: CUDA binaries, and the checks that a kind of card has passed."""

import functools
import hashlib
import uuid
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import torch

from torchsr.core.kernels.jit import sources

PACKAGES = ("torch", "triton", "numba", "numba-cuda", "cuda-bindings")  # that generate or launch code


def folder() -> Path:
    """Return a folder in torch's own cache, which ``TORCH_HOME`` moves."""
    return Path(torch.hub.get_dir()).with_name("torchsr")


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


def read(name: str) -> bytes | None:
    try:
        return (folder() / name).read_bytes()
    except OSError:
        return None


def write(name: str, content: bytes) -> None:
    """Where nothing can be written, the work is simply done again next time."""
    with suppress(OSError):
        folder().mkdir(parents=True, exist_ok=True)
        (partial := folder() / f"{uuid.uuid4()}.partial").write_bytes(content)  # other processes may be reading
        partial.replace(folder() / name)
