"""The populations that are trained, and their records."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from torchsr.core.population import Population, subset
from torchsr.core.sweep import value_of
from torchsr.ddc.agent import DDCAgent
from torchsr.ddc.memory import DDC
from torchsr.ddc.settings import STATES, DDCSettings
from torchsr.envs.box.world import WALL
from torchsr.trainers.papers.study import Options
from torchsr.trainers.papers.vertes2019 import filters, measures
from torchsr.trainers.papers.vertes2019.measures import Record
from torchsr.trainers.train import stepping
from torchsr.trainers.train.backends.runner import joined

PRESET = "vertes2019-control"
NOISE, OTHER_NOISES = 0.1, (0.01, 0.02, 0.05, 0.2)
CYCLES_BEYOND = 12  # for the runs beyond the paper. The losses and the noise have settled by 8
# These are measured before their first step.
VARIANTS: dict[str, dict[str, Any]] = {
    "no wall, cut features": {"env.walls": [], "model.cuts": [WALL], "model.states": ["latent", "inferred"]},
    "wall, uncut features": {"model.cuts": [], "model.states": ["latent", "inferred"]},
    "online": {"model.learning": "online", "model.states": ["inferred"]},
    "MLP": {"model.recognition": "mlp", "model.states": ["inferred"]},
}

Results = dict[tuple[str, float, str], Record]
"""By variant ("" for the paper's), observation noise and the states acted on."""


class Size(NamedTuple):
    agents: int
    """In each condition."""
    cycles: int
    rounds: int
    tests: int
    td_chains: int

    def overrides(self) -> dict[str, Any]:
        return {
            "model.cycles": self.cycles,
            "protocol.0.episodes": 200 * self.rounds,
            "protocol.1.episodes": self.tests,
        }


FULL, QUICK = Size(16, 20, 10, 100, 1000), Size(2, 7, 4, 20, 300)


def grouped(
    variant: str, agent: DDCAgent, noise: Any, returns: np.ndarray | None, into: dict[Any, list[Record]]
) -> None:
    """Measure a chunk, and file each agent under its condition. ``returns`` is [agent, episode]."""
    for place, record in enumerate(measures.measure(agent, with_particles=not variant)):
        k = agent.population.first + place
        if returns is not None:
            record["returns"] = returns[place]
        into.setdefault((variant, value_of(noise, k), value_of(agent.settings.states, k)), []).append(record)


def run_others(options: Options, size: Size, into: dict[Any, list[Record]], report: Callable[[float], None]) -> None:
    """Run the noise sweep and the variants."""
    jobs: list[tuple[str, Mapping[str, Any]]] = [
        ("", {"env.noise": noise, "model.states": list(STATES[1:])}) for noise in OTHER_NOISES
    ]
    jobs += VARIANTS.items()
    size = size._replace(cycles=min(size.cycles, CYCLES_BEYOND))
    for number, (variant, changes) in enumerate(jobs):
        config = options.config(
            PRESET, "ddc", size.agents * len(changes["model.states"]), {**size.overrides(), **changes}
        )
        noise = changes.get("env.noise", NOISE)
        if variant:
            agent = config.build(0, config.run.agents)[1].cpu()
            assert isinstance(agent, DDCAgent)
            grouped(variant, agent, noise, None, into)
        for _, agent, episodes in () if variant else stepping.simulate(config):
            assert isinstance(agent, DDCAgent)
            grouped(variant, agent, noise, joined(episodes).records["total_reward"].reshape(len(agent.code), -1), into)
        report((number + 1) / len(jobs))


def compare_routes(agent: DDCAgent, size: Size) -> np.ndarray:
    """Return ``route_errors`` of the agents that infer."""
    chosen, laws = agent.inferred.nonzero()[:, 0], agent.memory.arena.walker(agent.population)
    laws, memory = subset(laws, chosen), subset(agent.memory, chosen)
    weights = memory.basis.weights_for(measures.reward_at(measures.PLACES[0], memory.basis.lattice))
    walks = laws(measures.FOR_TD, size.td_chains, measures.STEPS).observations
    held_out = laws(measures.HELD_OUT, 10, measures.STEPS).observations
    return measures.route_errors(memory, weights, walks, held_out, passes=10).numpy()


def linear_world(agent: DDCAgent, size: Size) -> Record:
    """Train in the linear-Gaussian world, with uncut features; return the errors beside Kalman's."""
    settings, population = DDCSettings(cuts=[]), Population(size.agents, agent.population.seed)
    memory = DDC(settings, agent.spaces, population)
    memory.fit(
        filters.linear_walks(population, "train", settings.wake_chains, settings.wake_steps)[1],
        min(size.cycles, CYCLES_BEYOND),
    )
    positions, seen = filters.linear_walks(population, "test", measures.CHAINS, measures.STEPS)
    guesses = {
        "error": memory.locate(memory.filter(seen)),
        "kalman_error": filters.kalman_filter(seen),
        "raw_error": seen,
    }
    return {name: measures.error(guess, positions).numpy() for name, guess in guesses.items()}


def stacked(records: Mapping[Any, list[Record]]) -> Results:
    return {key: {name: np.stack([one[name] for one in some]) for name in some[0]} for key, some in records.items()}
