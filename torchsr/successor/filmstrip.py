"""What an agent sees and expects in a world of images: frame, events, predicted events and successor features."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsr.core.figures import Heatmap, Panels
from torchsr.successor.decoder import Decoder

PASSES, SHOWN = 4, 6


class Shot(NamedTuple):
    """One step. The last two are over symbols until they are decoded."""

    frame: Tensor
    events: Tensor
    predicted_events: Tensor
    successor_features: Tensor


def filmstrip(steps: Iterable[tuple[Shot, bool]], shape: tuple[int, int]) -> Panels:
    """Train a decoder on some steps, each with whether it ended an episode, and show the last whole episode."""
    episodes: list[list[Shot]] = [[]]
    for shot, ended in steps:
        episodes[-1].append(shot)
        episodes += [[]] * ended
    shots = [shot for episode in episodes for shot in episode]
    decoder = Decoder(1, shots[0].predicted_events.shape[1], shots[0].events.shape[1])
    for shot in shots * PASSES:
        decoder.learn(shot.predicted_events, shot.events)

    def row(step: int, shot: Shot) -> list[Heatmap]:
        images = (*shot[:2], *decoder(torch.stack(shot[2:], 1))[0])
        titles = ["" if step else name.replace("_", " ") for name in Shot._fields]
        frame, *others = (
            Heatmap(image.view(shape), title, limits=(0, top))
            for image, title, top in zip(images, titles, (255, 1, 1, None), strict=True)
        )
        return [frame._replace(ylabel=f"step {step + 1}", colours="grey"), *others]

    shown = episodes[max(len(episodes) - 2, 0)][:SHOWN]
    return Panels([row(*item) for item in enumerate(shown)], (1.6, 1.75), file="predictions")
