"""Accounting for a table's rows."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from torchsr.trainers.console import notify
from torchsr.trainers.store.tables import write_csv

LEFT_OUT = "left_out.csv"


class Account:
    """Every row is either used, or left out for one reason: the first that is given."""

    def __init__(self, rows: int, lines: np.ndarray | None) -> None:
        self.lines = lines
        """Each row's line in the file, from 1. Data from Python have none."""
        self.reasons = np.full(rows, "", dtype=object)
        self.remarks: list[str] = []

    @property
    def kept(self) -> np.ndarray:
        return np.asarray(self.reasons == "")

    def leave_out(self, rows: Any, reason: str) -> None:
        """``rows`` are numbers or a mask."""
        rows = np.asarray(rows)
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(int)
        self.reasons[rows[self.reasons[rows] == ""]] = reason

    def spread(self, values: np.ndarray, absent: float) -> np.ndarray:
        """Return the used rows' values with ``absent`` for the others, so that they line up with the table."""
        spread = np.full(len(self.reasons), absent, dtype=values.dtype)
        spread[self.kept] = values
        return spread

    def where(self, row: int) -> str:
        return f"row {row}" if self.lines is None else f"line {self.lines[row]}"

    def summary(self) -> dict[str, Any]:
        left_out = Counter(self.reasons[~self.kept].tolist())
        return {"read": len(self.reasons), "used": int(self.kept.sum()), "left_out": dict(left_out.most_common())}

    def text(self) -> str:
        summary = self.summary()
        read, used = summary["read"], summary["used"]
        lines = [f"{read:,} rows read, {used:,} used, {read - used:,} left out."]
        for reason, count in summary["left_out"].items():
            first = self.where(int((self.reasons == reason).argmax()))
            lines.append(f"{count:,} {reason} ({'the first on ' * (count > 1)}{first})")
        return "\n  ".join([*lines, *self.remarks])

    def write(self, folder: Path) -> None:
        rows = np.flatnonzero(~self.kept)
        if len(rows):
            lines = [""] * len(rows) if self.lines is None else self.lines[rows].tolist()
            write_csv(
                folder, LEFT_OUT, ("row", "line", "reason"), zip(rows.tolist(), lines, self.reasons[rows], strict=True)
            )

    def tell(self, folder: Path) -> None:
        notify(self.text() + f"\n  The rows are listed in {folder / LEFT_OUT}" * (not self.kept.all()))
