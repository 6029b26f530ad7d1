"""Scoring, and ``fit contexts``."""

import itertools
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy.special import gammaln

from torchsr.benchmarks.harness import Figure, Machine, one_core, per_second
from torchsr.core.threads import torch_threads
from torchsr.remapping import NormalWishart, partition_ratio, state_ratio
from torchsr.remapping.evidence import ALPHA
from torchsr.trainers.fit.contexts.command import fit_contexts
from torchsr.trainers.fit.contexts.features import Features
from torchsr.trainers.fit.contexts.search import search

ANIMALS, LOOPED = 4000, 400
KAPPA, EXTRA_NU, SCALE = 0.001, 0.02, 0.02


def plain_marginal(rows: np.ndarray) -> float:
    """The closed form for one context, under the library's default prior."""
    (count, width), mean = rows.shape, rows.mean(0)
    kappa, first_nu, halves = KAPPA + count, width - 1 + EXTRA_NU, np.arange(width) / 2
    scatter = SCALE * np.eye(width) + (rows - mean).T @ (rows - mean) + KAPPA * count / kappa * np.outer(mean, mean)
    gammas = (gammaln((first_nu + count) / 2 - halves) - gammaln(first_nu / 2 - halves)).sum()
    per_feature = np.log(KAPPA / kappa) + first_nu * np.log(SCALE) - count * np.log(np.pi)
    return float(gammas + width / 2 * per_feature - (first_nu + count) / 2 * np.linalg.slogdet(scatter)[1])


def plain_state_ratios(rows: np.ndarray, probes: np.ndarray) -> list[float]:
    known = np.log(len(rows) / ALPHA) - plain_marginal(rows)
    return [known + plain_marginal(np.vstack([rows, probe])) - plain_marginal(probe[None]) for probe in probes]


def plain_partition_ratio(rows: np.ndarray, labels: np.ndarray) -> float:
    def term(own: np.ndarray) -> float:
        return float(np.log(ALPHA) + gammaln(len(own)) + plain_marginal(own))

    return term(rows) - term(rows[labels == 0]) - term(rows[labels == 1])


def mixture(seed: int, rows: int, contexts: int, columns: int, apart: float = 8) -> tuple[np.ndarray, np.ndarray]:
    """Return rows from Gaussians of unequal weights, at least so many σ apart, in mixed units; and their labels."""
    rng, means, reach = np.random.default_rng(seed), list[np.ndarray](), apart
    while len(means) < contexts:
        mean, reach = rng.uniform(-reach, reach, columns), reach * 1.02
        means += [mean] if all(np.linalg.norm(mean - other) >= apart for other in means) else []
    weights = rng.uniform(1, 3, contexts)
    labels = rng.choice(contexts, rows, p=weights / weights.sum())
    return (np.array(means)[labels] + rng.standard_normal((rows, columns))) * 10 ** rng.uniform(-2, 3, columns), labels


def found_labels(values: np.ndarray) -> np.ndarray:
    return search(Features([""] * values.shape[1], values, {}))[0].labels.numpy()


def _loop(plain: Callable[..., object], animals: np.ndarray, other: np.ndarray) -> None:
    for rows in animals:
        plain(rows, other)


def _scoring(machine: Machine) -> Iterator[Figure]:
    rng, labels = np.random.default_rng(0), np.arange(30) % 2
    cues, probes = rng.normal(0, 0.2, (ANIMALS, 20, 4)), np.tri(4)
    shapes = rng.normal(2 * labels[:, None] - 1, 0.3, (ANIMALS, 30, 1))
    for name, plain, ours, rows, other in (
        ("figure 2", plain_state_ratios, state_ratio, cues, probes),
        ("figure 3", plain_partition_ratio, partition_ratio, shapes, labels),
    ):
        batched = partial(ours, NormalWishart(rows.shape[2]), torch.from_numpy(rows), torch.from_numpy(other[None]))
        jobs = {
            "loop": partial(per_second, partial(_loop, plain, rows[:LOOPED], other)),
            "ours": partial(per_second, batched, 10),
        }
        with one_core(), torch_threads(1):
            timings = machine.best_of_rounds(jobs)
        loop, rate = LOOPED * timings["loop"].rate, ANIMALS * timings["ours"].rate
        yield Figure(f"{name}: numpy loop", loop, "animals/s")
        yield Figure(f"{name}: ours / numpy loop", rate / loop, "×", at_least=100)


def _seconds(machine: Machine, rows: int) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        data = Path(scratch, "data.csv")
        np.savetxt(data, mixture(0, rows, 6, 5)[0], "%.6g", ",", header="a,b,c,d,e")
        began = time.perf_counter()
        fit_contexts(data, out=Path(scratch, "fit"), device=machine.device, threads=machine.threads, progress=False)
        return time.perf_counter() - began


def contexts(machine: Machine) -> Iterator[Figure]:
    """Evidence ratios on one core, beside numpy; and the speed and accuracy of fit contexts."""
    yield from _scoring(machine)
    seconds = {rows: _seconds(machine, rows) for rows in (10_000, 100_000, 1_000_000)}
    yield from (
        Figure(f"{rows:,} rows", took, "s", at_most=30 if rows == 100_000 else None) for rows, took in seconds.items()
    )
    yield Figure("a million rows / 100,000", seconds[1_000_000] / seconds[100_000], "×", at_most=12)
    with torch_threads(1):
        for rows, repeats in ((300, 3), (3000, 1)):
            cases = list(itertools.product(range(repeats), range(1, 9), range(1, 6)))
            right = [
                found_labels(mixture(seed, rows, k, columns)[0]).max() + 1 == k
                for seed, (_, k, columns) in enumerate(cases)
            ]
            yield Figure(
                f"the right number in {len(cases)} mixtures of {rows:,} rows", 100 * np.mean(right), "%", at_least=95
            )
