"""What the simulations share: their animals, the two priors, and how a result is recorded and drawn."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchsr.analysis.statistics import interval
from torchsr.remapping.gaussian import NormalWishart
from torchsr.trainers.papers.report import Claim, near
from torchsr.trainers.papers.study import Study

PARTIAL = 5  # within ± this, remapping is partial
PREPRINT_ALPHA = 0.001
AUTHORS, PROPER = "authors' prior", "proper prior"


class AuthorsPrior(NormalWishart):
    """ν₀ = 0.02 for any number of features, with log |Γ| where Γ is negative. Beyond one feature it is no density."""

    def __init__(self, features: int) -> None:
        super().__init__(features, nu=0.02)

    def _refuse_improper(self) -> None:
        pass


@dataclass
class Lab:
    study: Study
    animals: int
    seed: int
    device: torch.device

    def rng(self, name: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, zlib.crc32(name.encode())])

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(np.asarray(values), device=self.device)

    def draw(self, name: str, means: Any, spreads: Any) -> Tensor:
        """Return each animal's rows, Gaussian around ``means`` [row, feature]."""
        return self.tensor(self.rng(name).normal(means, spreads, (self.animals, *np.shape(means))))

    def priors(self, features: int) -> dict[str, NormalWishart]:
        """For one feature the authors' prior is proper."""
        both = {AUTHORS: AuthorsPrior(features), PROPER: NormalWishart(features)}
        return {name: prior.to(self.device) for name, prior in both.items() if features > 1 or name == AUTHORS}

    def claim(
        self,
        name: str,
        statement: str,
        passes: np.ndarray | np.bool_,
        measured: Sequence[np.ndarray],
        prior: str = AUTHORS,
        ours: bool = False,
    ) -> None:
        """Record a claim about single animals, with the medians that it rests on. ``name`` begins with its figure."""
        medians = ", ".join(f"{np.median(values):.1f}" for values in measured)
        if prior == PROPER:
            name, statement = f"{name}-proper", f"{statement} With a proper prior."
        figure, share = name.partition("-")[0].replace("preprint", "preprint "), float(passes.mean())
        claim = Claim(f"fig{name}", figure, statement, "one animal shows it", f"median {medians}", share > 0.5, share)
        claim = claim._replace(borderline=near(interval(np.asarray(passes, float)), 0.5))
        if ours:
            claim = claim._replace(paper="not tested")
        self.study.claims.append(claim.ours() if ours or prior == PROPER else claim)

    def table(self, name: str, columns: Mapping[str, np.ndarray]) -> None:
        """Save a row per animal."""
        rows = np.column_stack([np.arange(self.animals), *columns.values()]).tolist()
        self.study.save_table(name, ("animal", *columns), ([f"{value:.5g}" for value in row] for row in rows))


def ratio_axes(axes: Axes, title: str, label: str = "") -> None:
    axes.axhspan(-PARTIAL, PARTIAL, color="0.92", zorder=0)
    axes.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    axes.set(title=title, xlabel=label, ylabel="evidence for the same map")


def bands(axes: Axes, x: Any, ratios: np.ndarray, label: str | None = None) -> None:
    """Draw the median of [animal, x], and the middle 80% of animals."""
    low, median, high = np.quantile(ratios, [0.1, 0.5, 0.9], axis=0)
    (line,) = axes.plot(x, median, label=label)
    axes.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def dots(axes: Axes, names: Sequence[str], series: Mapping[str, np.ndarray]) -> None:
    """The same for conditions: each series is [animal, name]."""
    for number, (label, values) in enumerate(series.items()):
        low, median, high = np.quantile(values, [0.1, 0.5, 0.9], axis=0)
        x = np.arange(len(names)) + 0.15 * (number - (len(series) - 1) / 2)
        axes.errorbar(x, median, [median - low, high - median], fmt="o", capsize=3, label=label)
    axes.set_xticks(range(len(names)), names)
    axes.set_xlim(-0.5, len(names) - 0.5)
    if len(series) > 1:
        axes.legend(frameon=False)
