"""The files that the running command has read, so that it never writes over one of them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

_READ: ContextVar[list[os.stat_result] | None] = ContextVar("inputs", default=None)


@contextmanager
def _noting_in(read: list[os.stat_result] | None) -> Iterator[None]:
    token = _READ.set(read)
    try:
        yield
    finally:
        _READ.reset(token)


@contextmanager
def tracked() -> Iterator[None]:
    """Decorates a command. One that another calls shares its inputs."""
    outer = _READ.get()
    with _noting_in([] if outer is None else outer):
        yield


@contextmanager
def untracked() -> Iterator[None]:
    """For reading what a command is meant to bring up to date, such as the config of a run that it resumes."""
    with _noting_in(None):
        yield


def note(path: Path) -> None:
    if (read := _READ.get()) is not None:
        read.append(path.stat())


def open_input(path: Path) -> BinaryIO:
    note(path)
    return path.open("rb")


def is_input(path: Path) -> bool:
    """Return whether the command has read this file, by any name or link."""
    status = path.stat()
    return any(os.path.samestat(status, other) for other in _READ.get() or ())
