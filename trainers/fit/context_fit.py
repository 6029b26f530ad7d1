"""The contexts of a table, and the folder that holds them."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchsr.trainers.store import folder as files
from torchsr.trainers.table import read_table

CONTEXTS = "contexts.csv"


@dataclass
class ContextFit:
    """What ``fit_contexts`` returns, and ``load`` for its folder."""

    path: Path
    contexts: np.ndarray = field(repr=False)
    """Each row's, numbered from 0 as they first occur."""
    probabilities: np.ndarray = field(repr=False)
    """Of each row's context, given those of all other rows."""
    config: dict[str, Any] = field(default_factory=dict, repr=False)
    results: dict[str, Any] = field(default_factory=dict, repr=False)

    def save(self) -> None:
        rows = enumerate(zip(self.contexts.tolist(), self.probabilities.tolist(), strict=True))
        text = "row,context,probability\n" + "".join(
            f"{row},{context},{chance:.6g}\n" for row, (context, chance) in rows
        )
        with files.replacing(self.path, CONTEXTS) as path:
            path.write_text(text, encoding="utf-8", newline="\n")


def open_contexts(folder: Path) -> ContextFit:
    table = read_table(folder / CONTEXTS, ["context", "probability"])
    return ContextFit(folder, table.numbers("context").astype(np.int64), table.numbers("probability"))
