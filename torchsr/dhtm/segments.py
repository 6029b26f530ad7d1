"""Each agent's dendritic segments: growing them, their Hebbian rules, and making room."""

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsr.core.population import Population
from torchsr.core.products import eager_on_cpu
from torchsr.core.roles import Periodic
from torchsr.core.settings import Settings, Share
from torchsr.dhtm.excitation import excite
from torchsr.dhtm.hebbian import MOST_PER_CELL, Slots, decayed, learn_segments

RECYCLED = 25  # one slot in so many is emptied at a time
LONGEST_PERIOD = 200


class SegmentSettings(Settings):
    factor_rate: Share = 0.05
    """The rate at which a segment's factor value f follows whether its cell fired."""
    synapse_rate: Share = 0.005
    """The rate of the synapse efficiencies w."""
    activity_rate: Share = 0.001
    """The rate of a segment's average activity a. A full memory recycles the segments of lowest f·a."""


class Segments(Periodic):
    """A fixed number of slots, of which the first ``used`` hold a segment.

    A segment belongs to one cell and has a synapse from each of its inputs; they are in rising order, the action last.
    """

    source: Int[Tensor, "agent slot synapse"]
    efficiency: Float[Tensor, "agent slot synapse"]  # w
    factor: Float[Tensor, "agent slot"]  # f
    cell: Int[Tensor, "agent slot"]
    activity: Float[Tensor, "agent slot"]  # a, as it was when the segment was last active
    stamp: Int[Tensor, "agent slot"]  # the clock at that time
    owned: Int[Tensor, "agent cell"]  # how many each cell has
    used: Int[Tensor, " agent"]
    clock: Int[Tensor, " agent"]  # the observations learned from
    used_so_far: Int[Tensor, " agent"]  # summed over them
    factor_rate: Float[Tensor, " agent"]
    synapse_rate: Float[Tensor, " agent"]
    activity_rate: Float[Tensor, " agent"]

    def __init__(
        self, settings: SegmentSettings, population: Population, slots: int, synapses: int, cells: int, variables: int
    ) -> None:
        super().__init__()
        agents, growth = population.size, 2 * variables  # a step can bring an episode's first observation too
        self.growth = growth
        self.reach = torch.tensor(slots, device="cpu")  # no buffer: it stays on the host, where it is free to read
        self.reserve = min(max(slots // RECYCLED, growth), slots // 2)
        self.period = min(max(self.reserve // growth, 1), LONGEST_PERIOD)
        self.register_buffer("source", torch.arange(synapses, dtype=torch.int32).repeat(agents, slots, 1))
        self.register_buffer("efficiency", torch.ones(agents, slots, synapses))
        for name in ("factor", "activity"):
            self.register_buffer(name, torch.zeros(agents, slots))
        for name, length in (("cell", slots), ("stamp", slots), ("owned", cells)):
            self.register_buffer(name, torch.zeros(agents, length, dtype=torch.int32))
        for name in ("used", "clock", "used_so_far"):
            self.register_buffer(name, torch.zeros(agents, dtype=torch.int64))
        for name in SegmentSettings.model_fields:
            self.register_buffer(name, population.each(getattr(settings, name)))

    def expect(self, steps: int | None) -> int:
        """Keep to the slots that those steps can fill, rounded up to a power of two so that it seldom changes."""
        slots = self.factor.shape[1]
        filled = slots if steps is None else int(self.used.max()) + steps * self.growth
        return int(self.reach.fill_(min(1 << max(filled - 1, 0).bit_length(), slots)))

    def _reach(self) -> Int[Tensor, ""]:
        """Return the slots to work through. Where reading a tensor is free, those are just the ones in use."""
        return self.used.max().clamp(min=1) if eager_on_cpu(self.used) else self.reach

    def excite(self, messages: Float[Tensor, "agent branch input"]) -> Float[Tensor, "agent branch cell"]:
        tables = self.source, self.efficiency, self.factor, self.cell
        return excite(*tables, self._reach(), messages, self.owned.shape[1])

    def learn(
        self,
        before: Bool[Tensor, "agent input"],
        contexts: Int[Tensor, "agent variable synapse"],
        after: Int[Tensor, "agent variable"],
        where: Bool[Tensor, " agent"],
    ) -> None:
        """Learn that the inputs ``before`` were followed by the cells ``after``, whose segments read ``contexts``."""
        self.clock.add_(where)
        self.used_so_far.add_(self.used * where)
        rates = torch.stack([self.factor_rate, self.synapse_rate, self.activity_rate])
        may_grow = where[:, None] & (self.owned.gather(1, after) < MOST_PER_CELL)
        lesson = before & where[:, None], contexts, after, may_grow
        grown = learn_segments(*self._slots(), self._reach(), self.used, rates, self.clock, *lesson)
        self.owned.scatter_add_(1, after, grown.int())
        self.used.add_(grown.sum(1))

    def _slots(self) -> Slots:
        return Slots(*(getattr(self, name) for name in Slots._fields))

    def activity_now(self, agents: Tensor | slice = slice(None)) -> Float[Tensor, "agent slot"]:
        return decayed(self.activity[agents], self.stamp[agents], self.clock[agents], self.activity_rate[agents])

    def consolidate(self, alive: Bool[Tensor, " agent"]) -> None:
        """Where the slots might run out within a period, empty those of lowest f·a and close the gaps."""
        slots = self.factor.shape[1]
        full = (alive & (self.used > slots - self.reserve)).nonzero()[:, 0]
        for agents in full.split(1 if full.device.type == "cpu" else max(len(alive) // 16, 1)) if len(full) else ():
            factor = self.factor[agents]
            strength = factor * self.activity_now(agents)
            weakest = strength.masked_fill(factor == 0, torch.inf).topk(self.reserve, largest=False).indices
            kept = torch.ones_like(factor, dtype=torch.bool).scatter_(1, weakest, False).nonzero()[:, 1]
            order = torch.cat([kept.view(len(agents), -1), weakest.sort().values], 1)
            lost = self.cell[agents].gather(1, weakest).long()
            self.owned[agents] = self.owned[agents].scatter_add(1, lost, torch.full_like(lost, -1, dtype=torch.int32))
            rows = (order + agents[:, None] * slots).view(-1)
            for table in self._slots():
                table[agents] = table.flatten(0, 1).index_select(0, rows).unflatten(0, order.shape)
            for table, empty in ((self.factor, 0), (self.activity, 0), (self.efficiency, 1)):
                table[agents, -self.reserve :] = empty
            self.used[agents] -= self.reserve
