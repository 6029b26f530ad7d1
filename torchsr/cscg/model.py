"""A population of clone graphs."""

from collections.abc import Callable, Sequence

import torch
from einops import rearrange
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsr.core.allocation import check_allocation
from torchsr.core.errors import UserError
from torchsr.core.graph import Graph
from torchsr.core.indexing import assign
from torchsr.cscg.base import CloneModel, Counts
from torchsr.cscg.messages import Chain, normalised
from torchsr.cscg.noise import AllStates
from torchsr.cscg.walk import Links, Walk

DRAW_BYTES = 40  # that a random number takes while it is made


class CSCG(CloneModel):
    """A hidden Markov model in which each state, a *clone*, emits one symbol, and actions condition the transitions.

    P(next | state, action) ∝ count + pseudocount, and an episode starts in any state alike. Each agent is a restart
    from its own random counts. ``clones`` is one number or one per symbol, and ``pseudocount`` one or one per agent.
    State ``symbol * most + clone`` is a clone, where ``most`` is the most clones that a symbol has.
    ``backend`` is ``auto``, ``torch`` or ``fused``; the last runs on ``threads`` threads, by default torch's number.
    On a GPU, a walk is taken in parallel chunks.

    ``noise`` is the chance that an observation is misread as any other, as one number or one per agent. ``em`` then
    learns it too, and ``filter`` and ``smooth`` cover all the states. A step costs the square of their number.
    """

    counts: Float[Tensor, "agent action symbol next_symbol clone next_clone"]

    def __init__(
        self,
        symbols: int,
        actions: int = 1,
        clones: int | Sequence[int] = 20,
        *,
        agents: int = 1,
        pseudocount: float | Sequence[float] = 2e-3,
        seed: int = 0,
        first: int = 0,
        backend: str = "auto",
        threads: int | None = None,
        noise: float | Sequence[float] | None = None,
    ) -> None:
        check_allocation(4 * agents * actions * symbols**2, agents=agents, actions=actions, symbols=symbols)
        super().__init__(symbols, actions, clones, agents, pseudocount, seed, first, backend, threads)
        slab = agents * symbols * self.most**2  # whose random numbers are drawn at once
        sizes = {"agents": agents, "actions": actions, "symbols": symbols, "clones": self.most}
        check_allocation(slab * (4 * actions * symbols + DRAW_BYTES), **sizes)
        self.register_buffer("counts", torch.empty(agents, actions, symbols, symbols, self.most, self.most))
        rows = () if self.counts.is_meta else self.counts.flatten(1, 2).flatten(2).unbind(1)
        for number, row in enumerate(rows):
            counters = torch.arange(number * row.shape[1], (number + 1) * row.shape[1])
            row.copy_(self.stream.pair(counters.expand_as(row))[0])
        self.keep(self.alive)
        self.set_noise(noise)

    def _noisy(self, walk: Walk) -> tuple[AllStates, Chain]:
        assert self.noise is not None
        states = AllStates(self.alive, self.actions, walk)
        return states, states.chain(states.gather(self.counts), self.pseudocount, self.noise)

    def log_chances(self, walk: Walk) -> Float[Tensor, "agent step"]:
        """Return ln P(symbol | the episode so far and its actions); -∞ for an impossible step or an unknown symbol."""
        if self.noise is None:
            return super().log_chances(walk)
        return self.engine().chances(self._noisy(walk)[1]).double().log()

    def filter(self, walk: Walk) -> Float[Tensor, "agent step clone"]:
        """Return the belief over the clones of each step's symbol, or with noise all states, given the past."""
        if self.noise is None:
            return super().filter(walk)
        states, chain = self._noisy(walk)
        return states.spread(self.engine().filter(chain).found)

    def smooth(self, walk: Walk) -> Float[Tensor, "agent step clone"]:
        """Like ``filter``, but given the whole episode."""
        if self.noise is None:
            return super().smooth(walk)
        states, chain = self._noisy(walk)
        return states.spread(self.engine().smooth(chain).found)

    def decode(self, walk: Walk) -> Int[Tensor, "agent step"]:
        """Return the likeliest sequence of states; -1 where no state emits the symbol."""
        if self.noise is None:
            return super().decode(walk)
        states, chain = self._noisy(walk)
        return states.numbered(self.engine().decode(chain).found)

    def em(
        self,
        walk: Walk,
        iterations: int,
        tolerance: float | None = None,
        report: Callable[[float], None] | None = None,
        learn_noise: bool = True,
    ) -> Float[Tensor, "agent iteration"]:
        """Run EM; return the bits per step that each iteration began with. Impossible steps are left out of them.

        With a ``tolerance``, an agent stops when an iteration gains fewer bits per step, and repeats its last figure.
        """
        if self.noise is None or not iterations:
            return super().em(walk, iterations, tolerance, report)
        states, engine, bits = AllStates(self.alive, self.actions, walk), self.engine(), list[Tensor]()
        counts, going = states.gather(self.counts), torch.ones_like(self.noise, dtype=torch.bool)
        while len(bits) < iterations and going.any():
            chain = states.chain(counts, self.pseudocount, self.noise)
            chances, found = engine.count(chain)
            assign(counts, found, going)
            if learn_noise:
                assign(self.noise, states.share_misread(engine.smooth(chain).found), going)
            now = -torch.where(chances > 0, chances, 1).log2().double().mean(1)
            bits.append(torch.where(going, now, bits[-1]) if bits else now)
            if tolerance is not None and len(bits) > 1:
                going &= bits[-2] - bits[-1] >= tolerance
            if report:
                report(len(bits) / iterations)
        states.scatter(counts, self.counts)
        return torch.stack(bits, 1)

    def recount(self, walk: Walk, states: Int[Tensor, "agent step"]) -> None:
        """Set the counts to those along a sequence of states."""
        if self.noise is None:
            return super().recount(walk, states)
        linked = (self._links(walk).block >= 0) & (states >= 0) & (states.roll(1, 1) >= 0)
        agent, step = linked.nonzero(as_tuple=True)
        source, target, action = states[agent, step - 1], states[agent, step], walk.actions.to(step.device)[step - 1]
        entries = agent, action, source // self.most, target // self.most, source % self.most, target % self.most
        self.counts.zero_().index_put_(entries, self.counts.new_ones(()), accumulate=True)

    def keep(self, clones: Bool[Tensor, "agent symbol clone"]) -> None:
        self.alive.copy_(clones)
        self.counts.mul_(self.alive[:, None, :, None, :, None]).mul_(self.alive[:, None, None, :, None, :])

    def transitions(self) -> Float[Tensor, "agent action state next"]:
        """Return P(next | state, action). A row without counts or pseudocount is all zero: nothing can follow."""
        alive = self.alive.flatten(1)
        weights = rearrange(self.counts, "k a x y i j -> k a (x i) (y j)") + self.pseudocount[:, None, None, None]
        weights = weights * alive[:, None, :, None] * alive[:, None, None, :]
        return normalised(weights, 3)

    def graph(self, agent: int = 0) -> Graph:
        """Return one agent's existing states and their counts, on the CPU."""
        symbol, clone = self.alive[agent].nonzero(as_tuple=True)
        counts = self.counts[agent][:, symbol[:, None], symbol, clone[:, None], clone]
        return Graph((symbol * self.most + clone).cpu(), symbol.cpu(), counts.cpu())

    def online_em(self, walk: Walk, retention: float = 0.9) -> None:
        """Learn from one more batch: counts become retention × the old + (1 − retention) × the batch's."""
        if not 0 <= retention <= 1:
            raise UserError(f"retention = {retention} is outside [0, 1].")
        if self.noise is not None:
            states, chain = self._noisy(walk)
            states.scatter(self.engine().count(chain).found.lerp(states.gather(self.counts), retention), self.counts)
            return
        links = self._links(walk)
        batch = self.engine().count(self._chain(links)).found
        action, symbol, following = links.moves
        self.counts.mul_(retention)[:, action, symbol, following] += (1 - retention) * batch

    def sample(self, actions: Int[Tensor, " step"], seed: int = 0) -> Int[Tensor, "agent step"]:
        """Draw a state per step, each followed by that step's action; ``state // most`` is its symbol.

        Where nothing can follow, the next state is drawn as at an episode's start.
        """
        agents, device = len(self.counts), self.counts.device
        if len(actions) and not 0 <= min(actions) <= max(actions) < self.actions:
            raise UserError(f"actions must be from 0 to {self.actions - 1}.")
        counters = -1 - (seed << 32) - torch.arange(len(actions), device=device)  # the random counts took those from 0
        draws, agent = self.stream.pair(counters.expand(agents, -1))[0], torch.arange(agents, device=device)
        states = torch.zeros_like(draws, dtype=torch.int64)
        weights = alive = self.alive.flatten(1).to(self.counts.dtype)
        for t, action in enumerate(actions):
            running = weights.double().cumsum(1)
            states[:, t] = (running <= draws[:, t, None] * running[:, -1:]).sum(1)
            row = self.counts[agent, int(action), states[:, t] // self.most, :, states[:, t] % self.most].flatten(1)
            weights = (row + self.pseudocount[:, None]) * alive
            weights = torch.where(weights.any(1, keepdim=True), weights, alive)
        return states

    def _seen(self, links: Links) -> Counts:
        action, symbol, following = links.moves
        return self.counts[:, action, symbol, following]

    def _store(self, links: Links, counts: Counts) -> None:
        action, symbol, following = links.moves
        self.counts.zero_()[:, action, symbol, following] = counts

    def row_totals(self) -> Float[Tensor, "agent action symbol clone"]:
        return self.counts.sum((3, 5))

    def blocks(self) -> tuple[Int[Tensor, "3 block"], Counts]:
        axes = (torch.arange(size, device=self.counts.device) for size in self.counts.shape[1:4])
        return torch.cartesian_prod(*axes).T, self.counts.flatten(1, 3)
