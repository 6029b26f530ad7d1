"""Claiming a run folder, and writing files in it so that a crash leaves the old version or the new."""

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

CONFIG, RESULTS, EPISODES = "config.toml", "results.json", "episodes.csv"
PARTIAL = ".partial"  # files being written, apart for each rank; a kill may leave some behind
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
    "sweep.csv",
    "sweep-settings/*",
    "comparison.csv",
    "curves.csv",
    "fits.csv",
    "choices.safetensors",
    "units.csv",
    "trajectories.csv",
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


@contextmanager
def claim(folder: Path, lock: bool = True) -> Iterator[None]:
    """Create the folder and keep other processes out of it. A failure to write in it becomes a ``UserError``."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(folder / ".lock", timeout=0) if lock else nullcontext():
            yield
    except filelock.Timeout:
        raise UserError(f"--out {folder} is in use by another running process.") from None
    except OSError as error:
        raise UserError(f"cannot write to --out {folder}: {error.strerror or error}.") from None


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
