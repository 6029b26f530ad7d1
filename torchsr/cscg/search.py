"""Leading EM out of its local optima, where it both confuses places and duplicates them.

Each round runs EM and decodes. On the decoded path it *merges* clones and *folds* duplicate chains while the path's
evidence rises, and then *splits* the states in two, for the next round to tell confused places apart.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from scipy.special import gammaln, xlogy
from torch import Tensor

from torchsr.core.threads import each_agent
from torchsr.cscg.base import CloneModel
from torchsr.cscg.kernels import edits
from torchsr.cscg.kernels.edits import ACTION, COUNT, SOURCE, TARGET
from torchsr.cscg.walk import Walk

MARKERS, STRAYS = 0.25, 0.1  # of a split: the share of states that set the side, and of rows that take the other
TOLERANCE = 1e-5  # bits per step


class Found(NamedTuple):
    """Each agent's best round."""

    evidence: Float[Tensor, " agent"]
    """ln P(path), with the transition matrix integrated out: a likelihood that charges for each state."""
    exact: Bool[Tensor, " agent"]
    """Each state and action had one successor only, so the path costs no bits."""
    states: Int[Tensor, "agent step"]
    bits: Float[Tensor, "agent iteration"]
    """Per step, through the EM of all rounds."""
    em_seconds: float


class Shape(NamedTuple):
    most: int
    """Clones of one symbol."""
    actions: int


