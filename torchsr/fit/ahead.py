"""Predictions one step ahead: each choice's probabilities, given what its subject had really done and met."""

from collections.abc import Iterator

import numpy as np
from scipy.special import softmax

from torchsr.fit.data import Cohort
from torchsr.fit.likelihood import explain
from torchsr.fit.models import Model
from torchsr.fit.parameters import Settings


def probabilities_ahead(model: Model, cohort: Cohort, settings: Settings) -> Iterator[np.ndarray]:
    """Yield [choice, action] for each subject."""
    weights = model.weights(settings, len(cohort.counts))
    for subject, explanation in enumerate(explain(model, cohort, settings)):
        steps = cohort.firsts[subject] + np.arange(cohort.counts[subject])
        choices = cohort.choices.part(steps)
        offered = model.setup.task.moves[choices.layout, choices.state] >= 0
        habits = cohort.habits[: len(model.habits), steps, None] == np.arange(offered.shape[1])
        features = np.where(offered, np.concatenate([explanation.values, habits]), 0)
        logits = np.einsum("cf,fca->ca", weights[subject, (~choices.first).astype(int)], features)
        yield softmax(np.where(offered, logits, -np.inf), 1)


def answered_ahead(model: Model, cohort: Cohort, settings: Settings, rng: np.random.Generator) -> Cohort:
    """Return the same experience, with choices drawn from the model's predictions as the ones to be scored."""
    probabilities = np.concatenate(list(probabilities_ahead(model, cohort, settings)))
    return cohort._replace(scored=(probabilities / rng.exponential(size=probabilities.shape)).argmax(1))
