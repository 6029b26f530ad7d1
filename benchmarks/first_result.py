"""How long the smallest run takes, from the command line to its files."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from torchsr.benchmarks.harness import Figure, Machine

MODELS = ("sr-td", "q-learning", "dyna-q", "lookahead", "value-iteration", "sr-mb", "sr-dyna")


def _cpu_seconds(*arguments: str) -> float:
    before = os.times()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def _train(model: str) -> float:
    with tempfile.TemporaryDirectory() as out:
        return _cpu_seconds("-m", "torchsr", "train", "--model", model, "--agents", "8", "--steps", "500", "--out", out)


def first_result(machine: Machine) -> Iterator[Figure]:
    """The CPU time of `torchsr train --agents 8 --steps 500` once its kernel is cached, beside `import torch`."""
    for model in MODELS:
        _train(model)
        rounds = [(_cpu_seconds("-c", "import torch"), _train(model)) for _ in range(machine.rounds)]
        torch_seconds, seconds = map(min, zip(*rounds, strict=True))
        yield Figure(model, seconds, "s")
        yield Figure(f"{model} / import torch", seconds / torch_seconds, "×", at_most=2.5)
