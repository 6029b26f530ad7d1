"""DHTM as a ``Memory``."""

from typing import Self

import torch
from jaxtyping import Bool, Float, Int
from pydantic import Field
from torch import Tensor

from torchsr.core.indexing import assign, one_hot, select
from torchsr.core.memory import ColumnMemory, Imagined, usual_cells
from torchsr.core.population import Population
from torchsr.core.random import choose
from torchsr.core.settings import Switch
from torchsr.core.spaces import Spaces
from torchsr.dhtm.segments import Segments, SegmentSettings


class DHTMSettings(SegmentSettings):
    cells: int | None = Field(default=None, strict=True, ge=1, le=256)
    """Cells in a column. Default: 10, or 1 in a maze that shows its state and does not slip."""
    parents: int = Field(default=1, strict=True, ge=1, le=4)
    """The variables that a segment reads, besides the action; at most all of them."""
    segments: int = Field(default=50_000, strict=True, ge=2, le=10_000_000)
    """Each agent's budget of segments."""
    one_shot: Switch = False
    """A column that was not predicted collapses on to its cell with the fewest segments, and not on to all alike."""

    def resolve(self, spaces: Spaces) -> Self:
        self.cells = self.cells or usual_cells(spaces)
        return super().resolve(spaces)

    def without_effect(self, spaces: Spaces) -> dict[str, str]:
        alone = spaces.image is None and spaces.variables == 1 and not spaces.parts
        return super().without_effect(spaces) | ({"parents": "this world shows one variable"} if alone else {})


class DHTM(ColumnMemory):
    """Distributed Hebbian Temporal Memory: a column of cells for each symbol of each variable.

    Segments read a vector of messages: all the cells, then a cell per variable that stands for an episode's start, and
    then the actions. After an observation a variable's belief lies within one column.
    """

    Settings = DHTMSettings
    kernel = "torchsr.dhtm.kernels.memory"

    parents: Int[Tensor, "agent variable parent"]
    one_shot: Bool[Tensor, " agent"]
    # The belief after the last observation, and the one before it.
    column: Int[Tensor, "agent variable"]
    mass: Float[Tensor, "agent variable cell"]
    last_column: Int[Tensor, "agent variable"]
    last_mass: Float[Tensor, "agent variable cell"]
    last_action: Int[Tensor, " agent"]  # between them; -1 at an episode's start

    def __init__(self, settings: DHTMSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        agents, variables, self.depth = population.size, spaces.variables, settings.cells or usual_cells(spaces)
        self.columns, self.actions = spaces.states, spaces.actions
        self.features, parents = variables * spaces.states * self.depth, min(settings.parents, variables)
        self.segments = Segments(settings, population, settings.segments, parents + 1, self.features, variables)
        self.stream = population.stream("cells")
        drawn = population.stream("parents").table(variables, variables).argsort(2)[..., :parents]
        self.register_buffer("parents", drawn.sort(2).values)
        self.register_buffer("one_shot", population.each(settings.one_shot, torch.bool))
        for prefix in ("", "last_"):
            self.register_buffer(f"{prefix}column", torch.zeros(agents, variables, dtype=torch.int64))
            self.register_buffer(f"{prefix}mass", torch.full((agents, variables, self.depth), 1 / self.depth))
        self.register_buffer("last_action", torch.full((agents,), -1))

    def present(self) -> Float[Tensor, "agent cell"]:
        return self.in_columns(self.column, self.mass)

    def _excite(
        self, cells: Tensor, start: Tensor, action: Tensor
    ) -> Float[Tensor, "agent branch variable column cell"]:
        messages = torch.cat([cells, start.expand(*cells.shape[:2], self.groups), action], 2)
        return self.segments.excite(messages).unflatten(2, (self.groups, self.columns, self.depth))

    def imagine(
        self, state: Float[Tensor, "agent branch cell"], action: Float[Tensor, "agent branch action"]
    ) -> Imagined:
        cells = _softmax(self._excite(state, state.new_zeros(()), action))
        return Imagined(cells.flatten(2), cells.sum(4))

    def observe(
        self,
        symbols: Int[Tensor, "agent variable"],
        action: Int[Tensor, " agent"],
        first: Bool[Tensor, " agent"],
        where: Bool[Tensor, " agent"],
    ) -> Float[Tensor, "agent variable symbol"]:
        start = first[:, None, None].float()
        taken = torch.where(first[:, None], 1 / self.actions, one_hot(action, self.actions))
        excited = self._excite(self.present()[:, None] * (1 - start), start, taken[:, None])[:, 0]

        entries = symbols[..., None, None].expand(-1, -1, 1, self.depth)
        mass = excited.gather(2, entries)[:, :, 0]  # eq. 6
        total, owned = mass.sum(2, keepdim=True), self.segments.owned.view_as(excited).gather(2, entries)[:, :, 0]
        unforeseen = select(self.one_shot, one_hot(owned.argmin(2), self.depth), torch.full_like(mass, 1 / self.depth))
        assign(self.last_column, self.column, where)
        assign(self.last_mass, self.mass, where)
        assign(self.last_action, torch.where(first, -1, action), where)
        assign(self.column, symbols, where)
        assign(self.mass, torch.where(total > 0, mass / total, unforeseen), where)
        return _softmax(excited).sum(3)

    def learn(self, where: Bool[Tensor, " agent"]) -> None:
        """Draw a cell per variable from the old belief, afresh, and one from the new; learn that they go together."""
        variable = torch.arange(self.groups + 1, device=where.device)
        old, new = self.stream.pair(self.segments.clock[:, None] * len(variable) + variable)
        first, variable = self.last_action < 0, variable[:-1]

        def drawn(column: Tensor, mass: Tensor, draw: Tensor) -> Int[Tensor, "agent variable"]:
            cell = choose(mass.flatten(0, 1), draw[:, :-1].flatten()).view_as(column)
            return (variable * self.columns + column) * self.depth + cell

        before = torch.where(first[:, None], self.features + variable, drawn(self.last_column, self.last_mass, old))
        action = torch.where(first, (old[:, -1] * self.actions).long(), self.last_action)[:, None]
        action = action + self.features + self.groups
        parents = before.gather(1, self.parents.flatten(1)).view_as(self.parents)
        contexts = torch.cat([parents, action[:, None].expand(-1, self.groups, 1)], 2)
        fired = where.new_zeros(len(where), self.features + self.groups + self.actions)
        fired = fired.scatter(1, torch.cat([before, action], 1), True)
        self.segments.learn(fired, contexts, drawn(self.column, self.mass, new), where)


def _softmax(excited: Float[Tensor, "*any column cell"]) -> Float[Tensor, "*any column cell"]:
    """Eq. 8, from exp(E). A variable none of whose segments counts is uniform."""
    total = excited.sum((-2, -1), keepdim=True)
    return torch.where(total > 0, excited / total, 1 / (excited.shape[-2] * excited.shape[-1]))
