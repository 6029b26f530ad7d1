"""The fused backend's loop: ``interact`` and ``Schedule.advance`` for one agent at a time.

A world's kernel module offers:

- ``Arrays``, as in ``torchsr.core.kernels.rules``, with ``schedule`` and ``exploration``.
- ``enter(world, k) -> place`` and ``leave(world, k, place)``, around a stretch of steps within one episode. ``place``
  is whatever the world would rather keep in registers. If both are left out, it is the agent's phase.
- ``look(world, k, place, time) -> Seen``.
- ``move(world, k, place, action, time, sizes) -> place, reward, terminated``.
- ``restart(world, k)``.
- ``was_correct(world, k, place, total, terminated)``, of an episode that has ended. If it is left out, one is correct
  whose return is above 0.
- ``kind_of_trial(world, k, place, terminated)``, as ``Env`` has it. If it is left out, every episode is judged.
"""

from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline
from torchsr.core.kernels.random import any_action, count_bits, pair
from torchsr.core.kernels.record import write_move, write_observation
from torchsr.core.kernels.rules import Move, as_action
from torchsr.core.kernels.sizes import Sizes, with_width
from torchsr.core.kernels.target import FLUSH_TO_ZERO, afresh, swap_flush_mode
from torchsr.core.schedule import CORRECT, DONE, EXPLORE, EXTRA, JUDGED, MET, REST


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
    criteria: np.ndarray
    phase_judged: np.ndarray
    phase_extras: np.ndarray
    recent: np.ndarray
    judges: bool


@inline
def _enter_phase(world: Any, k: int) -> int:
    return index(world.schedule.phase[k])


@inline
def _leave_nothing(world: Any, k: int, place: Any) -> None:
    pass


@inline
def _paid(world: Any, k: int, place: Any, total: float, terminated: bool) -> bool:
    return total > 0


@inline
def _always_judged(world: Any, k: int, place: Any, terminated: bool) -> int:
    return JUDGED


OPTIONAL = {"enter": _enter_phase, "leave": _leave_nothing, "was_correct": _paid, "kind_of_trial": _always_judged}


def completed(name: str, optional: dict[str, Any]) -> ModuleType:
    """Import a kernel module, and give it the functions that it left out.

    They go into the module itself, since in the loop's closure a compiled function would spoil the key of the cache.
    """
    module = import_module(name)
    vars(module).update(optional | vars(module))
    return module


@inline
def _judge(clock: Schedule, k: int, correct: bool) -> int:
    """Return the verdict on an episode that has ended, and is not yet counted."""
    needed, window = clock.criteria[clock.phase[k], 0], clock.criteria[clock.phase[k], 1]
    met = False
    if window > 0:
        recent = (2 * clock.recent[k] + correct) & ((1 << window) - 1)
        clock.recent[k] = recent
        clock.phase_judged[k] += 1
        met = clock.phase_judged[k] >= window and count_bits(recent) >= needed
    return JUDGED + CORRECT * correct + MET * met


@inline
def _count(clock: Schedule, k: int, steps: int, ended: bool, met: bool) -> bool:
    """Count steps; return whether a new episode or phase begins."""
    limits = clock.limits[k, clock.phase[k]]
    clock.time[k] += steps
    clock.phase_steps[k] += steps
    clock.phase_episodes[k] += ended
    counted = clock.phase_episodes[k] - clock.phase_extras[k]
    phase_over = met or clock.phase_steps[k] >= limits[0] or counted >= limits[1]
    if phase_over:
        clock.phase[k] += 1
        clock.phase_steps[k] = clock.phase_episodes[k] = clock.phase_judged[k] = clock.phase_extras[k] = 0
    if ended or phase_over:
        clock.episode_steps[k], clock.episode_reward[k] = 0, 0.0
    return ended or phase_over


def build_loop(laws: ModuleType, rules: ModuleType, compiled_for: Sizes) -> Callable[..., tuple[int, int]]:
    """Return the loop for a world's and a model's kernel modules, ready to be compiled for either target.

    ``loop(world, model, width, first, last, until, scratch, counts, records, record)`` runs agents ``first`` to
    ``last - 1`` until their clocks read ``until``. It writes their finished episodes to ``records``, in order of agent,
    and adds their number to ``counts``. It stops early if ``records`` is full, and returns the agent to go on with and
    the records written. Every step goes to ``record``, unless that is None.
    """

    def loop(
        world: Any,
        model: Any,
        width: int,
        first: int,
        last: int,
        until: int,
        scratch: Any,
        counts: np.ndarray,
        records: np.ndarray,
        record: Any,
    ) -> tuple[int, int]:
        clock, written, sizes = world.schedule, 0, with_width(compiled_for, width)
        flush_mode = swap_flush_mode(FLUSH_TO_ZERO)
        agent = first
        while agent < last and written < len(records):
            # One stretch: to the end of the episode, the phase or the call, whichever comes first.
            k = index(afresh(agent))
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
                if _count(clock, k, stop - began, False, False):
                    laws.restart(world, k)
                continue

            opened = began - clock.episode_steps[k]
            cut = min(cut, opened + clock.limits[k, phase, 2])
            place, earned = laws.enter(world, k), clock.episode_reward[k]
            time, ended, terminated, verdict = began, False, False, 0
            while time < until and not ended:
                seen = laws.look(world, k, place, time)
                if record is not None:
                    write_observation(record, k, time, seen.state, seen.frame)
                rules.sense(model, k, seen, time == opened, learning, scratch)
                action = rules.act(model, k, seen, sizes, scratch)
                if mode == EXPLORE:
                    action = any_action(seen.available, pair(world.exploration, k, time)[0], sizes)
                place, reward, terminated = laws.move(world, k, place, as_action(action), time, sizes)
                ended = terminated or time + 1 >= cut
                after, truncated = laws.look(world, k, place, time + 1), ended and not terminated
                move = Move(as_action(action), reward, after.state, after.available, terminated, truncated, after.frame)
                if record is not None:
                    write_move(record, k, time, move)
                if learning:
                    rules.learn(model, k, seen, move, sizes, scratch)
                    rules.replay(model, k, time, sizes, scratch)
                else:
                    rules.watch(model, k, seen, move, sizes, scratch)
                earned += reward
                time += 1

            k = index(afresh(agent))  # so that a GPU holds no register for what follows while it steps
            phase = clock.phase[k]
            laws.leave(world, k, place)
            clock.episode_reward[k] = earned
            clock.episode_steps[k] += time - began
            if ended:
                if clock.judges and (terminated or clock.episode_steps[k] >= clock.limits[k, phase, 2]):
                    verdict = laws.kind_of_trial(world, k, place, terminated)
                    if verdict == JUDGED:
                        verdict = _judge(clock, k, laws.was_correct(world, k, place, earned, terminated))
                    elif verdict == EXTRA:
                        clock.phase_extras[k] += 1
                episode = records[written]
                episode.end, episode.phase, episode.verdict = time, phase, verdict
                episode.steps, episode.total_reward = clock.episode_steps[k], earned
                counts[k] += 1
                written += 1
            if _count(clock, k, time - began, ended, verdict & MET > 0):
                laws.restart(world, k)
        swap_flush_mode(flush_mode)
        return agent, written

    return loop
