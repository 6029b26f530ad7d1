"""Finding the clones in one agent's history, by a round of the search in ``torchsr.cscg.search``."""

import numpy as np
import torch
from scipy.special import gammaln

from torchsr.active_inference.flat.tables import BEGINS, History
from torchsr.cscg.fused import FusedMessages, converged_counts
from torchsr.cscg.kernels.edits import GAIN
from torchsr.cscg.messages import Chain
from torchsr.cscg.search import Path, Shape

CONCENTRATION, PSEUDOCOUNT = 0.01, 1e-2
ITERATIONS, TOLERANCE = 60, 1e-4  # of EM; nats per step
FEWEST_CLONES = 4
CANDIDATES = 16  # the states that are tried as something to remember


class Episodes:
    """A history as one walk, in which each episode sets out from the same origin, whose symbol is 0.

    An episode's last observation is told apart by the sign of its reward, so that clones must predict that too.
    """

    def __init__(self, rows: History, actions: int, clones: int) -> None:
        begins = rows.action == BEGINS
        begins[0] = True
        self.rows, self.shape = np.arange(len(begins)) + begins.cumsum(), Shape(clones, actions)
        symbol, self.action = np.zeros(self.rows[-1] + 1, np.int64), np.full(self.rows[-1] + 1, -1)
        symbol[self.rows] = (
            1 + 4 * rows.symbol.astype(np.int64) + rows.terminal * (2 + np.sign(rows.reward).astype(int))
        )
        self.action[self.rows] = np.where(begins, 0, rows.action)
        self.symbol = np.unique(symbol, return_inverse=True)[1]
        self.symbols, self.linked = int(self.symbol.max()) + 1, np.flatnonzero(self.action >= 0)
        pair = self.action[self.linked] * self.symbols + self.symbol[self.linked - 1]
        moves, block = np.unique(pair * self.symbols + self.symbol[self.linked], return_inverse=True)
        self.block = np.full(len(symbol), -1)
        self.block[self.linked] = block
        self.pair = np.unique(moves // self.symbols, return_inverse=True)[1]
        numbers = np.arange(len(symbol) + 1)
        cell, row = (gammaln(numbers + p) - gammaln(p) for p in CONCENTRATION * np.array([1, self.symbols * clones]))
        self.priors, self.endings = (cell, row), self.rows[rows.terminal & ~begins]

    def path(self, clone: np.ndarray) -> Path:
        return Path(self.symbol * self.shape.most + clone, self.action, self.shape, self.priors)

    def simplified(self, clone: np.ndarray) -> Path:
        path = self.path(clone)
        path.simplify()
        return path

    def merit(self, path: Path) -> float:
        """Return the evidence of a path, and of the actions with which the agent ended its episodes.

        An agent that always chooses well leaves little other evidence that its choice mattered. Without the second
        term it would merge the clones that it chooses by.
        """
        states, actions = np.unique(path.states()[self.endings - 1], return_inverse=True)[1], self.shape.actions
        chosen = np.bincount(states * actions + self.action[self.endings])
        choices = gammaln(chosen + 1).sum() - (gammaln(np.bincount(states) + actions) - gammaln(actions)).sum()
        return path.evidence() + float(choices)

    def clones_of(self, states: np.ndarray) -> np.ndarray:
        """Return each step's clone, with the clones of each symbol numbered from 0."""
        used, node = np.unique(states, return_inverse=True)
        symbol = used // self.shape.most
        return np.asarray((np.arange(len(used)) - symbol.searchsorted(symbol))[node])

    def remembering(self, path: Path, allowed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the states, split by whether the episode has passed the state that best predicts later moves.

        EM alone seldom finds a use for a cue, since its trace fades over the look-alike steps that follow.
        """
        states, steps, (cell, row) = path.states(), np.arange(len(self.symbol)), self.priors
        pair = states[self.linked - 1] * self.shape.actions + self.action[self.linked]
        pairs, moves = (
            np.unique(key, return_inverse=True)[1] for key in (pair, pair * allowed.size + states[self.linked])
        )
        began = np.maximum.accumulate(steps * (self.action < 0))

        def evidence(passed: np.ndarray) -> float:
            side = passed[self.linked - 1]
            return float(cell[np.bincount(2 * moves + side)].sum() - row[np.bincount(2 * pairs + side)].sum())

        candidates = rng.permutation(np.unique(states))[:CANDIDATES]
        sides = (np.maximum.accumulate(steps * (states == state)) > began for state in candidates)
        return np.where(max(sides, key=evidence), path.twins(allowed)[states], states)

    def _normalised(self, counts: np.ndarray) -> torch.Tensor:
        totals = np.zeros((self.pair.max() + 1, counts.shape[1]), np.float32)
        np.add.at(totals, self.pair, counts.sum(2))
        return torch.from_numpy(counts / totals[self.pair, :, None].clip(1e-30))[None]

    def refined(self, clone: np.ndarray | None, width: int, rng: np.random.Generator) -> Path:
        """Run EM with so many clones, from a labelling or else from random transitions, and decode."""
        counts = rng.random((len(self.pair), width, width), np.float32) ** 4
        if clone is not None:
            counts *= PSEUDOCOUNT
            np.add.at(counts, (self.block[self.linked], clone[self.linked - 1], clone[self.linked]), np.float32(1))
        evidence = torch.ones(1, 2, width)
        evidence[0, 0, 1:] = 0  # the origin has no clones
        block, elsewhere = torch.from_numpy(self.block), torch.from_numpy(self.symbol.clip(max=1))
        chain = Chain(self._normalised(counts), evidence, torch.ones(1), block, elsewhere)
        fitted = self._normalised(converged_counts(chain, self.pair, ITERATIONS, TOLERANCE).numpy())
        return self.simplified(FusedMessages(1).decode(chain._replace(blocks=fitted)).found[0].numpy())


def better_clones(rows: History, actions: int, clones: int, spare: int, rng: np.random.Generator) -> np.ndarray:
    """Return a clone for each row: the present ones, those split in two, or new ones, whichever have most merit."""
    walk = Episodes(rows, actions, clones)
    present = np.zeros_like(walk.symbol)
    present[walk.rows] = rows.clone
    paths = [walk.simplified(present), walk.path(present)]
    if paths[0].surprise()[1:].sum() > GAIN:  # or else each move has one outcome already
        present = walk.clones_of(paths[0].states())
        width = min(max(2 * (int(present.max()) + 1), FEWEST_CLONES), clones)
        allowed = np.tile(np.arange(clones) < width, (walk.symbols, 1))
        allowed[0, 1:] = False
        splits = paths[0].split(allowed, rng), walk.remembering(paths[0], allowed, rng)
        paths += [walk.refined(start, width, rng) for start in (*map(walk.clones_of, splits), None)]
    for path in sorted(paths, key=walk.merit, reverse=True):
        found = walk.clones_of(path.states())[walk.rows] * ~rows.terminal
        if len(np.unique((rows.symbol.astype(np.int64) * clones + found)[found > 0])) <= spare:
            return np.asarray(found)
    return rows.clone
