"""Claiming a folder, and the one way to write or delete a file in it.

A crash leaves a file's old version or its new one. A file that is not ours, or that is an input, is left as it is.
"""

import errno
import json
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from datetime import datetime
from pathlib import Path
from typing import Any

import filelock
import tomli_w

from torchsr.core.errors import UserError
from torchsr.trainers.console import notify
from torchsr.trainers.store import expected, ledger

CONFIG, RESULTS, EPISODES, FILM = "config.toml", "results.json", "episodes.csv", "figures/film.gif"
LOCK = ".lock"
UNFINISHED = ".unfinished"  # marks a fit or an analysis from its first file to its last
NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)  # as on NFS and Lustre without them


def new_name(label: str) -> Path:
    """Return an unused folder under ``runs``."""
    stem = f"{re.sub(r'[^A-Za-z0-9_-]+', '-', label)}-{datetime.now():%Y%m%d-%H%M%S}"
    path, number = Path("runs", stem), 1
    while path.exists():
        path, number = Path("runs", f"{stem}-{number + 1}"), number + 1
    return path


def _refuse_if_file(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise UserError(f"--out {folder} is a file, not a folder.")


def _refuse_linked_folders(folder: Path, patterns: Iterable[str]) -> None:
    for pattern in patterns:
        inner, slash, _ = pattern.partition("/")
        if slash and (folder / inner).is_symlink():
            raise UserError(f"{folder / inner} is a symbolic link, and torchsr writes nothing through one.")
        if slash and (folder / inner).is_file():
            raise UserError(
                f"{folder / inner} is a file, where torchsr needs a folder. Move it, or choose another --out."
            )


def refuse_if_used(folder: Path, advice: str = "", writes: Iterable[str] = ()) -> None:
    """Refuse a folder for new work if it holds other work, or anything that matches the globs ``writes``."""
    _refuse_if_file(folder)
    patterns = [*expected.MARKS, *writes]
    _refuse_linked_folders(folder, patterns)
    for name in expected.matching(folder, patterns):
        if not ledger.is_recorded(folder, name) and (reason := ledger.objection(folder, name)):
            raise UserError(
                f"{folder / name} {reason}, and lies where the results go. Move it, or choose another --out."
            )
        raise UserError(f"--out {folder} already holds a run ({name}). Choose another folder{advice}.")


def refuse_clashes(folder: Path, writes: Iterable[str]) -> None:
    """Refuse to go on with the work in a folder if that would replace a file that must be kept."""
    _refuse_if_file(folder)
    patterns = [pattern for pattern in (*expected.MARKS, *writes) if pattern != CONFIG]  # which may need no change
    _refuse_linked_folders(folder, patterns)
    for name in expected.matching(folder, [pattern for pattern in patterns if pattern not in expected.SHARED]):
        ledger.refuse_if_kept(folder, name, "Move it, and try again")
    for name in expected.matching(folder, [pattern for pattern in patterns if pattern in expected.SHARED]):
        if ledger.is_recorded(folder, name):
            ledger.refuse_if_kept(folder, name, "Move it, and try again")


def holds_training(folder: Path) -> bool:
    return any((folder / name).exists() for name in ("checkpoint", "journal", EPISODES))


def _stopped_short(folder: Path) -> bool:
    """Return whether a fit or an analysis began in the folder, and was killed or failed."""
    config = folder / CONFIG
    of_fit = config.is_file() and re.search(rb'^fit = "', config.read_bytes(), re.MULTILINE) is not None
    return not (folder / RESULTS).exists() and (of_fit or ((folder / UNFINISHED).exists() and not config.exists()))


def refuse_if_finished(folder: Path, kind: str) -> None:
    """Refuse a folder for a kind of work that cannot be resumed, unless it is new or an earlier try stopped short."""
    if _stopped_short(folder):
        ledger.refuse_if_kept(folder, CONFIG)
        refuse_clashes(folder, expected.NOT_RESUMED[kind])
    else:
        refuse_if_used(folder, writes=expected.NOT_RESUMED[kind])


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    path = folder / LOCK
    if path.is_symlink() or (path.exists() and path.stat().st_size):  # taking a lock empties its file
        raise UserError(f"{path} was not written by torchsr, which needs that name. Move it, or choose another --out.")
    lock = filelock.FileLock(path, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise UserError(f"--out {folder} is in use by another running process.") from None
    except (NotImplementedError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in NO_LOCKS:
            raise
        notify(f"The file system of {folder} has no locks, so nothing keeps a second process out of that folder.")
    try:
        yield
    finally:
        lock.release()


@contextmanager
def claim(folder: Path, lock: bool = True) -> Iterator[None]:
    """Create the folder and keep other processes out of it. A failure to write in it becomes a ``UserError``."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with _locked(folder) if lock else nullcontext():
            if lock and not ledger.is_linked(folder, ledger.HIDDEN):
                for leftover in folder.glob(f"{ledger.HIDDEN}/{ledger.STAGING}*"):
                    shutil.rmtree(leftover, ignore_errors=True)
            yield
    except OSError as error:
        raise UserError(f"cannot write to --out {folder}: {error.strerror or error}.") from None


@contextmanager
def claim_afresh(folder: Path, kind: str) -> Iterator[None]:
    """Claim a folder for work that cannot be resumed, and remove what an earlier try at such work left in it."""
    with claim(folder):
        refuse_if_finished(folder, kind)  # the inputs are known by now, and another process may have come meanwhile
        stopped = _stopped_short(folder)
        write_text(folder, UNFINISHED, "")
        if stopped:
            notify(f"The work in {folder} did not finish, so it begins again.")
            for pattern in {CONFIG}.union(*expected.NOT_RESUMED.values()):
                remove(folder, pattern)
        yield
        remove(folder, UNFINISHED)


def remove(folder: Path, pattern: str) -> None:
    """Delete the files that match a glob and are ours, and the inner folders that this leaves empty."""
    for name in ledger.own_files(folder, pattern):
        (folder / name).unlink()
        for inner in Path(name).parents[:-1]:
            if not any((folder / inner).iterdir()):
                (folder / inner).rmdir()


def reserve(folder: Path, name: str) -> Path:
    """Return the path of a file that the caller writes in place, a little at a time."""
    ledger.refuse_if_kept(folder, name)
    ledger.note(folder, name, ledger.ANY_CONTENT)
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    return folder / name


def seal(folder: Path, name: str) -> None:
    """Note that a reserved file is complete, so that a later change to it is the user's."""
    if (folder / name).is_file():
        ledger.note(folder, name, ledger.digest_of(folder / name), only=True)


@contextmanager
def replacing(folder: Path, name: str) -> Iterator[Path]:
    """Yield a path to write; when the block ends, that file becomes ``folder / name`` in one step."""
    target = folder / name
    with ledger.staging(folder) as place:
        path = place / target.name
        yield path
        with path.open("rb+") as file:
            os.fsync(file.fileno())
        ledger.refuse_if_kept(folder, name)
        ledger.note(folder, name, ledger.ANY_CONTENT if expected.checks_itself(name) else ledger.digest_of(path))
        target.parent.mkdir(exist_ok=True)
        path.replace(target)


def write_text(folder: Path, name: str, text: str) -> None:
    with replacing(folder, name) as path:
        path.write_text(text, encoding="utf-8", errors="replace")


def write_toml(folder: Path, name: str, table: dict[str, Any]) -> None:
    write_text(folder, name, tomli_w.dumps(table, multiline_strings=True))


def write_results(folder: Path, results: dict[str, Any]) -> None:
    write_text(folder, RESULTS, json.dumps(results, indent=2, allow_nan=False) + "\n")
