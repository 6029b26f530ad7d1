"""Which model a group follows, when subjects may differ in that (Stephan et al. 2009; Rigoux et al. 2014)."""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, expit, gammaln, logsumexp, softmax, xlogy

TIE = 0.01  # of a BIC; the optimiser's own error is less


class Selection(NamedTuple):
    frequency: np.ndarray
    """The share of the population that is expected to follow each model."""
    exceedance: np.ndarray
    """The chance that it is the most frequent."""
    protected: np.ndarray
    """The same, allowing that all may be equally frequent."""


def select_model(log_evidence: np.ndarray, rng: np.random.Generator) -> Selection:
    """Infer a Dirichlet over the models' frequencies from [subject, model], by variational Bayes from a flat prior."""
    evidence, models = log_evidence - log_evidence.max(1, keepdims=True), log_evidence.shape[1]
    counts = np.ones(models)
    for _ in range(1000):
        shares = softmax(evidence + digamma(counts), 1)
        counts = 1 + shares.sum(0)
    exceedance = np.bincount(rng.dirichlet(counts, 200_000).argmax(1), minlength=models) / 200_000
    bound = (
        (shares * evidence - xlogy(shares, shares)).sum()
        + gammaln(counts).sum()
        - gammaln(counts.sum())
        + gammaln(models)
    )
    alike = expit((logsumexp(evidence, 1) - np.log(models)).sum() - bound)
    return Selection(counts / counts.sum(), exceedance, (1 - alike) * exceedance + alike / models)


def shared_wins(bic: np.ndarray) -> np.ndarray:
    """Return how many subjects each model wins, from [subject, model]. Models that a task makes alike share theirs."""
    best = bic <= bic.min(1, keepdims=True) + TIE
    return np.asarray((best / best.sum(1, keepdims=True)).sum(0))
