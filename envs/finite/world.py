"""Any world with finitely many states, described by its scenes."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool
from torch import Tensor

from torchsr.core.errors import UserError
from torchsr.core.kinds import Discrete
from torchsr.core.population import Population
from torchsr.core.settings import find_sweeps
from torchsr.core.spaces import Spaces
from torchsr.core.sweep import Sweep, value_of, values_of
from torchsr.envs.finite.protocol import FinitePhase, FiniteSettings, Stage, play
from torchsr.envs.finite.scene import Scene, Tables
from torchsr.envs.finite.tabled import TabledEnv


class FiniteEnv(TabledEnv):
    """A subclass describes its scenes, and this class stacks their tables, a layout for each.

    Agents with the same settings share theirs. States that are walls in every scene are left out.
    """

    Phase: ClassVar[Any] = FinitePhase
    kernel = TabledEnv.kernel

    walls: Bool[Tensor, " row"]
    goals: Bool[Tensor, " row"]

    def __init__(self, settings: FiniteSettings, protocol: Sequence[FinitePhase], population: Population) -> None:
        super().__init__(settings, protocol, population)

        def scenes_of(agent: int) -> list[Scene]:
            return list(play(self.stage(settings, population.seed, agent), settings, protocol, agent))

        # Which states exist must not depend on who is in this population, so every maze of the config is seen.
        sweeps = [sweep for _, sweep in find_sweeps([settings, *protocol])]
        mazes = [sweep for sweep in sweeps if isinstance(sweep.values[0], str)]
        period = max((sweep.stride * len(sweep.values) for sweep in mazes), default=1)
        survey = [scenes_of(agent) for agent in _kinds(mazes, np.arange(period))[0]]
        every_scene = [scene for scenes in survey for scene in scenes]
        kept = self.kept_states(settings, every_scene)
        self.numbered = len(kept)
        self.aliased = every_scene[0].looks is not None
        if any((scene.looks is not None) != self.aliased for scene in every_scene):
            raise UserError("either all the mazes of a run have floor colours, or none.")
        slips = max(values_of(settings.slip)) > 0

        ids = population.ids.numpy()
        agents, kind = (ids.tolist(), ids - ids[0]) if self.differs_per_agent(settings) else _kinds(sweeps, ids)
        tables, starts, walls, goals, observed, position = [], [], [], [], [], np.cumsum(kept) - 1
        contexts = []
        for agent in agents:
            distinct: dict[bytes, int] = {}
            for scene in scenes_of(agent):
                contexts.append(distinct.setdefault(scene.fingerprint(), len(distinct)))
                full = scene.tables(
                    pay_on_entry=settings.goals_pay == "entry",
                    step_reward=value_of(settings.step_reward, agent),
                    slip=value_of(settings.slip, agent) if slips else None,
                )
                next_state, chance, reward, ends = (table[kept] for table in full)
                tables.append(Tables(position[next_state].astype("i4"), chance.astype("f4"), reward.astype("f4"), ends))
                starts.append(position[list(scene.starts)])
                walls.append(scene.walls[kept])
                goals.append(scene.goals[kept])
                observed.append((position if scene.looks is None else scene.looks)[kept])
        phases = np.minimum(np.arange(len(protocol) + 1), len(protocol) - 1)  # the schedule's added phase is last
        self._register(
            Tables(*map(np.concatenate, zip(*tables, strict=True))),
            starts,
            observed=np.concatenate(observed),
            context=np.repeat(contexts, kept.sum()),
            walls=np.concatenate(walls),
            goals=np.concatenate(goals),
            cells=np.flatnonzero(kept),
            in_turn=np.array([protocol[phase].in_turn for phase in phases]),
            layout=kind[:, None] * len(protocol) + phases,
        )
        aliased = self.aliased
        self.spaces = Spaces.of(
            Discrete(self.most_observations(every_scene) if aliased else len(self.cells)),
            Discrete(self.chance.shape[1]),
            aliased=aliased,
            numbering=self.numbering(),
            stochastic=self.outcomes > 1 or aliased,
            shows_ahead=self.outcomes == 1 and not aliased,
            fixed_goals=not aliased and all(map(_fixed_goals, survey)),
            goals_pay_alike=settings.goals_pay == "exit" or all(map(_goals_pay_alike, every_scene)),
        )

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


def _fixed_goals(scenes: list[Scene]) -> bool:
    return all((scene.goals == scenes[0].goals).all() for scene in scenes)


def _goals_pay_alike(scene: Scene) -> bool:
    ahead, dynamics = scene.next_states(), scene.dynamics
    entering = (dynamics.chance > 0) & scene.goals[ahead] & ~scene.goals[:, None, None]
    rewards = np.broadcast_to(dynamics.reward[..., None], ahead.shape)[entering]
    return len(set(zip(ahead[entering], rewards, strict=True))) == len(set(ahead[entering]))
