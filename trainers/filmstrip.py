"""What an agent sees and expects in a world of images: frame, events, predicted events and successor features."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure

from torchsr.core.env import Env
from torchsr.core.roles import Agent
from torchsr.successor.agent import SuccessorAgent
from torchsr.successor.decoder import Decoder
from torchsr.trainers import figures, stepping
from torchsr.trainers.config import Config
from torchsr.trainers.plan import Plan

FEWEST_STEPS, MOST_STEPS, PASSES = 20, 120, 4  # that the decoder learns from
SHOWN = 6


class Shot(NamedTuple):
    """One step. The last two are over symbols until they are decoded."""

    frame: torch.Tensor
    events: torch.Tensor
    predicted_events: torch.Tensor
    successor_features: torch.Tensor


@torch.no_grad()
def film(config: Config, plan: Plan, env: Env, agent: Agent) -> list[Shot]:
    """Let a copy of the first agent go on for a while, train a decoder on that, and return its last episode."""
    if not (isinstance(agent, SuccessorAgent) and env.spaces.image):
        return []
    (env, copy), now = stepping.held_copy(config, env, agent, 1), int(env.schedule.time[0])
    assert isinstance(copy, SuccessorAgent) and copy.camera
    backend = "fused" if plan.fused_on_cpu else "torch"  # nothing more to compile
    plan = replace(plan, device=torch.device("cpu"), backend=backend, threads=1)
    episodes: list[list[Shot]] = [[]]
    with ThreadPoolExecutor(1) as pool:
        runner = stepping.make_runner(env, copy, plan, pool)
        for time in range(now, now + min(max(now // 4, FEWEST_STEPS), MOST_STEPS)):
            ended = len(runner.advance(time, time + 1).records)
            features = copy.head(copy.memory.belief(copy.memory.present())[:, None])
            parts = copy.camera.previous, copy.camera.events, copy.scores.expected, features
            episodes[-1].append(Shot(*(part.reshape(1, -1).clone() for part in parts)))
            episodes += [[] for _ in range(ended)]

    shots = [shot for episode in episodes for shot in episode]
    decoder = Decoder(1, shots[0].predicted_events.shape[1], shots[0].events.shape[1])
    for shot in shots * PASSES:
        decoder.learn(shot.predicted_events, shot.events)
    return [
        Shot(*(part.view(copy.spaces.image or ()) for part in (*shot[:2], *decoder(torch.stack(shot[2:], 1))[0])))
        for shot in episodes[max(len(episodes) - 2, 0)][:SHOWN]
    ]


def draw(shots: list[Shot]) -> Figure:
    figure, axes = figures.new_figure(len(shots), len(Shot._fields), 1.6, 1.75)
    for step, (row, shot) in enumerate(zip(axes, shots, strict=True)):
        for panel, image, top in zip(row, shot, (255, 1, 1, None), strict=True):
            panel.imshow(np.asarray(image), cmap="gray" if top == 255 else figures.COLOURS, vmin=0, vmax=top)
            panel.set(xticks=[], yticks=[])
        row[0].set_ylabel(f"step {step + 1}")
    for panel, name in zip(axes[0], Shot._fields, strict=True):
        panel.set_title(name.replace("_", " "), size="medium")
    return figure
