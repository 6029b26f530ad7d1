"""Which files hold a user's data, and what their names say."""

import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path, PurePath
from typing import Any

from torchsr.core.errors import UserError
from torchsr.trainers.readers.limits import MOST_FILES, check_files

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".parquet", ".mat", ".npz", ".npy", ".gz", ".bz2", ".xz", ".zip")
NO_DATA = r"(?i)([._]|~\$|read_?me|licen[cs]e).*"  # hidden files, Excel's lock files, and notes
SESSION = r"(?i)(?<![a-z])(day|ses|sess|session|run|block|visit)[-_ ]?\d+"
MARKS = "-_./ "


def paths_in(data: Any) -> list[Path]:
    """Return the paths that the data are, or none. Strings in a list are paths if they end as a table's file does."""
    if isinstance(data, str | os.PathLike):
        return [Path(data).expanduser()]
    if isinstance(data, list | tuple) and all(map(_is_path, data)):
        return [Path(one).expanduser() for one in data]
    return []


def _is_path(entry: Any) -> bool:
    return isinstance(entry, os.PathLike) or (isinstance(entry, str) and entry.lower().endswith(SUFFIXES))


def name_of(paths: Sequence[Path]) -> str:
    return str(paths[0]) if len(paths) == 1 else f"{paths[0]} and {len(paths) - 1:,} more"


def natural_key(name: object) -> list[tuple[int, str]]:
    """Sorts s2 before s10."""
    return [(int(digits or -1), letters) for digits, letters in re.findall(r"(\d+)|(\D+)", str(name).casefold())]


def is_data(path: PurePath) -> bool:
    """``path`` is that of a file within a folder or an archive."""
    return path.suffix.lower() in SUFFIXES and not any(re.fullmatch(NO_DATA, part) for part in path.parts)


def _below(folder: Path) -> Iterator[Path]:
    for parent, folders, names in os.walk(folder):
        if Path(parent) != folder and "config.toml" in names:  # an earlier run or fit
            folders.clear()
        else:
            yield from (Path(parent, name) for name in names if is_data(Path(parent, name).relative_to(folder)))


def files_in(paths: Iterable[Path]) -> list[Path]:
    """Return each file once, with a folder's files in its place."""
    files: dict[Path, Path] = {}
    for path in paths:
        found = sorted(itertools.islice(_below(path), MOST_FILES + 1), key=natural_key) if path.is_dir() else [path]
        if not found:
            raise UserError(f"{path} holds no file that ends in {', '.join(SUFFIXES)}.")
        files |= {file.absolute(): file for file in found}
        check_files(str(path), len(files))
    return list(files.values())


def labels_of(names: Sequence[str]) -> list[str]:
    """Return what tells some files apart: their paths, without the endings or any step that all of them share."""
    endings = "|".join(map(re.escape, SUFFIXES))
    paths = [PurePath(re.sub(rf"(?i)({endings})+$", "", name)).parts for name in names]
    shared = set(paths[0]).intersection(*paths)
    labels = ["/".join(part for part in path if part not in shared) or path[-1] for path in paths]
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        both = [name for name, label in zip(names, labels, strict=True) if label == twice]
        raise UserError(f"{both[0]} and {both[1]} may be the same table in two formats. Name only one of them.")
    return labels


def subject_and_session(label: str) -> tuple[str, str]:
    """Part a name such as rat1_day2. Its session is empty if it has none, and its subject is 1 if it has only that."""
    session = " ".join(dict.fromkeys(found[0] for found in re.finditer(SESSION, label)))
    if not session:
        return label, ""
    return re.sub(rf"[{MARKS}]{{2,}}", "_", re.sub(SESSION, "", label)).strip(MARKS) or "1", session
