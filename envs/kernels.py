"""The fused backend's loop for every finite world: ``Env.step`` and ``Schedule.advance`` for one agent at a time."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline, kernel
from torchsr.core.kernels.lanes import FLUSH_TO_ZERO, swap_flush_mode
from torchsr.core.kernels.random import Stream, choose, choose_bit, pair
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.core.schedule import DONE, EXPLORE, REST


class Schedule(NamedTuple):
    limits: np.ndarray
    modes: np.ndarray
    learning: np.ndarray
    time: np.ndarray
    phase: np.ndarray
    phase_steps: np.ndarray
    phase_episodes: np.ndarray
    episode_steps: np.ndarray
    episode_reward: np.ndarray


class Arrays(NamedTuple):
    schedule: Schedule
    exploration: Stream
    noise: Stream
    start_stream: Stream
    next_state: np.ndarray
    chance: np.ndarray
    reward: np.ndarray
    ends: np.ndarray
    offered: np.ndarray
    ahead: np.ndarray
    observed: np.ndarray
    cells: np.ndarray
    starts: np.ndarray
    start_count: np.ndarray
    in_turn: np.ndarray
    layout: np.ndarray
    place: np.ndarray


@inline
def _restart(world: Arrays, k: int) -> None:
    clock = world.schedule
    layout = world.layout[k, clock.phase[k]]
    count, which = world.start_count[layout], 0
    if count > 1:
        drawn = int(pair(world.start_stream, k, clock.time[k])[0] * np.float32(count))
        which = clock.phase_episodes[k] % count if world.in_turn[clock.phase[k]] else drawn
    world.place[k] = world.starts[layout, which]


@inline
def _count(world: Arrays, k: int, steps: int, ended: bool) -> None:
    """Count steps, and begin a new episode or phase if one is due."""
    clock = world.schedule
    limits = clock.limits[k, clock.phase[k]]
    clock.time[k] += steps
    clock.phase_steps[k] += steps
    clock.phase_episodes[k] += ended
    phase_over = clock.phase_steps[k] >= limits[0] or clock.phase_episodes[k] >= limits[1]
    if phase_over:
        clock.phase[k] += 1
        clock.phase_steps[k] = clock.phase_episodes[k] = 0
    if ended or phase_over:
        clock.episode_steps[k], clock.episode_reward[k] = 0, 0.0
        _restart(world, k)


def build_loop(rules: ModuleType, sizes: Sizes) -> Callable[..., tuple[int, int]]:
    """Return the loop for one model's kernel module, compiled for the given sizes.

    ``loop(world, model, first, last, until, scratch, counts, records)`` runs agents ``first`` to ``last - 1`` until
    their clocks read ``until``. It writes their finished episodes to ``records``, in order of agent, and adds their
    number to ``counts``. It stops early if ``records`` is full, and returns the agent to go on with and the records
    written.
    """

    def loop(
        world: Arrays,
        model: Any,
        first: int,
        last: int,
        until: int,
        scratch: np.ndarray,
        counts: np.ndarray,
        records: np.ndarray,
    ) -> tuple[int, int]:
        clock, written = world.schedule, 0
        flush_mode = swap_flush_mode(FLUSH_TO_ZERO)
        agent = first
        while agent < last and written < len(records):
            # One stretch: to the end of the episode, the phase or the call, whichever comes first.
            k = index(agent)
            phase, began = clock.phase[k], clock.time[k]
            mode, learning = clock.modes[phase], clock.learning[phase]
            if mode == DONE or began >= until:
                agent += 1
                continue
            cut = began + clock.limits[k, phase, 0] - clock.phase_steps[k]
            if mode == REST:
                stop = min(cut, until)
                for time in range(began, stop if learning else began):
                    rules.replay(model, k, time, sizes, scratch)
                _count(world, k, stop - began, False)
                continue

            cut = min(cut, began + clock.limits[k, phase, 2] - clock.episode_steps[k])
            rows, place, earned = world.layout[k, phase] * len(world.cells), world.place[k], clock.episode_reward[k]
            time, ended = began, False
            while time < until and not ended:
                row = index(rows + place)
                seen = Seen(index(world.observed[row]), time, world.offered[row], world.ahead[row])
                action = rules.act(model, k, seen, sizes, scratch)
                if mode == EXPLORE:
                    action = choose_bit(seen.available, pair(world.exploration, k, time)[0], sizes)
                outcome = 0
                if sizes.outcomes > 1:
                    outcome = choose(world.chance[row, action], sizes.outcomes, pair(world.noise, k, time)[0])
                entry = (row, index(action), outcome)
                place, reward, terminated = world.next_state[entry], world.reward[entry], world.ends[entry]
                ended = terminated or time + 1 >= cut
                if learning:
                    state, offered = index(world.observed[index(rows + place)]), world.offered[index(rows + place)]
                    move = Move(index(action), reward, state, offered, terminated, ended and not terminated)
                    rules.learn(model, k, seen, move, sizes, scratch)
                    rules.replay(model, k, time, sizes, scratch)
                earned += reward
                time += 1

            world.place[k], clock.episode_reward[k] = place, earned
            clock.episode_steps[k] += time - began
            if ended:
                record = records[written]
                record.end, record.steps, record.total_reward, record.phase = (
                    time,
                    clock.episode_steps[k],
                    earned,
                    phase,
                )
                counts[k] += 1
                written += 1
            _count(world, k, time - began, ended)
        swap_flush_mode(flush_mode)
        return agent, written

    return kernel(loop, (rules.__name__, sizes))
