"""A reproduction's claims, and its ``report.html``."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from torchsr.analysis.statistics import Interval, interval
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
    source: Literal["paper", "ours"] = "paper"
    """``ours`` marks a check that the paper does not make."""
    borderline: bool = False
    """The result lies within its 95% interval of the threshold, so another seed may give the other verdict."""

    def ours(self) -> "Claim":
        return self._replace(source="ours")

    def verdict(self) -> str:
        return ("yes" if self.holds else "NO") + ", borderline" * self.borderline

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
    return Claim(name, figure, statement, paper, measured, gap.mean > gap.margin, borderline=near(gap, gap.margin))


def near(found: Interval, *thresholds: float) -> bool:
    return any(abs(found.mean - threshold) < found.margin for threshold in thresholds)


def wavers(verdict: bool, resampled: np.ndarray) -> bool:
    """Return whether a bootstrap gives the other verdict more often than a 95% interval would allow on one side."""
    return bool((resampled != verdict).mean() > 0.025)


def tally(claims: Sequence[Claim]) -> dict[str, int]:
    """Count all the claims, and then the paper's and ours apart."""
    found = {"claims": len(claims), "claims_held": sum(claim.holds for claim in claims)}
    for source, name in (("paper", "paper_claims"), ("ours", "our_claims")):
        own = [claim.holds for claim in claims if claim.source == source]
        found |= {name: len(own), f"{name}_held": sum(own)}
    return found


def write_report(
    path: Path, title: str, summary: str, claims: Sequence[Claim], pictures: Sequence[tuple[Path, str]]
) -> None:
    page = Page(title, summary)
    for source, caption in (("paper", "The paper's claims"), ("ours", "Our own checks")):
        if own := [claim for claim in claims if claim.source == source]:
            rows = [(one.figure, one.statement, one.paper, one.full_result(), one.verdict().lower()) for one in own]
            failed = {number for number, claim in enumerate(own) if not claim.holds}
            page.add_table(caption, ("Figure", "Claim", "Paper", "Measured", "Holds"), rows, failed)
    for picture in pictures:
        page.add_picture(*picture)
    page.write(path)
