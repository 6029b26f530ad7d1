"""How long the agents of each pairing are trained before the check, and how many steps it then takes."""

from typing import Any, NamedTuple

from torchsr.benchmarks.gpu import BRIEF
from torchsr.trainers.config import registry
from torchsr.trainers.config.resolve import Config
from torchsr.trainers.train.backends.cuda.build import Pairing


class Effort(NamedTuple):
    agents: int
    trained: int
    """The steps taken beforehand, on the CPU."""
    steps: int


# The machine takes some seconds for 10⁹ instructions, and each thread of a team executes its own.
EFFORTS = {
    "sr-td": Effort(4, 20_000, 300),
    "sr-mb": Effort(4, 5000, 100),
    "sr-dyna": Effort(4, 5000, 50),
    "context-sr": Effort(3, 5000, 100),
    "ddc": Effort(2, 200, 10),
    "active-inference": Effort(4, 100, 30),
    "flat-active-inference": Effort(2, 1001, 10),
    "dhtm": Effort(2, 1501, 20),
    "cscg": Effort(2, 601, 4),
    "lstm": Effort(2, 101, 6),
    "rwkv": Effort(2, 101, 6),
}
USUAL_EFFORT = Effort(4, 5000, 300)
# In its other worlds a model starts untrained, and passes through short episodes, a rest and a phase without learning.
ELSEWHERE = Effort(3, 0, 90)
PHASES: list[dict[str, Any]] = [
    {"steps": 50, "max_steps": 15},
    {"rest": True, "steps": 3},
    {"episodes": 2, "max_steps": 5, "learn": False},
    {"max_steps": 20},
]
WITH_NORMAL_NOISE = ("noisy-box", "two-step")


def effort_of(pairing: Pairing) -> Effort:
    return EFFORTS.get(pairing.model, USUAL_EFFORT) if pairing.at_home else ELSEWHERE


def config_of(pairing: Pairing) -> Config:
    table: dict[str, Any] = {"threads": 1}
    if not pairing.at_home:
        table["protocol"] = PHASES
    return pairing.config(table, BRIEF.get(pairing.model, {}))


def rounds_as_the_cpu(pairing: Pairing) -> bool:
    """The others call functions such as exp and log, which a card rounds in its own way."""
    return pairing.model in registry.TABULAR and pairing.world not in WITH_NORMAL_NOISE
