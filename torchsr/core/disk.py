"""What is remembered on disk between runs: CUDA binaries, the checks that a kind of card has passed, and timings."""

import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import torch


def folder() -> Path:
    """Return a folder in torch's own cache, which ``TORCH_HOME`` moves."""
    return Path(torch.hub.get_dir()).with_name("torchsr")


def path(name: str) -> Path:
    return folder() / name


def read(name: str) -> bytes | None:
    try:
        return path(name).read_bytes()
    except OSError:
        return None


def write(name: str, content: bytes) -> None:
    """Where nothing can be written, the work is simply done again next time."""
    target = path(name)
    with suppress(OSError):
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f"{uuid.uuid4()}.partial")  # other processes may be reading
        partial.write_bytes(content)
        partial.replace(target)


def measured(name: str, measure: Callable[[], float]) -> float:
    """Return the figure that is remembered under a name. If there is none, measure it and remember it."""
    with suppress(ValueError):
        return float(read(name) or b"")
    figure = measure()
    write(name, repr(figure).encode())
    return figure
