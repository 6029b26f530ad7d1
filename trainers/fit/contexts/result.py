"""The contexts of a table, and the folder that holds them."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchsr.core.errors import UserError
from torchsr.trainers.readers.options import Reading
from torchsr.trainers.store import folder as files

CONTEXTS = "contexts.csv"


@dataclass
class ContextFit:
    """What ``fit_contexts`` returns, and ``load`` for its folder."""

    path: Path
    contexts: np.ndarray = field(repr=False)
    """Each row's, numbered from 0 as they first occur; -1 for a row that was left out."""
    probabilities: np.ndarray = field(repr=False)
    """Of each row's context, given those of all other rows."""
    config: dict[str, Any] = field(default_factory=dict, repr=False)
    results: dict[str, Any] = field(default_factory=dict, repr=False)

    def save(self) -> None:
        rows = enumerate(zip(self.contexts.tolist(), self.probabilities.tolist(), strict=True))
        text = "row,context,probability\n" + "".join(
            f"{row},{context},{chance:.6g}\n" for row, (context, chance) in rows if context >= 0
        )
        with files.replacing(self.path, CONTEXTS) as path:
            path.write_text(text, encoding="utf-8", newline="\n")


def open_contexts(folder: Path, rows: int = 0) -> ContextFit:
    """``rows`` is how many the table had, since the last may have been left out."""
    from torchsr.trainers.readers.opening import Source, open_named  # pandas is slow to import

    keys = {key: key for key in ("row", "context", "probability")}
    table = open_named(Source(folder / CONTEXTS), keys, Reading(), {})
    if table is None or not all(key in table for key in keys):
        raise UserError(f"{folder / CONTEXTS} is damaged: it lacks the header {','.join(keys)}.")
    numbers = np.column_stack([table.numbers(key, unchecked=True) for key in keys])[table.filled]
    if np.isnan(numbers).any() or numbers.min() < 0:
        raise UserError(f"{folder / CONTEXTS} is damaged: a number is missing or negative.")
    used = numbers[:, 0].astype(np.int64)
    contexts, probabilities = (np.full(max(rows, used.max() + 1), absent) for absent in (-1, np.nan))
    contexts[used], probabilities[used] = numbers[:, 1], numbers[:, 2]
    return ContextFit(folder, contexts, probabilities)
