"""Searching for a graph through misread observations, and judging on the held-out rows whether there are any.

A graph without noise spends rare states on the misreadings. So each *cycle* searches for such a graph, drops its rare
states, runs EM with noise, and hands the next search each row's likeliest symbol in place of the observed one.
"""

import copy
import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsr.cscg.base import CloneModel
from torchsr.cscg.model import CSCG
from torchsr.cscg.search import Found, search
from torchsr.cscg.sparse import SparseCSCG
from torchsr.cscg.walk import Walk

CYCLES = 6
ROUNDS = 3
ITERATIONS = 25
TOLERANCE = 1e-3
RARE = (1 / 4, 1 / 32)  # of the usual row's state's visits; both are tried, since real places may be rare too
FIRST_GUESS = 0.05
MOST_WORK = 4e9  # rows × states², beyond which only a beam of the states is followed
FEW_SYMBOLS = 8  # with more, a misreading is often the only one of its kind, and a beam is tried as well
RARE_EDGE = 1 / 4  # times RARE, of the visits to the state that it leaves
BACK_OFFS = (0.0, 0.01, 0.03, 0.1, 0.3, 0.6, 1.0)
SURE = 2  # standard errors
SURE_NATS = 5  # a likelihood ratio of about 150
DECISIVE = 0.9  # of the bits of a quickly found graph without noise; a longer search does not gain as much

AnyGraph = CSCG | SparseCSCG


class Candidate(NamedTuple):
    model: AnyGraph
    held_out: Float[Tensor, " row"]
    """ln p of each held-out row."""

    def score(self) -> float:
        """Each state costs a nat, which settles a near tie."""
        return float(self.held_out.sum() - self.model.alive.sum())


def predicts_better(one: Tensor, other: Tensor) -> bool:
    """Compare two graphs' ln p of the same held-out rows. Short data have a few large gains, and so a large error."""
    gains = one - other
    if gains.sum() > SURE_NATS and one.sum() > DECISIVE * other.sum():
        return True
    return len(gains) > 1 and bool(gains.mean() > SURE * gains.std() / math.sqrt(len(gains)))


def _common_clones(model: CloneModel, states: Int[Tensor, " step"], rare: float) -> Bool[Tensor, "1 symbol clone"]:
    """Each symbol keeps its busiest clone."""
    visits = torch.bincount(states, minlength=model.alive.numel()).view_as(model.alive).double()
    busiest = torch.arange(model.most) == visits.argmax(2, keepdim=True)
    return busiest | (visits >= rare * visits.square().sum() / visits.sum())


def _without_rare_edges(model: CloneModel, walk: Walk, states: Int[Tensor, " step"], rare: float) -> SparseCSCG:
    """Among many symbols, a detour by edges that were taken once would explain any misreading better than noise does.

    An edge that is real comes back as soon as the likeliest sequence of states takes it.
    """
    no_moves = torch.zeros(3, 1, dtype=torch.int64)
    pseudocount = model.pseudocount.tolist()
    sparse = SparseCSCG(model.symbols, model.actions, model.most, no_moves, pseudocount=pseudocount, threads=1)
    sparse.recount(walk, states[None])
    totals = sparse.row_totals()[:, sparse.moves[0], sparse.moves[1], :, None]
    sparse.counts.mul_((sparse.counts > 1) & (sparse.counts >= RARE_EDGE * rare * totals))
    sparse.keep(_common_clones(model, states, rare))
    return sparse


class Denoiser:
    """One restart. ``noise`` is the known chance of a misreading, or None if it is to be learned."""

    def __init__(
        self, plain: AnyGraph, walk: Walk, fitted_rows: int, concentration: float, noise: float | None
    ) -> None:
        self.plain = plain
        self.walk = walk
        self.fitted_rows = fitted_rows
        self.concentration = concentration
        self.noise = noise
        self.searches: list[Found] = []
        self.first = self._search(walk[:fitted_rows])
        self.rival = self._as_rival(copy.deepcopy(plain))
        self.curve = [self.first.bits[0]]
        self.best: Candidate | None = None

    def _search(self, walk: Walk) -> Found:
        self.searches.append(search(self.plain, walk, ROUNDS, ROUNDS - 1, concentration=self.concentration))
        return self.searches[-1]

    def _judged(self, model: AnyGraph) -> Candidate:
        return Candidate(model, model.log_chances(self.walk)[0, self.fitted_rows :])

    def _backed_off(self, held_out: Float[Tensor, " row"]) -> Float[Tensor, " row"]:
        """Mix a graph's predictions with the symbols' frequencies, in the best proportion.

        Noise also makes unseen pairs of symbols less surprising, which is no sign that anything was misread.
        """
        counts = torch.bincount(self.walk.symbols[: self.fitted_rows], minlength=self.plain.symbols).double() + 0.5
        frequencies = (counts / counts.sum())[self.walk.symbols[self.fitted_rows :]]
        return max((held_out.exp().lerp(frequencies, share).log() for share in BACK_OFFS), key=lambda own: own.sum())

    def _as_rival(self, model: AnyGraph) -> Candidate:
        return Candidate(model, self._backed_off(self._judged(model).held_out))

    def _thinned(self, states: Int[Tensor, " step"], walk: Walk) -> list[AnyGraph]:
        """Return the graphs without rare states from which EM with noise begins."""
        models: list[AnyGraph] = []
        kept = {int((clones := _common_clones(self.plain, states, rare)).sum()): clones for rare in RARE}
        for count, clones in kept.items():
            if isinstance(self.plain, CSCG) and len(walk) * count**2 <= MOST_WORK:
                models.append(copy.deepcopy(self.plain))
                models[-1].keep(clones)
        if not models or self.plain.symbols > FEW_SYMBOLS:
            models += [_without_rare_edges(self.plain, walk, states, rare) for rare in RARE]
        return models

    def _with_noise(self, found: Found, walk: Walk) -> list[tuple[AnyGraph, Tensor]]:
        """Return some graphs with noise, each with its bits through EM."""
        learned = self.best.model.noise if self.best else None
        fitted = []
        for model in self._thinned(found.states[0], walk):
            model.set_noise(self.noise or (FIRST_GUESS if learned is None else float(learned)))
            fitted.append((model, model.em(walk, ITERATIONS, TOLERANCE, learn_noise=not self.noise)[0]))
        return fitted

    def _corrected(self, model: AnyGraph, walk: Walk) -> Walk:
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
        rivals = rival, self._judged(exact).held_out
        return all(predicts_better(self.best.held_out, self._backed_off(other)) for other in rivals)

    def is_decisive(self) -> bool:
        """Compare with graphs without noise: the first search's, and one that grows out of the best noisy one."""
        assert self.best
        walk = self.walk[: self.fitted_rows]
        self._corrected(self.best.model, walk)
        self._search(walk)
        rival = max(self.rival, self._as_rival(self.plain), key=Candidate.score).held_out
        return self.beats(rival) and bool(self.best.held_out.sum() > DECISIVE * rival.sum())

    def on_all_rows(self) -> AnyGraph:
        """The held-out rows may visit new places, so one more cycle takes them in."""
        assert self.best
        self.best.model.em(self.walk, 2, learn_noise=not self.noise)
        found = self._search(self._corrected(self.best.model, self.walk))
        tried = [model for model, _ in self._with_noise(found, self.walk)] + [self.best.model]
        return max(tried, key=lambda model: float(model.log_chances(self.walk).sum()) - self._cost(model))

    def _cost(self, model: AnyGraph) -> float:
        """As in the BIC, for one successor of each state and action."""
        return int(model.alive.sum()) * model.actions * math.log(len(self.walk)) / 2
