"""A reproduction's claims, and its ``report.html``."""

import base64
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchsr.analysis.statistics import interval

_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem; }
table { border-collapse: collapse; } td, th { text-align: left; padding: .3rem .7rem; border-bottom: 1px solid #ddd; }
.no { background: #fde8e6; } img { max-width: 100%; } figure { margin: 2.5rem 0; }
"""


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
    """Write one file that needs no other."""
    lines = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title><style>{_STYLE}</style>',
        f"<h1>{escape(title)}</h1><p>{escape(summary)}</p>",
        "<table><tr><th>Figure<th>Claim<th>Paper<th>Measured<th>Holds</tr>",
    ]
    for claim in claims:
        verdict = "yes" if claim.holds else "no"
        cells = (claim.figure, claim.statement, claim.paper, claim.full_result(), verdict)
        lines.append(f'<tr class="{verdict}">' + "".join(f"<td>{escape(cell)}" for cell in cells) + "</tr>")
    lines.append("</table>")
    for picture, caption in pictures:
        data = base64.b64encode(picture.read_bytes()).decode()
        lines.append(
            f'<figure><img alt="{picture.stem}" src="data:image/png;base64,{data}">'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )
    path.write_text("\n".join([*lines, "</html>\n"]), encoding="utf-8")
