"""Claiming a run folder, and writing files in it so that a crash leaves the old version or the new."""

import errno
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from datetime import datetime
from pathlib import Path
from typing import Any

import filelock
import tomli_w

from torchsr.core.errors import UserError
from torchsr.trainers.console import notify

CONFIG, RESULTS, EPISODES, FILM = "config.toml", "results.json", "episodes.csv", "figures/film.gif"
PARTIAL = ".partial"  # files being written, apart for each rank; a kill may leave some behind
UNFINISHED = ".unfinished"  # marks a fit or an analysis from its first file to its last
NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)  # as on NFS and Lustre without them
_FIT_FIGURES = ("graph", "em", "contexts", "models", "paths", "recovery", "population", "[0-9][0-9][0-9]-*")
_NOT_RESUMED = (
    *(CONFIG, f"{PARTIAL}/*", "events.out.tfevents.*", "model.safetensors", "choices.safetensors", "graph.graphml"),
    *(f"{name}.csv" for name in ("states", "contexts", "summary", "fits", "models", "regressors", "simulated")),
    *(f"{name}.csv" for name in ("recovery", "confusion", "left_out", "units", "similarity")),
    *(f"figures/{name}.{ending}" for ending in ("png", "svg", "pdf") for name in _FIT_FIGURES),
    *("arrays/[0-9][0-9][0-9]-*.npz", "report.html"),
)
_OURS = (
    CONFIG,
    RESULTS,
    EPISODES,
    "checkpoint/*",
    "journal/*",
    "figures/*",
    "events.out.tfevents.*",
    "report.html",
    "states.csv",
    "contexts.csv",
    "summary.csv",
    "by_episode.csv",
    "by_phase.csv",
    "sweep.csv",
    "sweep-settings/*",
    "comparison.csv",
    "curves.csv",
    "fits.csv",
    "choices.safetensors",
    "units.csv",
    "trajectories.csv",
    "decisions.csv",
    "model.safetensors",
)


def new_name(label: str) -> Path:
    """Return an unused folder under ``runs``."""
    stem = f"{re.sub(r'[^A-Za-z0-9_-]+', '-', label)}-{datetime.now():%Y%m%d-%H%M%S}"
    path, number = Path("runs", stem), 1
    while path.exists():
        path, number = Path("runs", f"{stem}-{number + 1}"), number + 1
    return path


def refuse_if_used(folder: Path, advice: str = "") -> None:
    if folder.exists() and not folder.is_dir():
        raise UserError(f"--out {folder} is a file, not a folder.")
    for found in (path for pattern in _OURS for path in folder.glob(pattern)):
        raise UserError(
            f"--out {folder} already holds a run ({found.relative_to(folder)}). Choose another folder{advice}."
        )


def holds_training(folder: Path) -> bool:
    return any((folder / name).exists() for name in ("checkpoint", "journal", EPISODES))


def _stopped_short(folder: Path) -> bool:
    """Return whether a fit or an analysis began in the folder, and was killed or failed."""
    config = folder / CONFIG
    of_fit = config.is_file() and re.search(rb'^fit = "', config.read_bytes(), re.MULTILINE) is not None
    return not (folder / RESULTS).exists() and (of_fit or ((folder / UNFINISHED).exists() and not config.exists()))


def refuse_if_finished(folder: Path) -> None:
    if not _stopped_short(folder):
        refuse_if_used(folder)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    lock = filelock.FileLock(folder / ".lock", timeout=0)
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
            yield
    except OSError as error:
        raise UserError(f"cannot write to --out {folder}: {error.strerror or error}.") from None


@contextmanager
def claim_afresh(folder: Path) -> Iterator[None]:
    """Claim a folder for work that cannot be resumed, and remove what an earlier try at such work left in it."""
    with claim(folder):
        refuse_if_finished(folder)  # another process may have used it meanwhile
        if _stopped_short(folder):
            notify(f"The work in {folder} did not finish, so it begins again.")
            for path in [path for pattern in _NOT_RESUMED for path in folder.glob(pattern)]:
                path.unlink()
        (folder / UNFINISHED).touch()
        yield
        (folder / UNFINISHED).unlink()


@contextmanager
def replacing(folder: Path, name: str) -> Iterator[Path]:
    """Yield a path to write; when the block ends, that file becomes ``folder / name`` in one step."""
    staging, target = folder / (PARTIAL + os.environ.get("RANK", "")), folder / name
    staging.mkdir(exist_ok=True)
    try:
        yield staging / "file"
        with (staging / "file").open("rb+") as file:
            os.fsync(file.fileno())
        target.parent.mkdir(exist_ok=True)
        (staging / "file").replace(target)
    finally:
        for leftover in staging.iterdir():
            leftover.unlink()
        staging.rmdir()


def write_toml(folder: Path, name: str, table: dict[str, Any]) -> None:
    with replacing(folder, name) as path:
        path.write_text(tomli_w.dumps(table, multiline_strings=True), encoding="utf-8", errors="replace")


def write_results(folder: Path, results: dict[str, Any]) -> None:
    with replacing(folder, RESULTS) as path:
        path.write_text(json.dumps(results, indent=2, allow_nan=False) + "\n", encoding="utf-8")
