"""``Contexts`` and ``Diary`` for one agent."""

import math
from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline, routine
from torchsr.core.kernels.parallel import parallel
from torchsr.core.kernels.rows import clear
from torchsr.remapping.contexts import CLOSED, KEPT_REWARD, NEW_REWARD, SUREST, SUREST_CHANCE
from torchsr.remapping.diary import DIARY

ZERO, ONE, SHUT, LIMIT = np.float32(0), np.float32(1), np.float32(CLOSED), np.float32(SUREST)
NOTHING = np.float32(-20)  # an exponent that adds nothing to 1


class Contexts(NamedTuple):
    moves: np.ndarray
    pays: np.ndarray
    held_moves: np.ndarray
    held_pays: np.ndarray
    scores: np.ndarray
    episodes: np.ndarray
    opened: np.ndarray
    last: np.ndarray
    taught: np.ndarray
    stickiness: np.ndarray
    novelty: np.ndarray
    reliability: np.ndarray
    reward_reliability: np.ndarray
    inheritance: np.ndarray
    reward_rate: np.ndarray


class Diary(NamedTuple):
    meaning: np.ndarray
    entries: np.ndarray
    sums: np.ndarray


@inline
def _exp(exponent: np.float32) -> np.float32:
    """For exponents up to 0. Most beliefs are flat or certain, and need no call."""
    return ONE if exponent == 0 else ZERO if exponent < NOTHING else np.float32(math.exp(exponent))


@inline
def sigmoid(odds: np.float32) -> np.float32:
    smaller = _exp(-abs(odds))
    return (ONE if odds >= 0 else smaller) / (ONE + smaller)


@inline
def best(c: Contexts, k: int) -> int:
    found = 0
    for slot in range(1, c.scores.shape[1]):
        found = slot if c.scores[k, slot] > c.scores[k, found] else found
    return index(found)


@inline
def weigh(c: Contexts, k: int, pair: int, outcome: int, site: int, paid: bool) -> None:
    held, outcomes, sign = c.held_moves[k, pair], c.moves.shape[3], ONE if paid else -ONE
    usual, reliable, open_slots = c.reliability[k], c.reward_reliability[k], min(c.opened[k] + 1, c.scores.shape[1])
    stray, fluke, highest = (ONE - usual) / np.float32(outcomes - 1), ONE - reliable, SHUT
    for slot in range(open_slots):
        beliefs, top, total = c.moves[k, slot, pair], SHUT, ZERO
        for other in range(outcomes):
            top = max(top, beliefs[other] + held[other])
        for other in range(outcomes):
            total += _exp(beliefs[other] + held[other] - top)
        move = stray + (usual - stray) * _exp(beliefs[outcome] + held[outcome] - top) / total
        pay = fluke + (reliable - fluke) * sigmoid(sign * (c.pays[k, slot, site] + c.held_pays[k, site]))
        c.scores[k, slot] += math.log(move * pay)
        highest = max(highest, c.scores[k, slot])
    for slot in range(open_slots):
        c.scores[k, slot] -= highest
    held[outcome] += math.log(usual / stray)
    if c.reward_rate[k] == 0:
        c.held_pays[k, site] += sign * math.log(reliable / fluke)


@inline
def learn_chance(c: Contexts, k: int, context: int, site: int, paid: bool) -> None:
    chance = sigmoid(c.pays[k, context, site])
    chance += c.reward_rate[k] * (np.float32(paid) - chance)
    chance = min(max(chance, np.float32(SUREST_CHANCE)), np.float32(1 - SUREST_CHANCE))
    c.pays[k, context, site] = math.log(chance / (ONE - chance))


@inline
def _keep(c: Contexts, k: int, winner: int) -> None:
    """If the winner has not changed, the spare needs renewing only where there is new evidence."""
    same = c.taught[k] == winner
    c.episodes[k, winner] += 1
    c.opened[k] = max(c.opened[k], winner + 1)
    spare, share, outcomes = index(c.opened[k]), c.inheritance[k], c.moves.shape[3]
    room = spare < c.scores.shape[1]
    for pair in parallel(c.moves.shape[2]):
        beliefs, held, top, total, news = c.moves[k, winner, pair], c.held_moves[k, pair], SHUT, ZERO, False
        for outcome in range(outcomes):
            news |= held[outcome] != 0
        if same and not news:
            continue
        for outcome in range(outcomes):
            top = max(top, beliefs[outcome] + held[outcome])
        for outcome in range(outcomes):
            beliefs[outcome] = max(beliefs[outcome] + held[outcome] - top, -LIMIT)
            total += _exp(beliefs[outcome])
        for outcome in range(outcomes if room else 0):
            chance = share * _exp(beliefs[outcome]) / total + (ONE - share) / np.float32(outcomes)
            c.moves[k, spare, pair, outcome] = math.log(chance)
    for site in parallel(c.pays.shape[2]):
        if same and c.held_pays[k, site] == 0 and c.reward_rate[k] == 0:
            continue
        c.pays[k, winner, site] = min(max(c.pays[k, winner, site] + c.held_pays[k, site], -LIMIT), LIMIT)
        if room:
            chance = np.float32(NEW_REWARD) + np.float32(KEPT_REWARD) * sigmoid(c.pays[k, winner, site])
            c.pays[k, spare, site] = math.log(chance / (ONE - chance))
    c.taught[k] = winner


@routine
def close(c: Contexts, k: int, winner: int, online: np.bool_) -> None:
    if online:
        _keep(c, k, winner)
    if winner < c.opened[k]:
        c.last[k] = winner
    for pair in parallel(c.moves.shape[2]):
        clear(c.held_moves[k, pair])
    clear(c.held_pays[k])
    episodes = ZERO
    for slot in range(c.scores.shape[1]):
        episodes += c.episodes[k, slot]
    for slot in range(c.scores.shape[1]):
        usual = c.episodes[k, slot] / max(episodes, ONE)
        prior = max(usual + c.stickiness[k] * (np.float32(slot == c.last[k]) - usual), np.float32(1e-30))
        c.scores[k, slot] = SHUT if slot > c.opened[k] else math.log(c.novelty[k] if slot == c.opened[k] else prior)


@routine
def note(diary: Diary, k: int, truth: int, winner: int, maps: int) -> None:
    known, mapped = diary.meaning[k, winner], False
    for slot in range(diary.meaning.shape[1]):
        mapped |= diary.meaning[k, slot] == truth
    if known < 0 and winner < maps:
        diary.meaning[k, winner] = truth
    entry = int(diary.sums[k, 4]) % DIARY
    diary.entries[k, entry, 0], diary.entries[k, entry, 1] = truth, winner
    diary.sums[k, 0] += truth
    diary.sums[k, 1] += winner
    diary.sums[k, 2] += known == truth or (known < 0 and not mapped)
    diary.sums[k, 3] += maps
    diary.sums[k, 4] += 1