class Path:
    """One agent's decoded states, and their transitions."""

    def __init__(
        self, states: np.ndarray, action: np.ndarray, model: CloneModel | Shape, tables: tuple[np.ndarray, np.ndarray]
    ) -> None:
        """``action`` is the one that led to each step, or -1."""
        self.used, self.node = np.unique(states, return_inverse=True)
        self.most, size, linked = model.most, len(self.used), np.flatnonzero(action >= 0)
        edges = self._summed(action[linked], self.node[linked - 1], self.node[linked], np.ones_like(linked))
        totals = np.zeros((model.actions, size), dtype=np.int64)
        np.add.at(totals, (edges[:, ACTION], edges[:, SOURCE]), edges[:, COUNT])
        leaves = np.flatnonzero(edges[:, SOURCE] != edges[:, TARGET])
        ends = np.concatenate([edges[:, SOURCE], edges[leaves, TARGET]])
        incident = np.concatenate([np.arange(len(edges)), leaves])[ends.argsort(kind="stable")]
        offsets = np.append(0, np.bincount(ends, minlength=size).cumsum())
        self.edit = edits.Edit(
            edges, incident, offsets, totals, self.used // self.most, np.arange(size), np.arange(size), *tables
        )

    def _summed(self, action: np.ndarray, source: np.ndarray, target: np.ndarray, count: np.ndarray) -> np.ndarray:
        """Return each distinct transition as (action, state, next, count), in rising order."""
        size = len(self.used)
        keys, which = np.unique((action * size + source) * size + target, return_inverse=True)
        counts = np.bincount(which, count, len(keys)).astype(np.int64)
        return np.column_stack([keys // size**2, keys // size % size, keys % size, counts])

    def edges(self) -> np.ndarray:
        """Return the transitions between the states as they now are."""
        action, source, target, count = self.edit.edges.T
        return self._summed(action, self.edit.into[source], self.edit.into[target], count)

    def states(self) -> np.ndarray:
        return self.used[self.edit.into[self.node]]

    def evidence(self) -> float:
        return float(self.edit.cell[self.edges()[:, COUNT]].sum() - self.edit.row[self.edit.totals].sum())

    def surprise(self) -> np.ndarray:
        """Return the nats that each state's successors cost in all."""
        (action, source, _, count), totals = self.edges().T, self.edit.totals
        certain = np.zeros(totals.shape)
        np.add.at(certain, (action, source), xlogy(count, count))
        return np.asarray((xlogy(totals, totals) - certain).sum(0))

    def simplify(self) -> None:
        scratch = edits.scratch_for(self.edit)
        while True:
            while edits.merge(self.edit, scratch):
                pass
            if not edits.fold(self.edit, scratch, self._likeliest()):
                return

    def _likeliest(self) -> np.ndarray:
        """Return [action, state]: the commonest next state, the lowest at a tie, or -1 if there is none."""
        (action, source, target, count), size = self.edges().T, len(self.used)
        best = np.zeros_like(self.edit.totals)
        np.maximum.at(best, (action, source), count * size + size - 1 - target)
        return np.where(best > 0, size - 1 - best % size, -1)

    def twins(self, allowed: np.ndarray) -> np.ndarray:
        """Return a free clone for each state, or itself where none is left; the least predictable state goes first."""
        nodes, free, twin = np.unique(self.edit.into), allowed.copy(), np.arange(allowed.size)
        free.flat[self.states()] = False
        for node in nodes[np.argsort(-self.surprise()[nodes], kind="stable")]:
            symbol = self.edit.symbol[node]
            for clone in np.flatnonzero(free[symbol])[:1]:
                twin[self.used[node]], free[symbol, clone] = symbol * self.most + clone, False
        return twin

    def split(self, allowed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the states, with some rows of each given to its twin.

        Rows dealt out by chance would leave the twins alike, and EM on a saddle. So the deal follows the past: a few
        random states are markers, and a row goes to the side of the marker that was passed last.
        """
        states, twin = self.states(), self.twins(allowed)
        marker, side = rng.random(allowed.size) < MARKERS, rng.random(allowed.size) < 0.5
        last = np.maximum.accumulate(np.where(marker[states], np.arange(len(states)), 0))
        return np.where(np.roll(side[states[last]], 1) ^ (rng.random(len(states)) < STRAYS), twin[states], states)


def search(
    model: CloneModel,
    walk: Walk,
    rounds: int = 10,
    patience: int = 3,
    iterations: int = 40,
    concentration: float = 0.01,
    report: Callable[[float], None] | None = None,
) -> Found:
    """Fit every agent, and leave it with the counts of its best round. All the walk's symbols must be the model's.

    The search ends when an agent's path is exact, or the best evidence has not risen for ``patience`` rounds.
    ``concentration`` is the Dirichlet prior's, for each next state.
    """
    agents, device = len(model.counts), model.counts.device
    links = walk.links(model.symbols, model.actions, torch.device("cpu"))
    action = torch.where(links.block >= 0, walk.actions.roll(1), -1).numpy()
    allowed, numbers = model.alive.cpu().numpy(), np.arange(len(walk) + 1)
    cell, row = (
        gammaln(numbers + prior) - gammaln(prior) for prior in (concentration, concentration * allowed[0].sum())
    )
    rngs = [np.random.default_rng(key % 2**64) for key in model.stream.key.tolist()]
    evidence, exact, best = (
        np.full(agents, -np.inf),
        np.zeros(agents, dtype=bool),
        np.zeros((agents, len(walk)), dtype=np.int64),
    )
    bits, risen, seconds = [], 0, 0.0

    def edit(k: int) -> np.ndarray:
        path = Path(decoded[k], action, model, (cell, row))
        path.simplify()
        if path.evidence() > evidence[k]:
            evidence[k], exact[k], best[k] = path.evidence(), path.surprise().sum() < edits.GAIN, path.states()
        return path.split(allowed[k], rngs[k])

    for number in range(1, rounds + 1):
        began = time.perf_counter()
        bits.append(model.em(walk, iterations, TOLERANCE).cpu())
        seconds += time.perf_counter() - began
        decoded, before = model.decode(walk).cpu().numpy(), evidence.max()
        split = np.stack(each_agent(edit, agents, model.threads or torch.get_num_threads()))
        risen = number if evidence.max() > before + 1 else risen
        if exact[evidence.argmax()] or number - risen >= patience:
            break
        model.recount(walk, torch.from_numpy(split).to(device))
        for counts, rng in zip(model.counts, rngs, strict=True):
            counts.mul_(torch.from_numpy(rng.random(counts.shape, dtype=np.float32) + 0.5).to(device))
        if report:
            report(number / rounds)
    states = torch.from_numpy(best).to(device)
    model.recount(walk, states)
    return Found(torch.from_numpy(evidence), torch.from_numpy(exact), states, torch.cat(bits, 1), seconds)
