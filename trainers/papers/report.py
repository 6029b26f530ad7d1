"""A reproduction's claims, and its ``report.html``."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchsr.analysis.statistics import interval
from torchsr.trainers.figures.report import Page


class Claim(NamedTuple):
    id: str
    figure: str
    statement: str
    paper: str
    measured: str
    holds: bool
    """The run agrees with the paper, a predicted failure included."""
    share_of_agents: float | None = None
    """Of single agents that pass, where the paper judges the population."""

    def full_result(self) -> str:
        return (
            self.measured
            if self.share_of_agents is None
            else f"{self.measured} ({self.share_of_agents:.0%} of agents pass)"
        )


def exceeds(name: str, figure: str, statement: str, paper: str, first: np.ndarray, second: np.ndarray) -> Claim:
    """Claim that ``first`` is the larger, beyond the 95% interval. The same agents stand on both sides, as pairs."""
    gap = interval(first - second)
    measured = f"{first.mean():.2f} against {second.mean():.2f} (±{gap.margin:.2f})"
    return Claim(name, figure, statement, paper, measured, gap.mean > gap.margin)


def write_report(
    path: Path, title: str, summary: str, claims: Sequence[Claim], pictures: Sequence[tuple[Path, str]]
) -> None:
    page = Page(title, summary)
    rows = [(one.figure, one.statement, one.paper, one.full_result(), "yes" if one.holds else "no") for one in claims]
    failed = {number for number, claim in enumerate(claims) if not claim.holds}
    page.add_table("", ("Figure", "Claim", "Paper", "Measured", "Holds"), rows, failed)
    for picture in pictures:
        page.add_picture(*picture)
    page.write(path)
