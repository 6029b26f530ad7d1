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
from torchsr.cscg.kernels import edits
from torchsr.cscg.model import CSCG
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


class Path:
    """One agent's decoded states, and their transitions."""

    def __init__(
        self, states: np.ndarray, action: np.ndarray, model: CSCG, tables: tuple[np.ndarray, np.ndarray]
    ) -> None:
        """``action`` is the one that led to each step, or -1."""
        self.used, self.node = np.unique(states, return_inverse=True)
        self.most, size, linked = model.most, len(self.used), np.flatnonzero(action >= 0)
        entries = (action[linked] * size + self.node[linked - 1]) * size + self.node[linked]
        counts = np.bincount(entries, minlength=model.actions * size**2).reshape(-1, size, size)
        self.edit = edits.Edit(counts, counts.sum(2), self.used // self.most, np.arange(size), *tables)

    def states(self) -> np.ndarray:
        return self.used[self.edit.into[self.node]]

    def evidence(self) -> float:
        return float(self.edit.cell[self.edit.counts].sum() - self.edit.row[self.edit.totals].sum())

    def surprise(self) -> np.ndarray:
        """Return the nats that each state's successors cost in all."""
        counts, totals = self.edit.counts, self.edit.totals
        return np.asarray((xlogy(totals, totals) - xlogy(counts, counts).sum(2)).sum(0))

    def simplify(self) -> None:
        edit = self.edit
        spare = edit._replace(counts=edit.counts * 0, totals=edit.totals * 0, into=edit.into.copy())
        ahead, stack = edit.totals.copy(), np.zeros((edit.totals.size + 1, 2), dtype=np.int64)
        while True:
            while edits.merge(edit):
                pass
            edges = np.column_stack([*edit.counts.nonzero(), edit.counts[edit.counts > 0]])
            likeliest = np.where(edit.totals > 0, edit.counts.argmax(2), -1)
            if not edits.fold(edit, edges, likeliest, spare, ahead, stack):
                return

    def split(self, allowed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the states, with some rows of each given to a free clone; the least predictable state goes first.

        Rows dealt out by chance would leave the twins alike, and EM on a saddle. So the deal follows the past: a few
        random states are markers, and a row goes to the side of the marker that was passed last.
        """
        states, nodes = self.states(), np.unique(self.edit.into)
        free, twin = allowed.copy(), np.arange(allowed.size)
        free.flat[states] = False
        for node in nodes[np.argsort(-self.surprise()[nodes], kind="stable")]:
            symbol = self.edit.symbol[node]
            for clone in np.flatnonzero(free[symbol])[:1]:
                twin[self.used[node]], free[symbol, clone] = symbol * self.most + clone, False
        marker, side = rng.random(allowed.size) < MARKERS, rng.random(allowed.size) < 0.5
        last = np.maximum.accumulate(np.where(marker[states], np.arange(len(states)), 0))
        return np.where(np.roll(side[states[last]], 1) ^ (rng.random(len(states)) < STRAYS), twin[states], states)


def search(
    model: CSCG,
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
