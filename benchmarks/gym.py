"""Gymnasium's environments: how well they are learned, and how fast they step once compiled."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import gymnasium
import numpy as np

from torchsr.benchmarks.harness import Figure, Machine, Timing, one_core, per_second
from torchsr.tabular.base import PairAgent
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.train.stepping import simulate

AGENTS = {"FrozenLake": 64, "CliffWalking": 64, "Taxi": 4}
HORIZON = 200  # for an environment without a time limit
TARGETS = {"MiniGrid-Empty-8x8-v0": 300, "MiniGrid-FourRooms-v0": 300, "MiniGrid-DoorKey-8x8-v0": 100}
IN_NAVIX = {"MiniGrid-DoorKey-8x8-v0": "Navix-DoorKey-Random-8x8-v0"}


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


def _navix(name: str, agents: int, steps: int) -> Callable[[], Timing]:
    """Return a job that times random steps in Navix, with the agent's view, as one compiled scan."""
    import jax
    import navix

    env = navix.make(name, observation_fn=navix.observations.symbolic_first_person)

    @jax.jit
    @jax.vmap
    def walk(key: Any) -> Any:
        def step(last: Any, action: Any) -> tuple[Any, Any]:
            now = env.step(last, action)
            return now, now.observation.sum() + now.reward  # or JAX would drop the view as unused

        return jax.lax.scan(step, env.reset(key), jax.random.randint(key, (steps,), 0, len(env.action_set)))[1].sum()

    keys = jax.random.split(jax.random.PRNGKey(0), agents)
    walk(keys).block_until_ready()
    return lambda: Timing(agents * steps * per_second(lambda: walk(keys).block_until_ready()).rate, 0)


def _stepping(machine: Machine, name: str) -> Iterator[Figure]:
    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
    originals = gymnasium.make_vec(f"minigrid:{name}", 16, vectorization_mode="sync")
    originals.reset(seed=0)
    ours = partial(machine.time, "random", env=f"gym:{name}", threads=1)
    jobs: dict[str, Callable[[], Timing]] = {
        "original": partial(per_second, lambda: originals.step(originals.action_space.sample()), 200),
        "fused": partial(ours, backend="fused", agents=1024, steps=20_000),
        "torch": partial(ours, backend="torch", agents=4096, steps=500),
    }
    with one_core():
        if name in IN_NAVIX and find_spec("navix"):
            jobs |= {f"navix {agents}": _navix(IN_NAVIX[name], agents, 2**16 // agents) for agents in (64, 1024)}
        timings = machine.best_of_rounds(jobs)
    rate = originals.num_envs * timings["original"].rate
    yield Figure(f"{name} under SyncVectorEnv", rate, "steps/s")
    yield Figure("ours, fused / that", timings["fused"].rate / rate, "×", at_least=TARGETS[name])
    yield Figure("ours, on the torch backend / that", timings["torch"].rate / rate, "×")
    if peer := max((timing.rate for job, timing in timings.items() if job.startswith("navix")), default=0):
        yield Figure("Navix under JAX, at its better population size", peer, "steps/s")
        yield Figure("ours, fused / Navix", timings["fused"].rate / peer, "×", at_least=1)


def minigrid(machine: Machine) -> Iterator[Figure]:
    """Random steps in MiniGrid on one core, beside the original, and beside Navix if that is installed."""
    for name in TARGETS:
        yield from _stepping(machine, name)


def gym(machine: Machine) -> Iterator[Figure]:
    """Greedy returns after training with the defaults, from random (0) to optimal (100); and MiniGrid's speed."""
    for name, agents in AGENTS.items():
        for model in ("dyna-q", "sr-dyna"):
            shares = greedy_shares(machine, latest(name), model, agents, {})
            yield Figure(f"{name}: {model}", 100 * shares.mean(), "%", at_least=90)
    yield from minigrid(machine)
