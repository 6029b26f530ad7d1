"""The population's response: figure 8, and place fields across the range of evidence."""

import numpy as np
import torch
from scipy import stats

from torchsr.remapping import PlaceCells
from torchsr.remapping.cells import COMPLETE, STABLE
from torchsr.trainers.figures import COLOURS, add_colour_bar, new_figure
from torchsr.trainers.papers.report import Claim
from torchsr.trainers.papers.sanders2020.lab import Lab, bands

KINDS = ("none", "rate", "complete")
PUBLISHED = {6.0: (69, 31, 0), -0.5: (6, 72, 22)}  # percent of fields
REGIMES = {"no": 30.0, "rate": 2.0, "partial": -3.0, "global": -30.0}
CELLS, SHOWN = 100, 8


def population(lab: Lab) -> None:
    figure, axes = new_figure(1, 2, 4.6, 3.4)
    modulation = np.linspace(0, 1, 201)
    for ratio, published in PUBLISHED.items():
        exact = 100 * PlaceCells.expected_shares(ratio)[0].numpy()
        statement = f"Percent of fields with no, rate and complete remapping at {ratio:g}, to within 2 points."
        paper, measured = ("/".join(f"{share:.0f}" for share in shares) for shares in (published, exact))
        holds = bool(abs(exact - published).max() <= 2)
        lab.study.claims.append(Claim(f"fig8-shares-at-{ratio:g}", "8", statement, paper, measured, holds))
        axes[0, 0].plot(
            modulation, stats.beta(1 + max(-ratio, 0), 1 + max(ratio, 0)).pdf(modulation), label=f"E = {ratio:g}"
        )
    axes[0, 0].axvspan(STABLE, COMPLETE, color="0.92", zorder=0)
    axes[0, 0].set(xlabel="modulation (grey: rate remapping)", ylabel="density of fields")
    ratios = torch.linspace(-30, 30, 121)
    shares = PlaceCells.expected_shares(ratios).numpy()
    axes[0, 1].stackplot(ratios, shares.T, labels=KINDS, alpha=0.7)
    axes[0, 1].set(xlabel="evidence for the same map, E", ylabel="share of fields", xlim=(-30, 30), ylim=(0, 1))
    for panel in axes[0]:
        panel.legend(frameon=False)
    lab.study.save_table("figure8", ("evidence", *KINDS), np.column_stack([ratios, shares]).round(5).tolist())
    lab.study.save_figure("figure8", figure, "Figure 8. The exact response of a population.")


def fields(lab: Lab) -> None:
    cells, ratios = (
        PlaceCells(lab.animals, CELLS, seed=lab.seed).to(lab.device),
        sorted({*REGIMES.values(), -10.0, 0.0, 10.0}),
    )
    correlations = {ratio: cells.correlation(ratio, side=6).numpy(force=True) for ratio in ratios}
    ordered = [correlations[ratio] for ratio in REGIMES.values()]
    statement = (
        f"Population vectors of {CELLS} cells correlate above 0.95 with no remapping, above 0.7 with rate remapping, "
        "from 0.2 to 0.7 with partial, and within ±0.1 with global."
    )
    low, high = np.array([(0.95, np.inf), (0.7, 0.95), (0.2, 0.7), (-0.1, 0.1)]).T[..., None]
    lab.claim("8-fields", statement, ((low < ordered) & (high > ordered)).all(0), ordered, ours=True)
    lab.table("fields", {f"correlation at {ratio:g}": own for ratio, own in correlations.items()})
    first = PlaceCells(1, CELLS, seed=lab.seed)
    maps = torch.cat([first.rate_maps(ratio)[:, :SHOWN] for ratio in (None, *REGIMES.values())])
    maps = torch.nn.functional.pad(maps / maps.amax((0, 2, 3), keepdim=True), (1, 1, 1, 1), value=torch.nan)
    figure, axes = new_figure(1, 2, 5.6, 3.8)
    image = axes[0, 0].imshow(
        maps.transpose(1, 2).flatten(0, 1).flatten(1), cmap=COLOURS, extent=(0.5, SHOWN + 0.5, len(maps) - 0.5, -0.5)
    )
    add_colour_bar(image, "share of the cell's peak rate")
    axes[0, 0].set_yticks(
        range(len(maps)), ["familiar", *(f"{name}, E = {ratio:g}" for name, ratio in REGIMES.items())]
    )
    axes[0, 0].set(title="rate maps, each cell on its own scale", xlabel="cell")
    bands(axes[0, 1], ratios, np.column_stack(list(correlations.values())))
    axes[0, 1].set(xlabel="evidence for the same map, E", ylabel="population-vector correlation")
    lab.study.save_figure(
        "fields", figure, "Beyond the paper: place fields under no, rate, partial and global remapping."
    )
