"""MiniGrid for a whole population."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from jaxtyping import Bool, Float, Int, UInt8
from torch import Tensor, nn

from torchsr.core.env import Env
from torchsr.core.geometry import Places
from torchsr.core.indexing import assign, put_where, stored, take
from torchsr.core.kinds import Discrete
from torchsr.core.population import Population
from torchsr.core.products import surely_none
from torchsr.core.random import PRECISION, split_mix
from torchsr.core.roles import Observation, Tallies
from torchsr.core.schedule import Phase
from torchsr.core.sketch import Sketch
from torchsr.core.spaces import Spaces
from torchsr.envs.gym.minigrid import cells
from torchsr.envs.gym.minigrid.cells import ACTIONS, EMPTY, PAYS, UNSEEN
from torchsr.envs.gym.minigrid.layouts import ANY_HEADING
from torchsr.envs.gym.minigrid.numbering import Numbers
from torchsr.envs.gym.minigrid.parts import part_sizes
from torchsr.envs.gym.minigrid.sketches import sketch_of
from torchsr.envs.gym.minigrid.task import Task
from torchsr.envs.gym.settings import GymSettings

TICKETS = 1 << 2 * PRECISION  # two draws pick a layout, since one is too coarse for the rarest
DRAWS = 3  # pairs for each episode


class MiniGridWorld(Env):
    """One of MiniGrid's tasks, with a new layout for each episode. ``gym:MiniGrid-…`` gives this where it applies.

    An agent observes a number for each distinct view and direction, and their parts. ``view`` gives the
    original's image.
    """

    Settings: ClassVar[Any] = GymSettings
    kernel = "torchsr.envs.gym.minigrid.kernel"

    grids: UInt8[Tensor, "layout cell"]
    last_tickets: Int[Tensor, " layout"]
    starts: Int[Tensor, "layout start"]
    start_count: Int[Tensor, " layout"]
    effects: Int[Tensor, "action front held effect"]
    strides: Int[Tensor, " heading"]
    offsets: Int[Tensor, "heading ahead across 2"]
    sightlines: Int[Tensor, "reached clear 2"]
    looks: Int[Tensor, " kind"]
    clear: Int[Tensor, " kind"]
    encoding: UInt8[Tensor, "kind 3"]
    weights: Int[Tensor, " part"]  # random; a fingerprint is the weighted sum of an observation's parts

    grid: UInt8[Tensor, "agent cell"]  # cell y * size + x
    place: Int[Tensor, " agent"]
    heading: Int[Tensor, " agent"]
    held: Int[Tensor, " agent"]
    state: Int[Tensor, " agent"]
    parts: UInt8[Tensor, "agent part"]

    def __init__(self, settings: GymSettings, protocol: Sequence[Phase], population: Population) -> None:
        super().__init__(settings, protocol, population)
        task = settings.compiled
        assert isinstance(task, Task)
        (chances, grids, starts), agents = task.layouts, population.size
        self.size, self.max_steps, self.whole_state = grids.shape[1], task.max_steps, settings.observe == "state"
        self.item, self.first_heading = task.family.item, task.family.heading
        starts, shares = starts.reshape(len(starts), -1), chances.cumsum()
        tables = {
            "grids": grids.reshape(len(grids), -1),
            "last_tickets": (shares / shares[-1] * TICKETS).astype(np.int64) - 1,
            "starts": np.argsort(~starts, kind="stable")[:, : starts.sum(1).max()].astype(np.int32),
            "start_count": starts.sum(1),
            "effects": cells.effects(task.family.can_pick_up),
            "strides": cells.HEADINGS @ [1, self.size],
            "offsets": cells.offsets(task.view_size),
            "sightlines": cells.sightlines(task.view_size, task.through_walls),
            "looks": cells.LOOKS,
            "clear": cells.CLEAR.astype(np.int64),
            "encoding": cells.ENCODING,
        }
        for name, table in tables.items():
            self.register_buffer(name, torch.tensor(table), persistent=False)
        parts = torch.arange(1 + (2 + self.size**2 if self.whole_state else task.view_size**2))
        self.register_buffer("weights", split_mix(torch.ones_like(parts), parts), persistent=False)
        self.register_buffer("grid", torch.zeros(agents, self.size**2, dtype=torch.uint8))
        for name in ("place", "heading", "held", "state"):
            self.register_buffer(name, torch.zeros(agents, dtype=torch.int64))
        self.numbers, self.stream = Numbers(agents, settings.states), population.stream("reset")
        self.schedule.limits[..., 2].clamp_(max=task.limit)
        sizes = part_sizes(task.view_size) if settings.parts and not self.whole_state else ()
        self.register_buffer("parts", torch.zeros(agents, len(sizes), dtype=torch.uint8))
        self.shares_numbers = settings.share_numbers
        self.spaces = Spaces.of(
            Discrete(settings.states),
            Discrete(ACTIONS),
            stochastic=True,
            gambles=False,
            parts=sizes,
            labels=self.numbers,
        )

    def adopt_labels(self, labels: nn.Module) -> None:
        assert isinstance(labels, Numbers)
        self.numbers = labels.to(self.state.device)
        self.spaces = replace(self.spaces, labels=labels)
        self._number(torch.ones_like(self.state, dtype=torch.bool))

    def has_run_out(self) -> bool:
        return not self.shares_numbers and bool(self.numbers.overflow.any())

    def _in_sight(self) -> Int[Tensor, "agent ahead across"]:
        """Return the kinds of cell that each agent sees. Its own cell shows what it holds."""
        here = torch.stack([self.place % self.size, self.place // self.size], 1)
        x, y = (here[:, None, None] + self.offsets[self.heading]).clamp(0, self.size - 1).unbind(3)  # beyond is wall
        near = take(self.grid, y * self.size + x).long()
        across = torch.arange(near.shape[2], device=near.device)
        middle, rows = near.shape[2] // 2, []
        reached = torch.full_like(self.place, 1 << middle)
        for clear in (self.clear[near] << across).sum(2).unbind(1):
            seen, reached = self.sightlines[reached, clear].long().unbind(1)
            rows.append(seen)
        shown = torch.where((torch.stack(rows, 1)[..., None] >> across) & 1 > 0, self.looks[near], UNSEEN)
        return torch.where((across[:, None] == 0) & (across == middle), self.held[:, None, None], shown)

    def view(self) -> UInt8[Tensor, "agent column row 3"]:
        """Return what each agent sees now, as the original's ``observation["image"]``."""
        return self.encoding[self._in_sight().flip(1).mT]

    def _number(self, which: Bool[Tensor, " agent"]) -> None:
        if self.whole_state:
            parts = torch.cat([torch.stack([self.place, self.held], 1), self.looks[self.grid.long()]], 1)
        else:
            parts = self._in_sight().flatten(1)
        if self.spaces.parts:
            assign(self.parts, torch.cat([parts, self.heading[:, None]], 1).to(torch.uint8), which)
        fingerprint = self.heading * self.weights[0] + (parts * self.weights[1:]).sum(1)
        assign(self.state, self.numbers(stored(fingerprint), which), which)

    def observe(self) -> Observation:
        available = torch.ones(len(self.state), ACTIONS, dtype=torch.bool, device=self.state.device)
        parts = self.parts.long() if self.spaces.parts else None
        return Observation(self.state.clone(), self.schedule.time.clone(), available, parts=parts)

    def move(
        self, action: Int[Tensor, " agent"], moving: Bool[Tensor, " agent"]
    ) -> tuple[Float[Tensor, " agent"], Bool[Tensor, " agent"]]:
        ahead = stored(self.place + self.strides[self.heading])
        effects = stored(self.effects[action, take(self.grid, ahead).long(), self.held])
        front, held, turn, advance, pays, ends = effects.unbind(1)
        put_where(self.grid, ahead, front.to(torch.uint8), moving)
        assign(self.held, held, moving)
        assign(self.heading, (self.heading + turn) % 4, moving)
        assign(self.place, ahead, moving & (advance > 0))
        self._number(moving)
        age = (self.schedule.episode_steps + 1).to(torch.float64)
        return (pays * (1 - 0.9 * (age / self.max_steps))).float(), ends > 0

    def restart(self, which: Bool[Tensor, " agent"]) -> None:
        if surely_none(which):
            return
        (coarse, fine), (where, facing), (lying, _) = (
            self.stream.pair(DRAWS * self.schedule.time + draw) for draw in range(DRAWS)
        )
        ticket = ((coarse * 2**PRECISION).long() << PRECISION) + (fine * 2**PRECISION).long()
        layout = torch.searchsorted(self.last_tickets, ticket)
        count = self.start_count[layout]
        start = (where * count).long()
        assign(self.grid, self.grids[layout], which)
        if self.item != EMPTY:
            other = (start + 1 + (lying * (count - 1)).long()) % count
            put_where(self.grid, self.starts[layout, other].long(), torch.full_like(self.grid[:, 0], self.item), which)
        heading = (
            (facing * 4).long() if self.first_heading == ANY_HEADING else torch.full_like(start, self.first_heading)
        )
        assign(self.place, self.starts[layout, start].long(), which)
        assign(self.heading, heading, which)
        self.held.masked_fill_(which, EMPTY)
        self._number(which)

    def true_places(self) -> Places:
        return Places(self.place.cpu().clone(), (self.size, self.size))

    def sketch_frame(self, agent: int = 0) -> Sketch:
        grid = self.grid[agent].view(self.size, self.size).cpu().numpy()
        return sketch_of(grid, *(int(part[agent]) for part in (self.place, self.heading, self.held)))

    def tallies(self) -> Tallies:
        return {"observations/unnumbered": (self.numbers.overflow, self.schedule.time)}

    def scatter_rewards(self) -> None:
        self.effects[::2, ..., PAYS] = 1
