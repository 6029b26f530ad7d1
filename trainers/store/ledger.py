"""Which files of a folder torchsr wrote. It replaces or deletes no others.

``.torchsr/written`` has a record for each file, with the digest of every version that was written. A file is ours
while its content has one of those digests, so one that the user has edited or replaced is theirs.
"""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchsr.core.errors import UserError
from torchsr.trainers.readers import inputs
from torchsr.trainers.store import expected

HIDDEN = ".torchsr"
RECORDS = f"{HIDDEN}/written"
STAGING = "partial-"  # begins the names of the folders in HIDDEN where files are written; a kill may leave some
ANY_CONTENT = "*"  # stands for the digest of a file that is still growing, or that has checksums of its own


def digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _record_name(name: str) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:32]


def is_linked(folder: Path, name: str) -> bool:
    """Return whether the way from a folder to a name in it passes through a symbolic link."""
    return Path(os.path.realpath(folder / name)) != Path(os.path.realpath(folder), name)


def _versions(folder: Path, name: str) -> list[str]:
    if not (folder / RECORDS).is_dir():
        return [ANY_CONTENT] if expected.is_of_earlier_release(folder, name) else []
    record = folder / RECORDS / _record_name(name)
    return record.read_text("ascii", "replace").split() if record.is_file() else []


def is_recorded(folder: Path, name: str) -> bool:
    return bool(_versions(folder, name))


def objection(folder: Path, name: str) -> str | None:
    """Return why a name must not be written or deleted, as the rest of a sentence about it, or None if it may be."""
    path = folder / name
    if is_linked(folder, name):
        return "is reached through a symbolic link"
    if not path.exists():
        return None
    if inputs.is_input(path):
        return "is an input of this command"
    versions = _versions(folder, name)
    if not versions or not path.is_file():
        return "was not written by torchsr"
    if ANY_CONTENT not in versions and digest_of(path) not in versions:
        return "has been changed since torchsr wrote it"
    return None


def refuse_if_kept(folder: Path, name: str, advice: str = "Move it, or choose another --out") -> None:
    if reason := objection(folder, name):
        raise UserError(f"{folder / name} {reason}, so it will not be replaced. {advice}.")


def own_files(folder: Path, pattern: str) -> list[str]:
    """Return the names that match a pattern and may be replaced or deleted."""
    return [name for name in expected.matching(folder, [pattern]) if not objection(folder, name)]


def _refuse_links(folder: Path, name: str) -> None:
    if is_linked(folder, name):
        raise UserError(f"{folder / name} is reached through a symbolic link, so it will not be written. Remove it.")


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """Yield an empty folder on the same file system, which goes when the block ends."""
    _refuse_links(folder, HIDDEN)
    (folder / HIDDEN).mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=STAGING, dir=folder / HIDDEN) as place:
        yield Path(place)


def begin(folder: Path) -> None:
    """Give a folder its records, if it has none. They begin with what an earlier release wrote there."""
    if (folder / RECORDS).is_dir():
        return
    with staging(folder) as place:
        records = place / "written"
        records.mkdir()
        for name in expected.of_earlier_release(folder):
            version = ANY_CONTENT if expected.checks_itself(name) else digest_of(folder / name)
            (records / _record_name(name)).write_text(f"{version}\n", "ascii")
        records.rename(folder / RECORDS)


def note(folder: Path, name: str, version: str, only: bool = False) -> None:
    """Record a version of a file before it takes that name. ``only`` forgets the other versions."""
    begin(folder)
    if version in _versions(folder, name):
        return
    record = f"{RECORDS}/{_record_name(name)}"
    _refuse_links(folder, record)
    with (folder / record).open("w" if only else "a", encoding="ascii") as file:
        file.write(f"{version}\n")
        file.flush()
        os.fsync(file.fileno())
