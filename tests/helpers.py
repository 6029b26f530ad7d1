"""Small worlds and short cuts. Tests share their sizes, because each size of world compiles its own kernels."""

from pathlib import Path

import numpy as np
import torch

from torchsr.conformance.driving import advance, assert_same, snapshot, trained, transitions  # noqa: F401
from torchsr.core.roles import Periodic
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather

ROOT = Path(__file__).parents[1]
ROOM = "S...\n.##.\n...G\n"  # 10 states; the goal is 5 steps away
SLIPPERY = {"maze": ROOM, "slip": 0.2}

# Every kind of phase, in ROOM. All moves are forced, so that rounding cannot make two backends part.
FORCED = [
    {"explore": True, "steps": 60, "max_steps": 25},
    {"explore": True, "episodes": 3, "place": ["G", [1, 3]], "in_turn": True, "rewards": {"G": 2, "0,2": -0.5}},
    {"rest": True, "steps": 3},
    {"explore": True, "episodes": 2, "max_steps": 20, "walls": [0, 1], "start": [[0, 3], [2, 0]]},
    {"explore": True, "steps": 7, "learn": False},
    {"explore": True, "steps": 40, "goals": [[2, 1]], "open": [0, 1]},
]


def configure(model="sr-td", env=None, protocol=None, settings=None, **run):
    table = {"model": {"name": model, **(settings or {})}, "env": env or {"maze": ROOM}, "protocol": protocol}
    return resolve(gather([table | run]))


def consolidate(module, time):
    for part in module.modules():
        if isinstance(part, Periodic) and time % part.period == 0:
            part.consolidate(torch.ones(len(next(part.buffers())), dtype=torch.bool))


@torch.no_grad()
def show(memory, symbols, actions, learn=True):
    """Show a memory [agent, step] observations, each after an action or -1; return the chance that it gave each."""
    everyone, chances = torch.ones(len(symbols), dtype=torch.bool), []
    for time, (seen, action) in enumerate(zip(symbols.unbind(1), actions.unbind(1), strict=True), 1):
        expected = memory.observe(seen, action.clamp(min=0), action < 0, everyone)
        chances.append(expected.gather(2, seen[..., None])[..., 0])
        memory.learn(everyone & learn)
        consolidate(memory, time)
    return torch.stack(chances, 1)


def peak_bytes(job):
    """Return the most that torch holds at once beyond what it held before, inside custom ops too."""
    with torch.profiler.profile(profile_memory=True) as profile:
        job()
    events = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
    return np.cumsum([event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]).max()


def dense(env):
    """Return the first layout as P[state, action, next] of going on, P of ending there, and the mean reward."""
    states = len(env.cells)
    ahead, chance, ends = env.next_state[:states].long(), env.chance[:states].double(), env.ends[:states]
    empty = torch.zeros(states, env.spaces.actions, states, dtype=torch.float64)
    on, ending = empty.scatter_add(2, ahead, chance * ~ends), empty.scatter_add(2, ahead, chance * ends)
    return on, ending, (chance * env.reward[:states]).sum(2)


def optimal_q(env, gamma):
    on, _, reward = dense(env)
    q = torch.zeros_like(reward)
    for _ in range(1000):
        q = reward + gamma * on @ q.amax(1)
    return q


def in_format_1(state):
    """Leave out the state of judging, in which format 2 differs."""
    return {name: tensor for name, tensor in state.items() if not name.endswith(("origin", "phase_judged", "recent"))}
