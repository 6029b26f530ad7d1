"""Giving a graph more clones, when the default number has filled up."""

import math

from torchsr.trainers.console import notify
from torchsr.trainers.fit.graph.search import Fitter, Outcome, Report

CLEAR = 0.02  # the share of the held-out bits that more clones must save
OVERFITTED = 1.5  # times the bits of the fitted rows; more clones would only overfit further
FEW_BITS = 20  # over the whole walk, about what its first step and one surprise take


def _held_out_bits(outcome: Outcome) -> float:
    return outcome.metrics.get("held_out_bits_per_step", math.nan)


def _lacks_clones(fitter: Fitter, outcome: Outcome) -> bool:
    if not fitter.is_full(outcome.model):
        return False
    bits = float(outcome.model.bits_per_step(fitter.walk))
    return bits * len(fitter.walk) > FEW_BITS and _held_out_bits(outcome) < OVERFITTED * bits


def fit_with_enough_clones(fitter: Fitter, report: Report) -> Outcome:
    """Double the clones for as long as they fill up, and more of them predict the held-out rows clearly better."""
    outcome = fitter.run(report)
    while _lacks_clones(fitter, outcome):
        most = max(fitter.clones)
        notify(f"An observation has used up its {most} clones, so twice as many are tried. --clones N fixes them.")
        fitter = Fitter(fitter.walk, fitter.labels, fitter.options, 2 * most)
        larger = fitter.run(report)
        if not _held_out_bits(larger) < (1 - CLEAR) * _held_out_bits(outcome):
            break
        outcome = larger
    return outcome
