"""The role of a world."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor

from torchsr.core.described import Described
from torchsr.core.errors import UserError
from torchsr.core.figures import Figures
from torchsr.core.geometry import FloorPlan, Places, binned
from torchsr.core.population import Population
from torchsr.core.roles import Agent, Moment, Observation, Tallies, Transition, any_action
from torchsr.core.schedule import EXPLORE, Episode, Phase, Schedule
from torchsr.core.settings import Count, Settings, find_sweeps
from torchsr.core.sketch import Sketch, plain_sketch
from torchsr.core.spaces import Spaces


class EnvSettings(Settings):
    """The ``[env]`` table of the config."""

    for_lessons: ClassVar[tuple[str, ...]] = ()
    """The keys that matter only to a model that takes a guide's lessons."""

    max_steps: Count | None = None
    """Cut episodes short at this length. By default they run until they end."""

    def with_run_seed(self, seed: int) -> Self:
        """Settle whatever the world would draw anew each time it is made, by the run's seed."""
        return self

    def for_numbered_models(self) -> dict[str, Any]:
        """Return the keys that make the world number its observations and actions, for a model that refuses it."""
        return {}

    def holds_its_maze(self) -> bool:
        """Return whether the maze itself is among the settings, so that the name of its file does not matter."""
        return "maze" in type(self).model_fields


