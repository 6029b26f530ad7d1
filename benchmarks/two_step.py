"""``fit choices`` on the two-step task: what it recovers, and how long it takes."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from torchsr.benchmarks.harness import Figure, Machine
from torchsr.benchmarks.two_step_subjects import two_step_table
from torchsr.fit.fits import settings_of
from torchsr.tabular.q_learning import QLearning
from torchsr.trainers.fit.choices.command import fit_choices
from torchsr.trainers.fit.choices.result import ChoiceFit


class OwnModel(QLearning):
    """Stands for a user's class, which is replayed in torch."""


def _fitted(table: pd.DataFrame, machine: Machine, **options: Any) -> tuple[ChoiceFit, float]:
    """Also return the seconds from reading the file to writing the last figure."""
    with tempfile.TemporaryDirectory() as folder:
        table.drop(columns="chance").to_csv(path := Path(folder, "data.csv"), index=False)
        began = time.perf_counter()
        found = fit_choices(path, out=Path(folder, "fit"), progress=False, threads=machine.threads, **options)
        return found, time.perf_counter() - began


def two_step(machine: Machine) -> Iterator[Figure]:
    """Subjects of 200 trials, with both rates 0.5, both temperatures 0.2 and λ = 1."""

    def fitted_w(table: pd.DataFrame, **options: Any) -> np.ndarray:
        return settings_of(_fitted(table, machine, models="hybrid", **options)[0].fits["hybrid"].values())["w"]

    free, based = (two_step_table(np.full(100, w), seed=seed) for seed, w in enumerate((0.0, 1.0)))
    yield Figure("model-free subjects: median w", float(np.median(fitted_w(free))), at_most=0.2)
    yield Figure("model-based subjects: median w", float(np.median(fitted_w(based))), at_least=0.7)
    for name, table, winner in (("free", free, "q-learning"), ("based", based, "value-iteration")):
        wins = _fitted(table, machine)[0].results["metrics"][f"{winner}/wins"]
        yield Figure(f"model-{name} subjects: {winner} wins", wins / 100, at_least=0.85)

    truth = np.random.default_rng(2).random(1000)
    mixed = two_step_table(truth, seed=3)
    found, seconds = _fitted(mixed, machine, models="hybrid")
    yield Figure("hybrid, 1,000 subjects", seconds, "s", at_most=60)
    separate, few = settings_of(found.fits["hybrid"].values())["w"], mixed[mixed.subject < 100]
    yield Figure("1,000 subjects: rank correlation of w", stats.spearmanr(truth, separate)[0], "ρ", at_least=0.7)
    errors = {}
    for name, w in (("separate", separate[:100]), ("hierarchical", fitted_w(few, hierarchical=True))):
        errors[name] = float(np.sqrt(np.mean((w - truth[:100]) ** 2)))
        yield Figure(f"100 subjects, {name}: rank correlation of w", stats.spearmanr(truth[:100], w)[0], "ρ")
        yield Figure(f"100 subjects, {name}: root mean square error of w", errors[name])
    yield Figure("that error, hierarchical / separate", errors["hierarchical"] / errors["separate"], "×", at_most=1)
    yield Figure(
        "a torch model, 20 subjects", _fitted(mixed[mixed.subject < 20], machine, models=OwnModel)[1], "s", at_most=60
    )
