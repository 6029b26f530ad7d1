"""``make cuda-build``: compile every fused kernel for CUDA, which needs no GPU."""

import itertools
import multiprocessing
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

from torchsr.core.backend import without_kernel
from torchsr.core.errors import UserError
from torchsr.core.threads import cores
from torchsr.trainers.config import registry
from torchsr.trainers.config.resolve import Config, resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.train.backends import trial
from torchsr.trainers.train.backends.cuda import toolchain
from torchsr.trainers.train.backends.cuda.runner import Launch

ARCHITECTURES = ("sm_80", "sm_90")
# One for each world's kernel, except the W-maze's, which is built with the model that it is usual for.
# Where moves slip, the tabular models take other rules.
WORLDS = ("four-rooms", "gym:MiniGrid-Empty-5x5-v0", "pinball", "corridors")
# These give a model the same kinds as the first, so two models stand for all. The last has the task elements.
SAMPLED_WORLDS = dict.fromkeys(("random", "sr-td"), ("noisy-box", "gym:MiniGrid-DoorKey-5x5-v0", "two-step"))
# These share one agent's kernel, whose memory meets no world, and each takes as long as a dozen others.
FEWER_WORLDS = {"dhtm": ("four-rooms", "pinball"), "cscg": ("pinball",), "lstm": ("pinball",), "rwkv": ("pinball",)}
FEWER_WORLDS["flat-active-inference"] = ("four-rooms",)
# The model with which each part's periodic work is built. Several models have the same part.
BATCHES_WITH = {"SpatialPooler": "dhtm", "MLPHead": "lstm", "LSTM": "lstm", "RWKV": "rwkv"}
TABULAR = (*registry.TABULAR, "context-sr")


class Pairing(NamedTuple):
    model: str
    world: str
    slips: bool = False

    def config(self) -> Config:
        return resolve(gather([{"model": self.model, "env": self.world}], {"env.slip": 0.1} if self.slips else {}))


def pairings() -> Iterator[Pairing]:
    for model in reversed(registry.MODELS):  # the longest first
        worlds = FEWER_WORLDS.get(model) or dict.fromkeys((*WORLDS, registry.usual_world(model)))
        plain = [Pairing(model, world) for world in (*worlds, *SAMPLED_WORLDS.get(model, ()))]
        for pairing in plain + [Pairing(model, WORLDS[0], True)] * (model in TABULAR):
            try:
                config = pairing.config()
            except UserError:  # the model cannot live there
                continue
            if config.model_class is not registry.find("model", model, registry.MODELS):
                continue  # it stands for another model, whose kernel is built under that name
            if not without_kernel(config.env_class, config.model_class, config.model.beyond_kernel()):
                yield pairing


def build(pairing: Pairing) -> list[tuple[str, bool]]:
    """Return a line for each architecture, and whether all is well there. A tabular model must not spill."""
    launch, lines = Launch(*pairing.config().build(0, 1, None)), []
    programs = {pairing.world + ", slipping" * pairing.slips: launch.program} | {
        f"{pairing.world}, {type(part).__name__}": batch.program
        for part, batch in launch.batches.items()
        if BATCHES_WITH[type(part).__name__] == pairing.model
    }
    for (world, program), architecture in itertools.product(programs.items(), ARCHITECTURES):
        try:
            binary = program.build(architecture)
            well = not (binary.spilled and pairing.model in TABULAR)
            outcome = f"{binary.registers:3} registers, {binary.spilled} bytes spilled"
        except Exception as error:
            well, outcome = False, trial.reason(error)
        lines.append((f"{pairing.model:<21} {world:<27} {architecture}  {outcome}{'' if well else '  FAILED'}", well))
    return lines


def report(builds: Iterator[list[tuple[str, bool]]]) -> int:
    """Print the lines as they come, and return the exit status."""
    status = 0
    for line, well in (line for lines in builds for line in lines):
        print(line, flush=True)
        status |= not well
    return status


if __name__ == "__main__":
    if problem := toolchain.problem():
        sys.exit(f"cuda-build: {problem}.")
    with ProcessPoolExecutor(min(cores(), 8), multiprocessing.get_context("spawn")) as pool:
        sys.exit(report(pool.map(build, pairings())))