class Env(Described, ABC):
    """A copy of a world for each agent.

    A subclass sets ``spaces`` and defines ``observe``, ``move`` and ``restart`` which change its
    buffers in place. This class adds, once for all worlds, the protocol's phases, forced exploration and the
    ends of episodes. Tables that the settings determine go in buffers with ``persistent=False``.
    """

    Settings: ClassVar[Any] = EnvSettings
    Phase: ClassVar[Any] = Phase
    kernel: ClassVar[str | None] = None
    """The module that holds this very class's loop for the fused backend. A subclass does not inherit it."""
    usual_protocol: ClassVar[tuple[dict[str, Any], ...]] = ({},)
    """The phases of a config that has none."""

    steps_on_host: ClassVar[bool] = False
    """Its step is ordinary Python, which only the torch backend can run."""
    usual_agents: ClassVar[int] = Agent.usual_agents
    most_at_once: ClassVar[int | None] = None
    """The largest default chunk, for a world whose memory is not all in tensors."""

    spaces: Spaces
    remark: str = ""
    """Something that whoever trains in it should know."""
    logs_rewards: bool = False
    """Its trajectories give states, actions and rewards even if it is a maze, since a path does not say what paid."""

    @classmethod
    def variant(cls, settings: Any) -> "type[Env]":
        """Return the class that runs these settings."""
        return cls

    def __init__(self, settings: EnvSettings, protocol: Sequence[Any], population: Population) -> None:
        super().__init__()
        self.schedule = Schedule(protocol, settings.max_steps, population)
        self.exploration = population.stream("explore")
        self._describe(settings, population)
        written = {phase.key_in_config(number): phase for number, phase in enumerate(protocol)}
        self._sweeps = dict(find_sweeps({"env": settings} | written))

    @abstractmethod
    def observe(self) -> Observation:
        """Return what each agent senses now, in tensors that later steps leave alone."""

    @abstractmethod
    def move(
        self, action: Shaped[Tensor, " agent"], moving: Bool[Tensor, " agent"]
    ) -> tuple[Float[Tensor, " agent"], Bool[Tensor, " agent"]]:
        """Apply the action where ``moving``; return the reward and whether the episode terminated."""

    @abstractmethod
    def restart(self, which: Bool[Tensor, " agent"]) -> None:
        """Put the chosen agents at the start of an episode of their current phase."""

    def cut_short(self) -> Bool[Tensor, " agent"] | None:
        """Return whose episode the last move truncated, in a world that does that itself."""
        return None

    def was_correct(self, total: Float[Tensor, " agent"], terminated: Bool[Tensor, " agent"]) -> Bool[Tensor, " agent"]:
        """Return whose episode counts as correct, if the last move has ended it. ``total`` is its return."""
        return total > 0

    def kind_of_trial(self, terminated: Bool[Tensor, " agent"]) -> Int[Tensor, " agent"] | None:
        """Return 1 where such an episode can be judged, and 0 where it offered no better choice. None judges all."""
        return None

    def reset(self) -> Observation:
        """Put every agent at the start of an episode. One that was under way is dropped, and the protocol goes on."""
        self.schedule.episode_steps.zero_()
        self.schedule.episode_reward.zero_()
        self.restart(torch.ones_like(self.schedule.time, dtype=torch.bool))
        return self.observe()

    def moment(self) -> Moment:
        """Return where each agent stands in its protocol, before a step."""
        _, moving, learning = self.schedule.standing()
        return Moment(self.schedule.episode_steps == 0, moving, moving & learning)

    def step(self, action: Shaped[Tensor, " agent"]) -> tuple[Transition, Episode]:
        """Take one step in every world, and restart those whose episode or phase is over."""
        schedule = self.schedule
        before, (mode, moving, learning) = self.observe(), schedule.standing()
        if schedule.explores:
            forced = any_action(self.spaces, before, self.exploration.pair(before.time)[0])
            action = torch.where(mode == EXPLORE, forced, action)
        reward, terminated = self.move(action, moving)
        reward, terminated = reward * moving, terminated & moving
        after, cut = self.observe()._replace(time=before.time + 1), self.cut_short()
        correct = kind = None
        if schedule.judges:
            correct = self.was_correct(schedule.episode_reward + reward, terminated)
            kind = self.kind_of_trial(terminated)
        episode, afresh = schedule.advance(reward, terminated if cut is None else terminated | cut, correct, kind)
        self.restart(afresh)
        truncated = (episode.steps > 0) & ~terminated
        online = moving & learning
        return Transition(before, action, reward, after, terminated, truncated, online, learning, moving), episode

    def to_grid(self, per_state: Float[Tensor, "..."], dim: int | Sequence[int] = -1) -> Float[Tensor, "..."]:
        """Renumber axes from the agents' own states to the numbers that users know, with 0 for the walls.

        In a maze that is ``row * width + column``. A successor matrix has two such axes: pass ``dim=(1, 2)``.
        """
        for axis in [dim] if isinstance(dim, int) else dim:
            per_state = self.publish(per_state.movedim(axis, -1)).movedim(-1, axis)
        return per_state

    def publish(self, per_state: Float[Tensor, "*any state"]) -> Float[Tensor, "*any numbered"]:
        """``to_grid`` for the last axis. A world may override this in place of giving ``spaces.numbering``."""
        if self.spaces.numbering is None:
            return per_state
        numbers, size = self.spaces.numbering
        if per_state.shape[-1] != len(numbers):
            raise UserError(f"the axis has length {per_state.shape[-1]}, but the agents have {len(numbers)} states.")
        grid = per_state.new_zeros(*per_state.shape[:-1], size)
        return grid.index_copy(-1, torch.tensor(numbers, device=per_state.device), per_state)

    def state_numbers(self) -> Int[Tensor, " state"]:
        """Return the number by which users know each of the agents' states."""
        states = self.spaces.states
        grid = self.publish(torch.arange(1.0, states + 1, device=self.schedule.time.device)).long()
        numbers = grid.nonzero()[:, 0]
        return torch.zeros_like(numbers[:1]).repeat(states).index_put_((grid[numbers] - 1,), numbers)

    def floor_plan(self, agent: int = 0) -> FloorPlan | None:
        """Return how an agent's world is drawn as it now stands. Without a plan, its states are drawn in one row."""
        return None

    def shares_floor_plan(self, agents: int) -> Bool[Tensor, " agent"]:
        """Return which of the first agents now live in a world like agent 0's. A run's maps are taken over those."""
        return torch.ones(agents, dtype=torch.bool)

    def true_places(self) -> Places | None:
        """Return where each agent is, for neural read-outs. By default, the cell of the state that it observes."""
        seen, spaces = self.observe(), self.spaces
        if spaces.arena and seen.position is not None:
            return binned(seen.position, (0, 0), spaces.arena.size)
        if not spaces.states:
            return None
        if (plan := self.floor_plan()) and (cell := plan.cells(spaces.states)[seen.state.cpu()]).min() >= 0:
            return Places(cell, (len(plan.states), plan.states.shape[1]))
        return Places(seen.state, (1, spaces.states))

    def sketch_frame(self, agent: int = 0) -> Sketch | None:
        """Return an agent's world as a frame of a film. By default, its true place on the floor plan."""
        places = self.true_places()
        return places and plain_sketch(self.floor_plan(agent), places.shape, int(places.cell[agent]))

    def tallies(self) -> Tallies:
        """Return running sums and counts, whose ratios become curves and metrics."""
        return {}

    def make_figures(self, agent: Agent) -> Figures:
        """Return figures of its own, by name. A run puts them in TensorBoard now and then, and in ``figures/``."""
        return {}

    def kernel_sizes(self) -> dict[str, int]:
        """Return the fields of ``Sizes`` that its kernel is compiled for."""
        return {}

    def scatter_rewards(self) -> None:
        """Spoil the world so that most moves pay, if it can. The short trial of a new kernel then meets rewards."""


def interact(env: Env, agent: Agent, forced: Shaped[Tensor, " agent"] | None = None) -> tuple[Transition, Episode]:
    """Let every agent take one step in its world, and learn from it. Periodic work is left to the caller."""
    observation = env.observe()
    if type(agent).sense is not Agent.sense:  # the others are spared working out the moment
        agent.sense(observation, env.moment())
    chosen = agent.act(observation)
    transition, episode = env.step(chosen if forced is None else forced)
    agent.learn(transition)
    return transition, episode
