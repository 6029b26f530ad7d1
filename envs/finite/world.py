"""Any world with finitely many states, described by its scenes."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsr.core.errors import UserError
from torchsr.core.indexing import take
from torchsr.core.kinds import Discrete
from torchsr.core.population import Population
from torchsr.core.settings import find_sweeps
from torchsr.core.sketch import Sketch
from torchsr.core.spaces import Numbering, Spaces
from torchsr.core.sweep import Sweep
from torchsr.envs.finite.cues import Sights
from torchsr.envs.finite.elements import sites_of
from torchsr.envs.finite.protocol import FinitePhase, FiniteSettings
from torchsr.envs.finite.scene import Scene
from torchsr.envs.finite.sketches import in_layers, sketch_of
from torchsr.envs.finite.stack import Stack
from torchsr.envs.finite.staging import Stage, Trial, play
from torchsr.envs.finite.tabled import TabledEnv
from torchsr.envs.finite.traits import traits_of
from torchsr.envs.finite.verdicts import BY_GOAL


class FiniteEnv(TabledEnv):
    """A subclass describes its scenes, and this class stacks their tables, a layout for each.

    Agents with the same settings share theirs. States that are walls in every scene are left out.
    """

    Phase: ClassVar[Any] = FinitePhase
    kernel = TabledEnv.kernel
    is_graph: ClassVar[bool] = True
    """False where an agent sees the walls beside it, and so where each action leads."""

    walls: Bool[Tensor, " row"]
    goals: Bool[Tensor, " row"]
    worth: Float[Tensor, " row"]  # what a place pays, for films

    def __init__(self, settings: FiniteSettings, protocol: Sequence[FinitePhase], population: Population) -> None:
        super().__init__(settings, protocol, population)

        def phases_of(agent: int) -> list[list[Trial]]:
            return list(play(self.stage(settings, population.seed, agent), settings, protocol, agent))

        # Which states exist must not depend on who is in this population, so every maze of the config is seen.
        sweeps = [sweep for _, sweep in find_sweeps([settings, *protocol])]
        mazes = [sweep for sweep in sweeps if isinstance(sweep.values[0], str)]
        period = max((sweep.stride * len(sweep.values) for sweep in mazes), default=1)
        survey = [phases_of(agent) for agent in _kinds(mazes, np.arange(period))[0]]
        every_scene = [trial.scene for own in survey for phase in own for trial in phase]
        unique = self.differs_per_agent(settings)
        self.sights = self._sights_of(settings, survey, unique)
        kept = self.sights.kept
        self.numbered = len(kept)
        self.aliased = every_scene[0].looks is not None or bool(self.sights.cues)
        sites = np.array(sorted({site for scene in every_scene for site in sites_of(scene)}), dtype=np.int64)
        sites = np.flatnonzero(kept) if unique and len(sites) else sites
        cued = any(len(trials) > 1 for trials in survey[0])

        ids = population.ids.numpy()
        agents, kind = (ids.tolist(), ids - ids[0]) if unique else _kinds(sweeps, ids)
        stack = Stack(settings, every_scene, kept, sites, self.sights)
        for agent in agents:
            stack.add(phases_of(agent), protocol, agent)
        phases = np.minimum(np.arange(len(protocol) + 1), len(protocol) - 1)  # the schedule's added phase is last
        firsts = np.cumsum([0, *stack.trials[: len(protocol)]])
        self._register(
            stack.tables(),
            stack.starts,
            **stack.per_row(),
            **stack.per_start(),
            ahead=stack.ahead(),
            cells=np.flatnonzero(kept),
            in_turn=np.array([protocol[phase].in_turn for phase in phases]),
            layout=kind[:, None] * firsts[-1] + firsts[phases],
        )
        if len(sites) or cued:
            self.elements, self.logs_rewards = stack.elements(population), True
            if self.elements.site[(self.chance > 0) & ~self.ends].any():
                self.schedule.pays_at_the_end = False
        if (self.rule >= BY_GOAL).any():
            self.schedule.judges = True

        self.spaces = self._spaces_of(settings, survey, unique)

    def _spaces_of(self, settings: FiniteSettings, survey: list[list[list[Trial]]], unique: bool) -> Spaces:
        def spaces(sights: Sights, phases: list[list[list[Trial]]]) -> Spaces:
            traits = traits_of(settings, phases, sights, unique)
            actions = Discrete(self.chance.shape[1])
            return Spaces.of(Discrete(sights.count), actions, is_graph=self.is_graph, **traits)

        whole = replace(spaces(self.sights, survey), numbering=self.numbering())
        if len(survey[0]) == 1:
            return whole
        firsts = [own[:1] for own in survey]
        return replace(whole, opening=spaces(self._sights_of(settings, firsts, unique), firsts))

    def _sights_of(self, settings: FiniteSettings, survey: list[list[list[Trial]]], unique: bool) -> Sights:
        trials = [trial for own in survey for phase in own for trial in phase]
        scenes = [trial.scene for trial in trials]
        coloured = scenes[0].looks is not None
        if any((scene.looks is not None) != coloured for scene in scenes):
            raise UserError("either all the mazes of a run have floor colours, or none.")
        looks = self.most_observations(scenes) if coloured else None
        return Sights(trials, self.kept_states(settings, scenes), looks, unique)

    def numbering(self) -> Numbering | None:
        return self.sights.numbering

    def layout_rows(self, agent: int = 0) -> slice:
        """Return the rows of the tables that hold an agent's present layout."""
        first = int(self.layouts()[agent]) * len(self.cells)
        return slice(first, first + len(self.cells))

    def marks(self, agent: int = 0) -> dict[int, str]:
        """Return an S for each of an agent's present starts and a G for each goal, by the number that users know."""
        rows, cells = self.layout_rows(agent), self.cells.cpu()
        marked = {"S": self.starts[rows.start // len(cells)], "G": self.goals[rows]}
        return {cell: mark for mark in marked for cell in cells[marked[mark].cpu()].tolist()}

    def layouts_alike(self, agents: int) -> Bool[Tensor, " agent"]:
        """Return which of the first agents now have agent 0's walls, goals and looks, leaving the cues aside."""
        layouts = take(self.layout, self.schedule.phase)[:agents]
        tables = [table.view(-1, len(self.cells))[layouts] for table in (self.walls, self.goals, self.observed)]
        return torch.stack([(table == table[0]).all(1) for table in tables]).all(0).cpu()

    def floor_colours(self, looks: Int[Tensor, " state"]) -> Int[Tensor, " state"]:
        """Return how a sketch colours what is observed, where places look alike."""
        return 1 + looks

    def sketch_frame(self, agent: int = 0) -> Sketch:
        return sketch_of(self, agent, in_layers(self))

    @abstractmethod
    def stage(self, settings: Any, seed: int, agent: int) -> Stage:
        """Return one agent's copy of the world, before any phase has changed it."""

    def differs_per_agent(self, settings: Any) -> bool:
        """Return whether agents with the same settings still have different worlds."""
        return False

    def kept_states(self, settings: Any, scenes: list[Scene]) -> np.ndarray:
        """Return which states the tables hold."""
        return np.ones_like(scenes[0].walls)

    def most_observations(self, scenes: list[Scene]) -> int:
        """Return how many observations there can be, for any agent, in scenes that have looks."""
        return 1 + max(int(np.max(scene.looks)) for scene in scenes if scene.looks is not None)


def _kinds(sweeps: list[Sweep[Any]], agents: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Group agents by their values of the sweeps; return one agent of each group, and each agent's group."""
    group = np.zeros_like(agents)
    for sweep in sweeps:
        index = agents // sweep.stride % len(sweep.values)
        group = np.unique(group * len(sweep.values) + index, return_inverse=True)[1]
    return agents[np.unique(group, return_index=True)[1]].tolist(), group
