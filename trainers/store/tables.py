"""Writing a CSV that a spreadsheet shows as it is."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

from torchsr.trainers.readers.cells import as_number
from torchsr.trainers.store.folder import replacing


def _inert(cell: object) -> object:
    """Put an apostrophe before text that would be run as a formula."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if risky and as_number(str(cell)) is None else cell


def write_csv(folder: Path, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with replacing(folder, name) as path, path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)
