"""Gymnasium's environments: how well they are learned, and how fast they step once compiled."""

import os
from collections.abc import Iterator
from functools import partial
from typing import Any

import gymnasium
import numpy as np

from torchsr.benchmarks.harness import Figure, Machine, one_core, per_second
from torchsr.tabular.base import PairAgent
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.train.stepping import simulate

AGENTS = {"FrozenLake": 64, "CliffWalking": 64, "Taxi": 4}
HORIZON = 200  # for an environment without a time limit


def latest(name: str) -> str:
    return max(spec.id for spec in gymnasium.registry.values() if (spec.namespace, spec.name) == (None, name))


def exact_return(name: str, policy: np.ndarray | None) -> float:
    """Return an episode's expected reward, from Gymnasium's own table: under [state, action] chances, or the best."""
    env: Any = gymnasium.make(name)
    core, values = env.unwrapped, np.zeros(env.observation_space.n)
    rows = [(s, a, *outcome) for s, moves in core.P.items() for a, outcomes in moves.items() for outcome in outcomes]
    state, action, chance, ahead, reward, ends = (np.array(column) for column in zip(*rows, strict=True))
    for _ in range(env.spec.max_episode_steps or HORIZON):
        q = np.zeros((len(values), env.action_space.n))
        np.add.at(q, (state, action), chance * (reward + values[ahead] * ~ends))
        values = q.max(1) if policy is None else (q * policy).sum(1)
    return float(core.initial_state_distrib @ values)


def greedy_shares(machine: Machine, name: str, model: str, agents: int, changes: dict[str, Any]) -> np.ndarray:
    """Return how far each trained agent's greedy policy is along the way from the random return to the best."""
    run = {"model": model, "env": f"gym:{name}", "agents": agents, "device": machine.device, "threads": machine.threads}
    returns = []
    for _, agent, _ in simulate(resolve(gather([run], changes))):
        assert isinstance(agent, PairAgent)
        for q in agent.pair_values().numpy():
            best = q == q.max(1, keepdims=True)
            returns.append(exact_return(name, best / best.sum(1, keepdims=True)))
    floor = exact_return(name, np.full(best.shape, 1 / best.shape[1]))
    return (np.array(returns) - floor) / (exact_return(name, None) - floor)


def _stepping(machine: Machine, name: str) -> Iterator[Figure]:
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    originals = gymnasium.make_vec(f"minigrid:{name}", 16, vectorization_mode="sync")
    originals.reset(seed=0)
    jobs = {
        "original": partial(per_second, lambda: originals.step(originals.action_space.sample()), 200),
        "fused": partial(
            machine.time, "random", env=f"gym:{name}", backend="fused", agents=1024, steps=20_000, threads=1
        ),
        "torch": partial(machine.time, "random", env=f"gym:{name}", backend="torch", agents=4096, steps=500, threads=1),
    }
    with one_core():
        timings = machine.best_of_rounds(jobs)
    rate = originals.num_envs * timings["original"].rate
    yield Figure(f"{name} under SyncVectorEnv", rate, "steps/s")
    yield Figure("compiled and fused / that", timings["fused"].rate / rate, "×", at_least=300)
    yield Figure("compiled, on the torch backend / that", timings["torch"].rate / rate, "×")


def gym(machine: Machine) -> Iterator[Figure]:
    """Greedy returns after training with the defaults, from random (0) to optimal (100); and MiniGrid's speed."""
    for name, agents in AGENTS.items():
        for model in ("dyna-q", "sr-dyna"):
            shares = greedy_shares(machine, latest(name), model, agents, {})
            yield Figure(f"{name}: {model}", 100 * shares.mean(), "%", at_least=90)
    for name in ("MiniGrid-Empty-8x8-v0", "MiniGrid-FourRooms-v0"):
        yield from _stepping(machine, name)
