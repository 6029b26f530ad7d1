"""Ranks, sweeps and a million agents."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchsr.benchmarks.harness import MAZE, Figure, Machine, Timing, per_second
from torchsr.benchmarks.memory import peak_of
from torchsr.core.threads import cores

_MILLION = """
import tempfile, torchsr
with tempfile.TemporaryDirectory() as out:
    torchsr.train(env={!r}, agents=1_000_000, steps=200, set=["log.checkpoint=false"], out=out, progress=False)
"""


def launcher(ranks: int) -> list[str]:
    """Return the start of a command that runs torchsr under torchrun, on this machine's loopback."""
    rendezvous = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    return [sys.executable, "-m", "torch.distributed.run", *rendezvous, f"--nproc-per-node={ranks}", "-m", "torchsr"]


def _ranks(ranks: int) -> Timing:
    with tempfile.TemporaryDirectory() as out:
        run = f"train --env {MAZE} --agents 4096 --steps 40000 --threads 1 --set log.checkpoint=false --out".split()
        subprocess.run([*launcher(ranks), *run, out], check=True, capture_output=True)
        return Timing(json.loads(Path(out, "results.json").read_text())["agent_steps_per_second"], 0)


def scale(machine: Machine) -> Iterator[Figure]:
    """sr-td on two ranks beside one, a sweep beside a plain population, and the memory of a million agents."""
    if cores() > 1:
        timings = machine.best_of_rounds({"one": partial(_ranks, 1), "two": partial(_ranks, 2)})
        yield Figure("one rank of one thread", timings["one"].rate, "agent-steps/s")
        yield Figure("two ranks / one", timings["two"].rate / timings["one"].rate, "×", at_least=1.7)
    grid: dict[str, Any] = {"model.gamma": np.linspace(0.9, 0.99, 10), "model.sr_rate": np.linspace(0.1, 0.55, 10)}
    runs = {
        name: partial(machine.time, agents=3200, episodes=True, settings=own)
        for name, own in (("plain", {}), ("sweep", grid))
    }
    timings = machine.best_of_rounds({name: partial(per_second, run) for name, run in runs.items()})
    yield Figure("3,200 agents, from start to finish", 1 / timings["plain"].rate, "s")
    yield Figure("as 100 settings / that", timings["plain"].rate / timings["sweep"].rate, "×", at_most=1.2)
    began = time.perf_counter()
    yield Figure("a million agents: peak memory", peak_of(_MILLION.format(MAZE)) / 1e9, "GB", at_most=4)
    yield Figure("a million agents: 200 steps each", time.perf_counter() - began, "s")
