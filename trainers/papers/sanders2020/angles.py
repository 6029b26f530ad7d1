"""Angles: figures 5 and 6."""

import numpy as np
import torch

from torchsr.remapping import VonMises, best_rotation, partition_ratio, state_ratio
from torchsr.trainers.figures import new_figure
from torchsr.trainers.papers.sanders2020.lab import Lab, dots, ratio_axes


def halves(angles: np.ndarray) -> np.ndarray:
    """Split each animal's angles by the diameter that is farthest from any of them."""
    folded = np.sort(angles % np.pi)
    gaps = np.diff(folded, append=folded[:, :1] + np.pi)
    diameter = np.take_along_axis(folded + gaps / 2, gaps.argmax(1)[:, None], 1)
    return np.asarray(np.sin(angles - diameter) > 0, dtype=np.int64)


def directions(lab: Lab) -> None:
    shape, rng = (lab.animals, 10), lab.rng("directions")
    runs = {
        "random": rng.uniform(0, 2 * np.pi, shape),
        "directed": rng.vonmises(np.pi * (np.arange(10) % 2), 10, shape),
    }
    found = {
        name: partition_ratio(VonMises(1), lab.tensor(angles[..., None]), lab.tensor(halves(angles))).numpy(force=True)
        for name, angles in runs.items()
    }
    statement = "Fields depend on direction in directed foraging, and not in random foraging."
    lab.claim("5-directions", statement, (found["random"] > 0) & (found["directed"] < 0), list(found.values()))
    lab.table("figure5", found)
    figure, axes = new_figure(1, 2, 4, 3.6)
    for radius, (name, angles) in zip((1, 0.8), runs.items(), strict=True):
        axes[0, 0].plot(radius * np.cos(angles[0]), radius * np.sin(angles[0]), "o", label=name)
    axes[0, 0].set(
        title="the first animal's headings", aspect="equal", xticks=[], yticks=[], xlim=(-1.1, 1.1), ylim=(-1.1, 1.1)
    )
    axes[0, 0].legend(frameon=False, loc="center")
    ratio_axes(axes[0, 1], "directional fields", "foraging")
    dots(axes[0, 1], list(found), {"": np.column_stack(list(found.values()))})
    lab.study.save_figure("figure5", figure, "Figure 5. Running direction as a context.")


def rotations(lab: Lab) -> None:
    """A cue card is the first feature. A dirty floor adds five less reliable cues, which do not turn with it."""
    cues, ratios, offsets = lab.draw("rotations", np.zeros((10, 6)), np.radians([18] + [54] * 5)), [], []
    for count, turns in ((1, [180]), (6, [180, 45])):
        likelihood, rows = VonMises(count), cues[..., :count]
        probes = lab.tensor(np.radians(np.outer(turns, np.arange(count) == 0))[None])
        offsets.append(best_rotation(likelihood, rows, probes))
        ratios.append(state_ratio(likelihood, rows, probes - offsets[-1][..., None]))
    found, turned = torch.cat(ratios, 1).numpy(force=True), np.degrees(torch.cat(offsets, 1).abs().numpy(force=True))
    names = ("180° clean", "180° dirty", "45° dirty")
    statement = "All three keep the map, and the card that conflicts with the floor least surely."
    lab.claim("6-ratios", statement, (found > 0).all(1) & (found.argmin(1) == 1), list(found.T))
    for name, statement, passes, own in (
        ("follows", "On a clean floor the map turns with the card, by over 150°.", turned[:, 0] > 150, turned[:, 0]),
        ("ignores", "On a dirty floor it ignores a card at 180°, to within 30°.", turned[:, 1] < 30, turned[:, 1]),
        (
            "compromises",
            "It follows a card at 45° in part, by 10° to 35°.",
            abs(turned[:, 2] - 22.5) <= 12.5,
            turned[:, 2],
        ),
    ):
        lab.claim(f"6-{name}", statement, passes, [own])
    kinds = {"ratio": found, "offset": turned}
    lab.table("figure6", {f"{kind}: {name}": kinds[kind][:, k] for kind in kinds for k, name in enumerate(names)})
    figure, axes = new_figure(1, 2, 4.4, 3.6)
    ratio_axes(axes[0, 0], "at the best offset", "the card's turn, and the floor")
    dots(axes[0, 0], names, {"": found})
    dots(axes[0, 1], names, {"": turned})
    axes[0, 1].set(title="the map's turn", ylabel="degrees", yticks=[0, 45, 90, 135, 180])
    lab.study.save_figure("figure6", figure, "Figure 6. Cue rotation.")
