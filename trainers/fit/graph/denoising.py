"""Searching for a graph through misread observations, and judging on the held-out rows whether there are any.

A graph without noise spends rare states on the misreadings. So each *cycle* searches for such a graph, drops its rare
states, runs EM with noise, and hands the next search each row's likeliest symbol in place of the observed one.
"""

import copy
import math
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchsr.cscg.model import CSCG
from torchsr.cscg.search import Found, search
from torchsr.cscg.walk import Walk

CYCLES, ROUNDS, ITERATIONS, TOLERANCE = 6, 3, 25, 1e-3
RARE = (1 / 4, 1 / 32)  # of the usual row's state's visits; both are tried, since real places may be rare too
FIRST_GUESS = 0.05
MOST_WORK = 4e9  # rows × states², beyond which noise is not looked for
SURE = 2  # standard errors
DECISIVE = 0.9  # of the bits of a quickly found graph without noise; a longer search does not gain as much


class Candidate(NamedTuple):
    model: CSCG
    held_out: Float[Tensor, " row"]
    """ln p of each held-out row."""

    def score(self) -> float:
        """Each state costs a nat, which settles a near tie."""
        return float(self.held_out.sum() - self.model.alive.sum())


def predicts_better(one: Tensor, other: Tensor) -> bool:
    """Compare two graphs' ln p of the same held-out rows."""
    gains = one - other
    return len(gains) > 1 and bool(gains.mean() > SURE * gains.std() / math.sqrt(len(gains)))


def _without_rare(model: CSCG, states: Int[Tensor, " step"], rare: float) -> CSCG:
    """Return a copy. Each symbol keeps its busiest clone."""
    visits = torch.bincount(states, minlength=model.alive.numel()).view_as(model.alive).double()
    busiest = torch.arange(model.most) == visits.argmax(2, keepdim=True)
    model = copy.deepcopy(model)
    model.keep(busiest | (visits >= rare * visits.square().sum() / visits.sum()))
    return model


class Denoiser:
    """One restart. ``noise`` is the known chance of a misreading, or None if it is to be learned."""

    def __init__(self, plain: CSCG, walk: Walk, fitted_rows: int, concentration: float, noise: float | None) -> None:
        self.plain, self.walk, self.fitted_rows = plain, walk, fitted_rows
        self.concentration, self.noise = concentration, noise
        self.searches: list[Found] = []
        self.curve: list[Tensor] = []
        self.first = self._search(walk[:fitted_rows])
        self.rival = self._judged(copy.deepcopy(plain))
        self.curve.append(self.first.bits[0])
        self.best: Candidate | None = None

    def _search(self, walk: Walk) -> Found:
        self.searches.append(search(self.plain, walk, ROUNDS, ROUNDS - 1, concentration=self.concentration))
        return self.searches[-1]

    def _judged(self, model: CSCG) -> Candidate:
        return Candidate(model, model.log_chances(self.walk)[0, self.fitted_rows :])

    def _with_noise(self, found: Found, walk: Walk) -> list[tuple[CSCG, Tensor]]:
        """Return the graphs that are small enough to try, each with its bits through EM."""
        models = {int((own := _without_rare(self.plain, found.states[0], rare)).alive.sum()): own for rare in RARE}
        learned = self.best.model.noise if self.best else None
        fitted: list[tuple[CSCG, Tensor]] = []
        for states, model in models.items():
            if self.noise or len(walk) * states**2 <= MOST_WORK or (self.best and not fitted):
                model.set_noise(self.noise or (FIRST_GUESS if learned is None else float(learned)))
                fitted.append((model, model.em(walk, ITERATIONS, TOLERANCE, learn_noise=not self.noise)[0]))
        return fitted

    def _corrected(self, model: CSCG, walk: Walk) -> Walk:
        """Return the walk as a noisy graph reads it, and start the graph without noise from that reading."""
        states = model.decode(walk)
        walk = Walk(states[0] // model.most, walk.actions, walk.first.cumsum(0))
        self.plain.recount(walk, states)
        return walk

    def cycle(self) -> bool:
        """Return whether it found a better graph."""
        walk = self.walk[: self.fitted_rows]
        found = self._search(self._corrected(self.best.model, walk)) if self.best else self.first
        tried = [(self._judged(model), bits) for model, bits in self._with_noise(found, walk)]
        if not tried:
            return False
        candidate, bits = max(tried, key=lambda own: own[0].score())
        self.curve.append(bits)
        gain = candidate.score() - self.best.score() if self.best else math.inf
        self.best = candidate if gain > 0 else self.best
        return gain > 1

    def converge(self) -> None:
        for _ in range(CYCLES):
            if not self.cycle():
                break

    def beats(self, rival: Tensor) -> bool:
        """Compare with a rival's ln p of the held-out rows. The gain must be due to the noise, and not to the graph."""
        assert self.best
        exact = copy.deepcopy(self.best.model)
        exact.set_noise(None)
        return all(predicts_better(self.best.held_out, other) for other in (rival, self._judged(exact).held_out))

    def is_decisive(self) -> bool:
        """Compare with graphs without noise: the first search's, and one that grows out of the best noisy one."""
        assert self.best
        walk = self.walk[: self.fitted_rows]
        self._corrected(self.best.model, walk)
        self._search(walk)
        rival = max(self.rival, self._judged(self.plain), key=Candidate.score).held_out
        return self.beats(rival) and bool(self.best.held_out.sum() > DECISIVE * rival.sum())

    def on_all_rows(self) -> CSCG:
        """The held-out rows may visit new places, so one more cycle takes them in."""
        assert self.best
        self.best.model.em(self.walk, 2, learn_noise=not self.noise)
        found = self._search(self._corrected(self.best.model, self.walk))
        tried = [model for model, _ in self._with_noise(found, self.walk)] + [self.best.model]
        return max(tried, key=lambda model: float(model.log_chances(self.walk).sum()) - self._cost(model))

    def _cost(self, model: CSCG) -> float:
        """As in the BIC, for one successor of each state and action."""
        return int(model.alive.sum()) * model.actions * math.log(len(self.walk)) / 2
