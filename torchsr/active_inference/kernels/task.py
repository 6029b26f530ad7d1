"""Level 2: where the agent is in the task, and its next goal."""

import math

import numpy as np

from torchsr.active_inference.agent import TASK_FLOOR
from torchsr.active_inference.planner import LOG_ZERO
from torchsr.core.indexing import LANES
from torchsr.core.kernels.jit import index, routine
from torchsr.core.kernels.parallel import parallel, parallel_rows
from torchsr.core.kernels.rows import clear
from torchsr.core.kernels.vectors import fma, load, load_anywhere, splat, store


@routine
def infer(belief: np.ndarray, likelihood: np.ndarray, symbol: int, prior: np.ndarray, initial: np.ndarray) -> None:
    """Write the belief after a report. A symbol below 0 is one from away from the wells, which says nothing."""
    floor, mass = np.float32(TASK_FLOOR), np.float32(0)
    for state in range(len(prior)):
        evidence = likelihood[index(symbol), state] + floor if symbol >= 0 else np.float32(1)
        belief[state] = evidence * (prior[state] + floor) if initial[state] > 0 else np.float32(0)
        mass += belief[state]
    for state in parallel(len(prior)):
        belief[state] = belief[state] / mass if mass > 0 else initial[state]


@routine
def predict(following: np.ndarray, belief: np.ndarray, transitions: np.ndarray) -> None:
    """Write the states after going to each well. A state's rows for all wells lie end to end."""
    width = transitions.shape[1] * len(belief)
    clear(following)
    for state in range(len(belief)):
        if belief[state] > 0:
            for first in parallel_rows(0, width - LANES + 1, LANES):
                at = index(first)
                chances = load_anywhere(transitions, (state, 0, at))
                store(following, (at,), fma(splat(belief[state]), chances, load(following, (at,))))
            for entry in parallel(width - width % LANES, width):
                following[index(entry)] += belief[state] * transitions[state, 0, index(entry)]


@routine
def score(terms: np.ndarray, following: np.ndarray, wells: int, likelihood: np.ndarray, wanted: np.ndarray) -> None:
    """Write the two terms of going to each well (eq. 11), given the symbols' preferences."""
    (symbols, states), most, mass = likelihood.shape, wanted[0], np.float32(0)
    for symbol in range(symbols):
        most = max(most, wanted[symbol])
    for symbol in range(symbols):
        mass += math.exp(wanted[symbol] - most)
    for well in range(wells):
        terms[0, well] = terms[1, well] = terms[2, well] = 0
    for symbol in range(symbols):
        preference = wanted[symbol] - most - math.log(mass) if wanted[symbol] > -math.inf else np.float32(LOG_ZERO)
        for state in range(states):
            shown = likelihood[symbol, state]
            if shown > 0:
                log_shown = math.log(shown) if shown != 1 else np.float32(0)
                for well in range(wells):
                    joint = shown * following[index(well * states + state)]
                    terms[1, well] += joint * log_shown  # less the ambiguity
                    terms[2, well] += joint
        for well in range(wells):
            chance, terms[2, well] = terms[2, well], 0
            if chance > 0:
                terms[0, well] += chance * preference
                terms[1, well] -= chance * math.log(chance)


@routine
def weigh(
    weights: np.ndarray, terms: np.ndarray, precision: np.float32, felt: bool, habit: np.ndarray, sharpness: np.float32
) -> tuple[np.float32, np.float32]:
    """Write Q(π) = softmax(−γG + ln E) (eq. 3), sharpened and up to a factor. Return the terms' means under Q."""
    best, share = np.float32(-math.inf), np.float32(felt)
    for well in range(len(habit)):
        weights[well] = precision * (terms[0, well] + share * terms[1, well]) + habit[well]
        best = max(best, weights[well])
    mass = utility = information = np.float32(0)
    for well in range(len(habit)):
        weight = np.float32(math.exp(weights[well] - best))
        mass += weight
        utility += weight * terms[0, well]
        information += weight * share * terms[1, well]
        weights[well] = math.pow(weight, sharpness)
    return utility / mass, information / mass
