"""Taking an agent's own fused kernel through recorded choices, or letting it make new ones."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes, with_width
from torchsr.core.kernels.target import FLUSH_TO_ZERO, swap_flush_mode
from torchsr.fit.data import Choices, Cohort, Task
from torchsr.fit.kernels.simulation import Runs, take_step


class World(NamedTuple):
    """A ``ReplayedWorld``."""

    task: Task
    offered: np.ndarray
    """[layout, state]: a bit for each action."""
    ahead: np.ndarray
    payoffs: np.ndarray
    least_chance: float
    """0 if the agent gives values. If it gives probabilities, their logarithms are taken."""


class Script(NamedTuple):
    """What each agent is to do. While its run is ``going``, it adds choices of its own."""

    choices: Choices
    lasts: np.ndarray
    firsts: np.ndarray
    counts: np.ndarray
    runs: Runs
    design: Cohort


@inline
def _state_after(world: World, choices: Choices, step: int) -> int:
    state = world.task.moves.shape[1]
    for payoff in world.payoffs[:-1]:
        state += choices.reward[step] > payoff
    return index(state if choices.after[step] < 0 else choices.after[step])


def build_follow(rules: ModuleType, compiled_for: Sizes) -> Callable[..., None]:
    """Return a loop that takes some agents through the steps from ``now`` to ``until``, and writes their values."""

    def follow(
        world: World, m: Any, script: Script, agents: np.ndarray, now: int, until: int, scratch: Any, values: np.ndarray
    ) -> None:
        choices, runs, sizes = script.choices, script.runs, with_width(compiled_for, compiled_for.width)
        flush_mode = swap_flush_mode(FLUSH_TO_ZERO)
        for agent in agents:
            k, time = index(agent), now
            while time < until and (time < script.counts[k] or runs.going[k]):
                step, own = script.firsts[k] + time, values[k, min(time, values.shape[1] - 1)]
                layout, state = choices.layout[step], index(choices.state[step])
                context = layout * (len(world.task.neighbours) > 0)
                seen = Seen(state, time, world.offered[layout, state], world.ahead[layout, state], None, context)
                rules.sense(m, k, seen, choices.first[step], np.True_, scratch)
                rules.preferences(m, k, seen, sizes, scratch, own)
                for action in range(sizes.actions if world.least_chance else 0):
                    own[action] = np.log(max(own[action], world.least_chance))
                if runs.going[k]:
                    for action in range(sizes.actions):
                        own[action] *= runs.weights[k, 0, 0]
                    take_step(runs, world.task, script.design, k, own)
                after, ends = _state_after(world, choices, step), choices.ends[step]
                action, reward, cut = index(choices.action[step]), np.float32(choices.reward[step]), script.lasts[step]
                move = Move(action, reward, after, world.offered[layout, after], ends, cut and not ends, None)
                rules.learn(m, k, seen, move, sizes, scratch)
                rules.replay(m, k, time, sizes, scratch)
                time += 1
        swap_flush_mode(flush_mode)

    return follow
