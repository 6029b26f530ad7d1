"""``make cuda-build``: compile every fused kernel for CUDA with every team, which needs no GPU."""

import itertools
import multiprocessing
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple, TypeVar

from torchsr.core.backend import without_kernel
from torchsr.core.kernels.team import TEAMS
from torchsr.core.threads import cores
from torchsr.trainers.config import registry
from torchsr.trainers.config.resolve import Config, resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.train.backends import trial
from torchsr.trainers.train.backends.cuda import toolchain
from torchsr.trainers.train.backends.cuda.compiler import Program
from torchsr.trainers.train.backends.cuda.runner import Launch

T = TypeVar("T")

ARCHITECTURES = ("sm_80", "sm_90")
TABULAR = (*registry.TABULAR, "context-sr")
MOST_PROCESSES = 8


class Pairing(NamedTuple):
    model: str
    world: str
    slips: bool = False

    @property
    def at_home(self) -> bool:
        return self.world == home_of(self.model) and not self.slips

    @property
    def place(self) -> str:
        return f"slippery {self.world}" if self.slips else self.world

    def config(self, table: Mapping[str, Any] | None = None, settings: Mapping[str, Any] | None = None) -> Config:
        slip = {"env.slip": 0.1} if self.slips else {}
        return resolve(gather([table, {"model": self.model, "env": self.world}], {**slip, **(settings or {})}))


# Each model is built in one world. These add the other kinds of world, a memory agent that has no images to encode,
# and the rules for moves that slip.
ELSEWHERE = (
    Pairing("dhtm", "four-rooms"),
    Pairing("sr-td", "gym:MiniGrid-Empty-5x5-v0"),
    Pairing("q-learning", "gym:MiniGrid-DoorKey-5x5-v0"),
    Pairing("q-learning", "noisy-box"),
    Pairing("q-learning", "two-step"),
    Pairing("random", "corridors"),
    *(Pairing(model, "open-field", True) for model in ("dyna-q", "value-iteration", "sr-td", "sr-mb", "sr-dyna")),
)
# The model with which each part's batch is built. Several models have the same part.
BATCHES_WITH = {"SpatialPooler": "dhtm", "MLPHead": "lstm", "LSTM": "lstm", "RWKV": "rwkv"}


def home_of(model: str) -> str:
    return "open-field" if model in TABULAR else registry.usual_world(model)


def pairings() -> Iterator[Pairing]:
    for model in reversed(registry.MODELS):  # the longest first
        pairing = Pairing(model, home_of(model))
        config = pairing.config()
        if config.model_class is not registry.find("model", model, registry.MODELS):
            continue  # it stands for another model, whose kernel is built under that name
        if not without_kernel(config.env_class, config.model_class, config.model.beyond_kernel()):
            yield pairing
    yield from ELSEWHERE


def _programs(pairing: Pairing) -> Iterator[tuple[str, int, Program]]:
    env, agent = pairing.config().build(0, 1, None)
    for team in TEAMS:
        launch = Launch(env, agent, team)
        yield pairing.place, team, launch.program
        for part, batch in launch.batches.items():
            if BATCHES_WITH[type(part).__name__] == pairing.model:
                yield f"{pairing.place}, {type(part).__name__}", team, batch.program


def build(pairing: Pairing) -> list[tuple[str, bool]]:
    """Return a line for each binary, and whether all is well with it. A tabular model must not spill."""
    architectures = ARCHITECTURES if pairing.at_home else ARCHITECTURES[-1:]
    lines = []
    for (label, team, program), architecture in itertools.product(_programs(pairing), architectures):
        try:
            binary = program.build(architecture)
        except Exception as error:
            well = False
            outcome = trial.reason(error)
        else:
            well = not (binary.spilled and pairing.model in TABULAR)
            outcome = f"{binary.registers:3} registers, {binary.spilled} bytes spilled"
        line = f"{pairing.model:<21} {label:<27} team of {team:<3} {architecture}  {outcome}"
        lines.append((line if well else f"{line}  FAILED", well))
    return lines


def on_all_cores(job: Callable[[Pairing], T], some: Sequence[Pairing]) -> Iterator[T]:
    """Yield what a job makes of each pairing, in order. numba compiles on only one thread of a process."""
    processes = min(cores(), len(some), MOST_PROCESSES)
    if processes == 1:
        yield from map(job, some)
        return
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(job, some)


def report(builds: Iterator[list[tuple[str, bool]]]) -> int:
    """Print the lines as they come, and return the exit status."""
    status = 0
    for line, well in itertools.chain.from_iterable(builds):
        print(line, flush=True)
        if not well:
            status = 1
    return status


if __name__ == "__main__":
    if problem := toolchain.problem():
        sys.exit(f"cuda-build: {problem}.")
    sys.exit(report(on_all_cores(build, list(pairings()))))
