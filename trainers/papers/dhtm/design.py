"""The experiments, as configs."""

import itertools
from typing import Any, NamedTuple

from torchsr.trainers.config.resolve import Config
from torchsr.trainers.papers.study import Options

MEMORIES = ("dhtm", "cscg", "lstm", "rwkv")
DEPTHS = (1, 5)
NETWORKS = MEMORIES[2:]
AUTHORS, SEPTEMBER = "authors", "september"
# Figure 5A under the authors' two dated configs, and under the later one with one thing changed or two.
CONDITIONS: dict[str, tuple[str, dict[str, Any]]] = {
    AUTHORS: ("the authors' later config", {}),
    SEPTEMBER: (
        "the authors' config of September 2023",
        {"gamma": 0.99, "linear_rate": 0.05, "reward_rate": 0.05, "inverse_temperature": 10.0}
        | {"planning": False, "on_policy": False, "parents": 2, "doubt": 6.0},
    ),
    "sharp": ("inverse temperature 30", {"inverse_temperature": 30.0}),
    "uniform": ("uniform imagined actions", {"on_policy": False}),
    "slow-head": ("head rate 0.1", {"linear_rate": 0.1}),
    "prediction": ("prediction mode", {"planning": False}),
    "sharp-prediction": ("prediction, inverse temperature 30", {"planning": False, "inverse_temperature": 30.0}),
    "slow-prediction": ("prediction, head rate 0.02", {"planning": False, "linear_rate": 0.02}),
}
# Figure 5B under the authors' config, and with a head that does not at once copy the plan.
CORRIDORS: dict[str, tuple[str, dict[str, Any]]] = {
    "corridors": ("the authors' config", {}),
    "corridors-slow": ("head rate 0.05", {"model.linear_rate": 0.05}),
}
AT_RANDOM = {"protocol.0.explore": True}
# A head that learns nothing adds no tail, so only the generated steps are scored.
GENERATED_ONLY = AT_RANDOM | {"model.head": "linear", "model.linear_rate": 0.0, "model.planning": False}
WEAKENED = {"model.head": "authors-mlp", "model.mlp_batch": 256, "model.mlp_tracking": 0.01, "model.mlp_rate": 0.05}


class Size(NamedTuple):
    racers: int
    """Agents for each memory in figures 3 and 4."""
    agents: int
    """For each curve of figure 5."""
    maze: int
    open: int
    blocked: int
    corridors: int
    """These four count episodes. The last two are those after the block, and those before the food moves."""

    @property
    def map_from(self) -> int:
        return self.maze * 5 // 7 + 1


FULL = Size(racers=16, agents=48, maze=350, open=500, blocked=400, corridors=300)
QUICK = Size(racers=2, agents=2, maze=3, open=8, blocked=8, corridors=24)


def blocking(size: Size) -> dict[str, Any]:
    return {"protocol.0.episodes": size.open, "protocol.1.episodes": size.blocked}


def effort(experiment: str) -> int:
    """Return roughly how long an experiment takes, relative to the quickest, for the forecast of the time left."""
    return (4 if experiment.endswith(tuple(NETWORKS)) else 1) * (2 if experiment.startswith("maze") else 1)


def experiments(options: Options, size: Size) -> dict[str, Config]:
    """Return each experiment by name, the longest first."""
    maze = {"protocol.0.episodes": size.maze, "model.map_from": size.map_from}
    found = {f"maze-{name}": options.config("dhtm-maze", name, size.racers, maze) for name in MEMORIES[::-1]}
    for name in NETWORKS[::-1]:
        found[f"maze-weakened-{name}"] = options.config("dhtm-maze", name, size.racers, maze | WEAKENED)
    for name in MEMORIES[::-1]:
        table = {"protocol.0.episodes": size.open}
        found[f"generated-{name}"] = options.config("dhtm-open", name, size.racers, table | GENERATED_ONLY)
        found[f"tail-{name}"] = options.config("dhtm-open", name, size.racers, table | AT_RANDOM)
        found[f"open-{name}"] = options.config("dhtm-open", name, size.racers, table)
    for name, (_, changes) in CONDITIONS.items():
        for depth in DEPTHS[::-1]:
            settings = {f"model.{key}": value for key, value in (changes | {"depth": depth}).items()}
            found[f"blocked-{name}-{depth}"] = options.config(
                "dhtm-blocked", "dhtm", size.agents, blocking(size) | settings
            )
    moving = {"env.move_every": size.corridors, "protocol.0.episodes": 2 * size.corridors}
    for (name, (_, changes)), mode in itertools.product(CORRIDORS.items(), ("planning", "prediction")):
        settings = moving | changes | {"model.planning": mode == "planning"}
        found[f"{name}-{mode}"] = options.config("dhtm-corridors", "dhtm", size.agents, settings)
    found["blocked-random"] = options.config("dhtm-blocked", "random", size.agents, blocking(size))
    return found
