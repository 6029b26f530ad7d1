"""``torchsr bench``."""

import math
import platform
from collections.abc import Callable, Iterator
from pathlib import Path

import torch

from torchsr.benchmarks import speed
from torchsr.benchmarks.choices import choices
from torchsr.benchmarks.contexts import contexts
from torchsr.benchmarks.cued import cued
from torchsr.benchmarks.ddc import ddc
from torchsr.benchmarks.defaults import defaults
from torchsr.benchmarks.dhtm import dhtm
from torchsr.benchmarks.em import em
from torchsr.benchmarks.first_result import first_result
from torchsr.benchmarks.guide import guide
from torchsr.benchmarks.gym import gym
from torchsr.benchmarks.harness import Figure, Machine
from torchsr.benchmarks.host import host
from torchsr.benchmarks.maxima import maxima
from torchsr.benchmarks.memory import memory
from torchsr.benchmarks.pairs import pairs
from torchsr.benchmarks.planning import planning
from torchsr.benchmarks.race import race
from torchsr.benchmarks.recurrent import recurrent
from torchsr.benchmarks.release import release
from torchsr.benchmarks.rooms import rooms
from torchsr.benchmarks.scale import scale
from torchsr.benchmarks.simple_tasks import simple_tasks
from torchsr.benchmarks.switching import switching
from torchsr.benchmarks.tuning import tuning
from torchsr.benchmarks.two_step import two_step
from torchsr.benchmarks.wide import wide
from torchsr.core.errors import UserError, suggest
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.console import print_table
from torchsr.trainers.migrations.formats import FORMAT
from torchsr.trainers.store import expected
from torchsr.trainers.store import folder as files
from torchsr.trainers.train.plan import make_plan

BENCHMARKS: dict[str, Callable[[Machine], Iterator[Figure]]] = {
    "contest": speed.contest,
    "scaling": speed.scaling,
    "models": speed.models,
    "population": speed.population,
    "host": host,
    "memory": memory,
    "defaults": defaults,
    "pairs": pairs,
    "simple-tasks": simple_tasks,
    "tuning": tuning,
    "em": em,
    "rooms": rooms,
    "planning": planning,
    "ddc": ddc,
    "contexts": contexts,
    "switching": switching,
    "dhtm": dhtm,
    "recurrent": recurrent,
    "race": race,
    "gym": gym,
    "guide": guide,
    "scale": scale,
    "choices": choices,
    "maxima": maxima,
    "two-step": two_step,
    "cued": cued,
    "wide": wide,
    "first-result": first_result,
    "release": release,
}
CPU_ONLY = (
    "contest",
    "scaling",
    "memory",
    "em",
    "ddc",
    "contexts",
    "dhtm",
    "recurrent",
    "gym",
    "scale",
    "choices",
    "maxima",
    "two-step",
    "cued",
    "planning",
    "wide",
    "first-result",
    "release",
)
BY_DEFAULT = {
    "cpu": ("contest", "scaling", "models", "memory", "em", "ddc", "contexts", "dhtm", "recurrent"),
    "cuda": ("population", "models"),
}


def bench(
    name: str | None, out: Path | None, device: str, backend: str, threads: int, models: str = "", add: str = ""
) -> None:
    """Run one benchmark, or the usual ones for the device; print their figures and write ``results.json``."""
    if name is not None and name not in BENCHMARKS:
        raise UserError(f"unknown benchmark '{name}'. {suggest(name, BENCHMARKS)}")
    if (models or add) and name != "guide":
        raise UserError("--models and --add choose the models of `torchsr bench guide`, and of no other benchmark.")
    chosen, added = (tuple(text.replace(",", " ").split()) for text in (models, add))
    where = make_plan(resolve(gather([{"device": device, "backend": backend, "threads": threads}]))).device
    if where.type != "cpu" and name in CPU_ONLY:
        raise UserError(f"the benchmark '{name}' runs on the CPU only, but device = '{device}'.")
    out = out or files.new_name("bench")
    files.refuse_if_used(out, writes=expected.GUIDE if name == "guide" else ())
    hardware = torch.cuda.get_device_name(where) if where.type == "cuda" else platform.machine()
    print(f"torch {torch.__version__} on {device} ({hardware}). Most benchmarks take a few minutes.", flush=True)

    measured: dict[str, Figure] = {}
    with files.claim(out):
        for key in [name] if name else BY_DEFAULT[where.type]:
            figures = list(
                BENCHMARKS[key](Machine(device, backend, threads, folder=out, models=chosen, added_models=added))
            )
            print_table(
                f"{key}: {BENCHMARKS[key].__doc__}", ("figure", "measured", "target", "met"), map(_row, figures)
            )
            measured |= {f"{key}/{figure.name}": figure for figure in figures}
            results = {
                "format": FORMAT,
                "device": device,
                "hardware": hardware,
                "torch": torch.__version__,
                "threads": threads,
            }
            results["metrics"] = {
                label: figure.value for label, figure in measured.items() if math.isfinite(figure.value)
            }
            results["missed"] = [label for label, figure in measured.items() if figure.met is False]
            files.write_results(out, results)
    print(f"The figures are in {out / ('report.html' if name == 'guide' else files.RESULTS)}")


def _row(figure: Figure) -> tuple[str, str, str, str]:
    number = f"{figure.value:,.0f}" if figure.value >= 1000 else f"{figure.value:.3g}"
    bounds = [
        f"{sign} {bound:g}" for sign, bound in (("≥", figure.at_least), ("≤", figure.at_most)) if bound is not None
    ]
    return figure.name, f"{number} {figure.unit}", ", ".join(bounds), {None: "", True: "yes", False: "NO"}[figure.met]
