"""The Dyna models' memory, which is the agents' own, with their defaults and agent 0's random numbers."""

from typing import Any, NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.random import Stream
from torchsr.core.population import Population
from torchsr.fit.kernels.learner import Move, fill
from torchsr.fit.setup import Setup
from torchsr.tabular.kernels.outcomes import Outcomes, Replay, remember
from torchsr.tabular.outcomes import ReplaySettings

ONLY: Any = np.int64(0)  # the agent in the memory's arrays


class Sizes(NamedTuple):
    """The agents' kernels are compiled for their sizes. Here they are plain numbers, so one kernel serves any task."""

    actions: int
    slots: int
    states: int
    payoffs: np.ndarray
    """The rewards that part one way of ending a trial from the next."""


def stream(name: str) -> Stream:
    return Stream(Population(1).stream(name).key.numpy())


def new_memory(setup: Setup, replays: bool) -> tuple[Replay, Sizes]:
    settings, (_, states, actions) = ReplaySettings.model_validate({}).resolve(setup.spaces), setup.task.moves.shape
    assert settings.slots and settings.recency
    shape = 1, states * actions * replays, settings.slots
    tables = (np.zeros(shape, kind) for kind in (np.float32, np.int32, bool, np.float64))
    outcomes = Outcomes(np.array([settings.recency], np.float32), *tables)
    counts = np.array([settings.replay if replays else 0]), np.zeros(shape[:2], np.int32), np.zeros(1, np.int64)
    sizes = Sizes(actions, settings.slots, states, np.array(setup.payoffs[:-1], float))
    return Replay(outcomes, stream("replay"), *counts), sizes


@inline
def forget_all(m: Replay) -> None:
    m.size[0] = 0
    fill(m.outcomes.weight, 0.0)
    fill(m.outcomes.next_state, 0.0)
    fill(m.outcomes.terminated, 0.0)
    fill(m.outcomes.reward, 0.0)


@inline
def remember_move(m: Replay, move: Move, sizes: Sizes) -> int:
    """Return the slot that took it."""
    pair = move.state * sizes.actions + move.action
    after = move.after if move.after >= 0 else sizes.states + np.searchsorted(sizes.payoffs, move.reward)
    return remember(m, ONLY, pair, move.reward, after, move.ends, sizes)  # type: ignore[arg-type]
