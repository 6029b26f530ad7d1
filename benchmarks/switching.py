"""``context-sr`` in mazes that alternate, beside a single map and an agent that is told."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torchsr.benchmarks.harness import Figure, Machine
from torchsr.remapping.agent import ContextSR
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.train.backends.runner import joined
from torchsr.trainers.train.stepping import simulate

AGENTS, FROM_BLOCK = 500, 4
RIVALS: dict[str, dict[str, Any]] = {"single map": {"model": "sr-td"}, "told": {"model.told": True}, "context-sr": {}}


def alternate(machine: Machine, agents: int, changes: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps of each episode as [agent, block, episode], and each agent's number of maps."""
    run = {"agents": agents, "device": machine.device, "backend": machine.backend, "threads": machine.threads}
    config, steps, maps = resolve(gather(["context-sr-alternation", run], changes)), [], []
    for env, agent, episodes in simulate(config):
        steps.append(joined(episodes).records["steps"].reshape(len(env.schedule.time), len(config.protocol), -1))
        maps.append(agent.contexts.opened.numpy() if isinstance(agent, ContextSR) else np.ones(len(steps[-1])))
    return np.concatenate(steps), np.concatenate(maps)


def switching(machine: Machine) -> Iterator[Figure]:
    """Steps in the first episode back in a maze, over blocks 5 to 10; and the maps that context-sr opens."""
    for differ, slip in (("both", 0), ("walls", 0), ("goal", 0), ("both", 0.1)):
        case, first = f"{differ}{', slips' * (slip > 0)}", {}
        for rival, changes in RIVALS.items():
            steps, maps = alternate(machine, AGENTS, {"env.differ": differ, "env.slip": slip, **changes})
            first[rival] = float(steps[:, FROM_BLOCK:, 0].mean())
            yield Figure(f"{case}: {rival}", first[rival], "steps")
        for rival, bound in (("single map", 0.1), ("told", 2)):
            ratio = first["context-sr"] / first[rival]
            yield Figure(f"{case}: context-sr / {rival}", ratio, "×", at_most=bound if differ == "both" else None)
        yield Figure(f"{case}: agents with two maps", 100 * float((maps == 2).mean()), "%")
    for slip in (0, 0.1):
        maps = alternate(machine, AGENTS, {"env.differ": "nothing", "env.slip": slip})[1]
        yield Figure(
            f"no switch, slip {slip}: agents with a second map", int((maps > 1).sum()), f"of {AGENTS}", at_most=0
        )
