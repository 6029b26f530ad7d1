"""Wake-sleep, beside numpy and beside the machine's own limit."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch.utils.flop_counter import FlopCounterMode

from torchsr.benchmarks.ddc_baseline import PlainDDC
from torchsr.benchmarks.harness import Figure, Machine, one_core, per_second
from torchsr.benchmarks.memory import peak_of
from torchsr.core.population import Population
from torchsr.core.products import onednn, times
from torchsr.core.threads import torch_threads
from torchsr.ddc.memory import DDC
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather

SIDE = 1536  # of the square matrices whose product measures the machine
_SAMPLES = """
import tempfile, torchsr
chains = dict(cycles=2, sleep_chains=400 * {0}, wake_chains=300 * {0}, survey_chains=300 * {0})
with tempfile.TemporaryDirectory() as out:
    torchsr.train(dict(model=dict(name="ddc", **chains)), env="noisy-box", agents=1, steps=1, threads=1,
                  backend="torch", out=out, progress=False)
"""


def _operations(job: Callable[[], object]) -> int:
    """Count the multiplications and additions in a job's matrix products."""

    def linear(rows: tuple[int, int], weights: tuple[int, int], *_others: Any, **_named: Any) -> int:
        return 2 * rows[0] * rows[1] * weights[0]

    with FlopCounterMode(display=False, custom_mapping={onednn(): linear} if onednn() else {}) as counter:
        job()
    return counter.get_total_flops()


def ddc(machine: Machine) -> Iterator[Figure]:
    """A wake-sleep cycle of 12,000 dreamt and 30,000 real samples on one core, and its memory."""
    config = resolve(gather([{"model": "ddc", "env": "noisy-box"}]))
    memory = DDC(config.model, config.build_env(Population(1)).spaces, Population(1))  # type: ignore[arg-type]
    walker, square = memory.arena.walker(Population(1)), torch.rand(1, SIDE, SIDE)
    walks = partial(walker, 0, memory.settings.wake_chains, memory.settings.wake_steps)

    def cycle() -> None:
        memory.sleep()
        memory.wake([walks().observations])

    def plain_cycle() -> None:
        plain = PlainDDC(memory)
        plain.sleep(*plain.dream())
        plain.wake(walks().observations[0].double().numpy())

    products: dict[str, Callable[[], object]] = {
        "torch": lambda: square[0] @ square[0],
        "numpy": lambda: square[0].numpy() @ square[0].numpy(),
        "oneDNN": lambda: times(square, square),
    }
    with one_core(), torch_threads(1):
        jobs = {name: partial(per_second, job, 5) for name, job in (products | {"cycle": cycle}).items()}
        timings = machine.best_of_rounds(jobs | {"plain": partial(per_second, plain_cycle)})
        rate = _operations(cycle) * timings["cycle"].rate / 1e9
    limits = {name: 2 * SIDE**3 * timings[name].rate / 1e9 for name in products}
    yield Figure("a cycle", 1 / timings["cycle"].rate, "s")
    yield Figure("a cycle in numpy, sample by sample", 1 / timings["plain"].rate, "s")
    yield Figure("ours / numpy", timings["cycle"].rate / timings["plain"].rate, "×", at_least=5)
    yield from (Figure(f"square products by {name}", limit, "GFLOP/s") for name, limit in limits.items())
    yield Figure("the cycle's products, over all of its time", rate, "GFLOP/s")
    yield Figure("that / the best square product", rate / max(limits.values()), "×", at_least=1 / 3)
    few, many = (peak_of(_SAMPLES.format(factor)) for factor in (2, 20))
    yield Figure("peak memory, with twice the samples", few / 1e6, "MB")
    yield Figure("with 20 times the samples / that", many / few, "×", at_most=1.1)
