"""The same search around each memory agent's defaults, on tasks and with a seed that no other benchmark uses."""

from collections.abc import Iterator

import numpy as np

from torchsr.analysis.statistics import interval
from torchsr.benchmarks.harness import Figure, Machine
from torchsr.benchmarks.simple_tasks import episodes_of, held_cue, reversal
from torchsr.benchmarks.tasks import Table
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather

AGENTS, SEED = 8, 100
TASKS = (held_cue(4), reversal("G.....G\n###.###\n###.###\n###S###\n", max_steps=60))
POLICY = ("inverse_temperature", "value_floor")
RATES = {  # the head's, and the memory's
    "dhtm": ("linear_rate", "factor_rate"),
    "cscg": ("linear_rate", "retention"),
    "lstm": ("mlp_rate", "rate"),
    "rwkv": ("mlp_rate", "rate"),
}


def _paid(run: Table, factors: dict[str, float]) -> np.ndarray:
    """Return each agent's share of paid trials, over all of each task, with some defaults multiplied."""
    shares = []
    for task in TASKS:
        usual = resolve(gather([task, run])).model
        changed = {"model": {key: getattr(usual, key) * factor for key, factor in factors.items()}}
        shares.append([own["total_reward"].mean() for own in episodes_of(task, run, changed)])
    return np.array(shares).mean(0)


def _factors(run: Table, key: str) -> tuple[float, float]:
    """Half and double, or half and a quarter for a rate that cannot be doubled."""
    too_large = key not in POLICY and getattr(resolve(gather([TASKS[0], run])).model, key) > 0.5
    return 0.5, 0.25 if too_large else 2


def tuning(machine: Machine) -> Iterator[Figure]:
    """The share of paid trials with each memory's defaults, and what eight changes add to it, with 95% intervals."""
    where = {"device": machine.device, "backend": machine.backend, "threads": machine.threads}
    for model, rates in RATES.items():
        run = where | {"model": model, "agents": AGENTS, "seed": SEED}
        usual = _paid(run, {})
        yield Figure(f"{model}: defaults", float(usual.mean()), f"± {interval(usual).margin:.2f}")
        for key in POLICY + rates:
            for factor in _factors(run, key):
                gain = interval(_paid(run, {key: factor}) - usual)
                yield Figure(f"{model}: gain from {key} × {factor:g}", gain.mean, f"± {gain.margin:.2f}")
