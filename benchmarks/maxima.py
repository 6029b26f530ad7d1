"""Whether the search of ``fit choices`` finds the highest likelihood that any search does."""

from collections.abc import Iterator

import numpy as np

from torchsr.benchmarks.harness import Figure, Machine
from torchsr.benchmarks.heavy_search import by_climbing, by_evolution
from torchsr.benchmarks.learners import TASKS, bandit_table, learning_rates
from torchsr.fit.data import Cohort
from torchsr.fit.estimation import Estimator
from torchsr.fit.models import BASELINES, Model
from torchsr.trainers.fit.choices.command import read_choices
from torchsr.trainers.fit.choices.options import ChoiceOptions

SUBJECTS, SEEDS = 50, 10
NEAR = 0.1  # nats


def shortfalls(model: Model, cohort: Cohort, threads: int, rng: np.random.Generator) -> np.ndarray:
    """Return [seed, subject]: how far each fit ends below the best of all the fits and of two longer searches."""
    fits = [Estimator(cohort, None, seed, threads)(model) for seed in range(SEEDS)]
    found = np.array([fit.maximum.log_likelihood for fit in fits])
    likelihood = fits[0].likelihood
    best = np.max([*found, by_climbing(likelihood, 40, rng), by_evolution(likelihood, 30, 80, rng)], 0)
    return np.asarray(best - found)


def maxima(machine: Machine) -> Iterator[Figure]:
    """The default models, fitted with ten seeds to 200 Q-learners in four bandits."""
    rng = np.random.default_rng(0)
    gaps = []
    for seed, task in enumerate(TASKS):
        table = bandit_table(task, learning_rates(SUBJECTS, rng), seed=seed).drop(columns="even")
        options = ChoiceOptions.model_validate({"offers": "left,right"} if "left" in table else {})
        recordings, rivals, _ = read_choices(table, None, options)
        cohort = Cohort.of(recordings.subjects.values(), recordings.task).without_held_out(options.held_out)
        learners = [model for model in rivals.models if model.name not in BASELINES]
        gaps += [shortfalls(model, cohort, machine.threads, rng) for model in learners]
    yield Figure(f"fits within {NEAR} nats of the best", float(np.mean(np.less(gaps, NEAR))), at_least=0.99)
    yield Figure("the largest shortfall", float(np.max(gaps)), "nats")
