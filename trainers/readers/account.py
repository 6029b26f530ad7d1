"""Accounting for a table's rows."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchsr.trainers.console import notify
from torchsr.trainers.store.tables import write_csv

LEFT_OUT = "left_out.csv"
MOST_REMARKS = 10  # on single files


class Account:
    """Every row is either used, or left out for one reason: the first that is given."""

    def __init__(self, rows: int, lines: np.ndarray | None) -> None:
        self.lines = lines
        """Each row's line in the file, from 1. Data from Python have none."""
        self.files: np.ndarray | None = None
        """Each row's file, if there are several."""
        self.reasons = np.full(rows, "", dtype=object)
        self.remarks: list[str] = []
        self.order: np.ndarray | None = None
        """The rows that are used, if they are taken in another order than the table's."""
        self._kept = np.ones(rows, dtype=bool)

    @classmethod
    def joined(cls, accounts: Sequence["Account"], files: Sequence[str]) -> "Account":
        """A row of a file without lines has its number there, from 1."""
        sizes = [len(own.reasons) for own in accounts]
        lines = [1 + np.arange(len(own.reasons)) if own.lines is None else own.lines for own in accounts]
        whole = cls(sum(sizes), np.concatenate(lines))
        if len(set(files)) > 1:
            whole.files = np.array(files, dtype=object).repeat(sizes)
        whole.reasons = np.concatenate([own.reasons for own in accounts])
        whole._kept = np.concatenate([own.kept for own in accounts])
        for own, file in zip(accounts, files, strict=True):
            whole.remarks += [remark if whole.files is None else f"{file}: {remark}" for remark in own.remarks]
        del whole.remarks[MOST_REMARKS:]
        return whole

    @property
    def kept(self) -> np.ndarray:
        return self._kept.copy()

    @property
    def used(self) -> np.ndarray:
        return np.flatnonzero(self._kept) if self.order is None else self.order

    def leave_out(self, rows: Any, reason: str) -> None:
        """``rows`` are numbers or a mask."""
        rows = np.asarray(rows)
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(int)
        self.reasons[rows[self._kept[rows]]] = reason
        self._kept[rows] = False

    def spread(self, values: np.ndarray, absent: float) -> np.ndarray:
        """Return the used rows' values with ``absent`` for the others, so that they line up with the table."""
        spread = np.full(len(self.reasons), absent, dtype=values.dtype)
        spread[self.used] = values
        return spread

    def where(self, row: int) -> str:
        if self.lines is None:
            return f"row {row}"
        return f"line {self.lines[row]}" if self.files is None else f"line {self.lines[row]} of {self.files[row]}"

    def summary(self) -> dict[str, Any]:
        left_out = Counter(self.reasons[~self.kept].tolist())
        return {"read": len(self.reasons), "used": int(self.kept.sum()), "left_out": dict(left_out.most_common())}

    def text(self) -> str:
        summary = self.summary()
        read, used = summary["read"], summary["used"]
        lines = [f"{read:,} rows read, {used:,} used, {read - used:,} left out."]
        for reason, count in summary["left_out"].items():
            first = self.where(int((self.reasons == reason).argmax()))
            lines.append(f"{count:,} {reason} ({f'the first on {first}' if count > 1 else first})")
        return "\n  ".join([*lines, *self.remarks])

    def write(self, folder: Path) -> None:
        rows = np.flatnonzero(~self.kept)
        if not len(rows):
            return
        lines = [""] * len(rows) if self.lines is None else self.lines[rows].tolist()
        columns = {"row": rows.tolist(), "line": lines, "reason": self.reasons[rows]}
        if self.files is not None:
            columns["file"] = self.files[rows]
        write_csv(folder, LEFT_OUT, tuple(columns), zip(*columns.values(), strict=True))

    def tell(self, folder: Path) -> None:
        notify(self.text() if self._kept.all() else f"{self.text()}\n  The rows are listed in {folder / LEFT_OUT}")
