"""Enclosures in turn: figures 3, 4, 7 and 9, and the preprint's 4B."""

import numpy as np
import torch
from torch import Tensor

from torchsr.remapping import log_joint, morph_ratio, partition_ratio, state_ratio
from torchsr.remapping.evidence import ALPHA
from torchsr.trainers.figures import new_figure
from torchsr.trainers.papers.sanders2020.lab import AUTHORS, PARTIAL, PREPRINT_ALPHA, Lab, bands, dots, ratio_axes

PAIRS, MOST_PAIRS = 15, 60


def _in_turn(lab: Lab, name: str, pairs: int, mean: float = 1, spread: float = 0.3) -> tuple[Tensor, Tensor]:
    """Return rows from the square, at −mean, and the circle, and their labels."""
    labels = np.arange(2 * pairs) % 2
    return lab.draw(name, mean * (2 * labels[:, None] - 1), spread), lab.tensor(labels[None])


def _after_each_pair(lab: Lab, rows: Tensor, labels: Tensor, alpha: float | Tensor = ALPHA) -> np.ndarray:
    prior, lengths = lab.priors(1)[AUTHORS], range(2, rows.shape[1] + 1, 2)
    return torch.stack([partition_ratio(prior, rows[:, :n], labels[:, :n], alpha) for n in lengths], -1).numpy(
        force=True
    )


def _curve(lab: Lab, name: str, title: str, caption: str, ratios: np.ndarray) -> None:
    pairs = np.arange(ratios.shape[1]) + 1
    lab.table(name, {f"after {count} pairs": ratios[:, count - 1] for count in pairs})
    figure, axes = new_figure(1, 1, 5, 3.6)
    ratio_axes(axes[0, 0], title, "pairs of observations")
    bands(axes[0, 0], pairs, ratios)
    lab.study.save_figure(name, figure, caption)


def telling_apart(lab: Lab) -> None:
    ratios = _after_each_pair(lab, *_in_turn(lab, "square and circle", PAIRS))
    early, late = ratios[:, 0], ratios[:, -1]
    lab.claim(
        "3-diverges",
        "Square and circle share a map after one pair, and not after 15.",
        (early > 0) & (late < 0),
        [early, late],
    )
    _curve(lab, "figure3", "square and circle", "Figure 3. Remapping comes with experience.", ratios)


def stabilising(lab: Lab) -> None:
    ratios = _after_each_pair(lab, *_in_turn(lab, "one enclosure", PAIRS, mean=0))
    early, late = ratios[:, 0], ratios[:, -1]
    lab.claim(
        "4-stabilises", "In one enclosure the ratio rises, past 5.", (late > early) & (late > PARTIAL), [early, late]
    )
    _curve(lab, "figure4", "one enclosure", "Figure 4. A map becomes stable.", ratios)


def recognising(lab: Lab) -> None:
    squares, prior = _in_turn(lab, "recognising", PAIRS, 0.5, 0.1)[0][:, ::2], lab.priors(1)[AUTHORS]
    each = [state_ratio(prior, squares[:, :n], squares[:, n : n + 1], PREPRINT_ALPHA) for n in range(1, PAIRS)]
    ratios = torch.cat(each, 1).numpy(force=True)
    early, late = ratios[:, 0], ratios[:, -1]
    lab.claim(
        "preprint4-rises",
        "The next visit is recognised more surely after 14 pairs than after one.",
        late > early,
        [early, late],
    )
    _curve(lab, "preprint4", "the next visit to the square", "The preprint's figure 4B, with its settings.", ratios)


def morphs(lab: Lab) -> None:
    (rows, labels), shapes = _in_turn(lab, "morphs", 25), np.linspace(-1, 1, 21)
    prior, probes = lab.priors(1)[AUTHORS], lab.tensor(shapes[None, :, None])
    found = {n: morph_ratio(prior, rows[:, : 2 * n], labels[:, : 2 * n], probes).numpy(force=True) for n in (5, 25)}
    early, late = (ratios[:, [0, -1]].T for ratios in found.values())
    lab.claim("7-early", "After 5 pairs, the circle remaps only partially.", abs(early[1]) < PARTIAL, list(early))
    lab.claim(
        "7-late",
        "After 25, the morphs run from none to complete.",
        (late[0] > PARTIAL) & (late[1] < -PARTIAL),
        list(late),
    )
    lab.table("figure7", {f"{n} pairs: shape {x:.1f}": found[n][:, k] for n in found for k, x in enumerate(shapes)})
    figure, axes = new_figure(1, 1, 5, 3.6)
    ratio_axes(axes[0, 0], "morphs, against the square's map", "shape, from square to circle")
    for pairs, ratios in found.items():
        bands(axes[0, 0], shapes, ratios, f"after {pairs} pairs")
    axes[0, 0].legend(frameon=False)
    lab.study.save_figure("figure7", figure, "Figure 7. Early and late in training.")


def animals(lab: Lab) -> None:
    figure, axes = new_figure(1, 2, 5, 3.6)
    alphas = np.array([1, 1e-5, 1e-10])
    ratios = _after_each_pair(lab, *_in_turn(lab, "speeds", MOST_PAIRS), lab.tensor(alphas[:, None]))
    pairs = np.where((ratios < 0).any(2), (ratios < 0).argmax(2), MOST_PAIRS) + 1
    lab.claim(
        "9A-speed",
        f"Each smaller α takes at least 5 more pairs to remap, and all remap within {MOST_PAIRS}.",
        (np.diff(pairs, axis=0) >= 5).all(0) & (pairs[-1] <= MOST_PAIRS),
        list(pairs),
    )
    columns = {f"pairs until negative: alpha {alpha:g}": counts for alpha, counts in zip(alphas, pairs, strict=True)}
    ratio_axes(axes[0, 0], "A: square and circle", "pairs of observations")
    for alpha, own in zip(alphas, ratios, strict=True):
        bands(axes[0, 0], np.arange(35) + 1, own[:, :35], f"α = {alpha:g}")
    axes[0, 0].legend(frameon=False)

    enclosure = np.array([0, 1] * 10 + [0, 2] * 8)  # the square, the white circle and the morph circle
    rows = lab.draw("three enclosures", np.array([[-1, -1], [1, 1], [1, -1]])[enclosure], 0.1)
    alphas, winners = np.array([1, 1e-20, 1e-40]), {}
    for name, prior in lab.priors(2).items():
        joints = [
            log_joint(prior, rows, lab.tensor(enclosure.clip(0, most)[None]), lab.tensor(alphas[:, None]))
            for most in range(3)
        ]
        winners[name] = contexts = torch.stack(joints).argmax(0).numpy(force=True).T + 1
        statement = "Three, two or one context wins, as α falls."
        lab.claim("9C-partitions", statement, (contexts == [3, 2, 1]).all(1), list(contexts.T), name)
        columns |= {f"{name}: contexts at alpha {alpha:g}": contexts[:, k] for k, alpha in enumerate(alphas)}
    dots(axes[0, 1], [f"{alpha:g}" for alpha in alphas], winners)
    axes[0, 1].set(title="C: three enclosures", xlabel="α", ylabel="contexts of the best partition", yticks=[1, 2, 3])
    lab.table("figure9", columns)
    lab.study.save_figure("figure9", figure, "Figure 9. Animals that differ in α.")
