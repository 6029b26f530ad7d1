"""The role of a world."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import torch
from jaxtyping import Bool, Float, Shaped
from torch import Tensor, nn

from torchsr.core.population import Population
from torchsr.core.roles import Agent, Moment, Observation, Tallies, Transition, any_action
from torchsr.core.schedule import EXPLORE, REST, Episode, Phase, Schedule
from torchsr.core.settings import Count, Settings
from torchsr.core.spaces import Spaces


class EnvSettings(Settings):
    """The ``[env]`` table of the config."""

    max_steps: Count | None = None
    """Cut episodes short at this length. By default they run until they end."""

    def with_run_seed(self, seed: int) -> Self:
        """Settle whatever the world would draw anew each time it is made, by the run's seed."""
        return self

    def startup_notices(self) -> list[str]:
        """Return what whoever starts a run with these settings should know."""
        return []


class Env(nn.Module, ABC):
    """A copy of a world for each agent.

    A subclass sets ``spaces`` and defines ``observe``, ``move`` and ``restart`` under the rules in
    ``torchsr.core.roles``. This class adds, once for all worlds, the protocol's phases, forced exploration and the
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

    @classmethod
    def variant(cls, settings: Any) -> "type[Env]":
        """Return the class that runs these settings."""
        return cls

    def __init__(self, settings: EnvSettings, protocol: Sequence[Any], population: Population) -> None:
        super().__init__()
        self.schedule = Schedule(protocol, settings.max_steps, population)
        self.exploration = population.stream("explore")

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

    def reset(self) -> Observation:
        """Start every agent's first episode."""
        self.restart(torch.ones_like(self.schedule.time, dtype=torch.bool))
        return self.observe()

    def moment(self) -> Moment:
        schedule = self.schedule
        moving = schedule.mode() < REST
        return Moment(schedule.episode_steps == 0, moving, moving & schedule.learning.index_select(0, schedule.phase))

    def step(self, action: Shaped[Tensor, " agent"]) -> tuple[Transition, Episode]:
        """Take one step in every world, and restart those whose episode or phase is over."""
        schedule = self.schedule
        before, mode = self.observe(), schedule.mode()
        moving, learning = mode < REST, schedule.learning.index_select(0, schedule.phase)
        if schedule.explores:
            forced = any_action(self.spaces, before, self.exploration.pair(before.time)[0])
            action = torch.where(mode == EXPLORE, forced, action)
        reward, terminated = self.move(action, moving)
        reward, terminated = reward * moving, terminated & moving
        after, cut = self.observe()._replace(time=before.time + 1), self.cut_short()
        episode, afresh = schedule.advance(reward, terminated if cut is None else terminated | cut)
        self.restart(afresh)
        truncated = (episode.steps > 0) & ~terminated
        online = moving & learning
        return Transition(before, action, reward, after, terminated, truncated, online, learning, moving), episode

    def publish(self, per_state: Float[Tensor, "*any state"]) -> Float[Tensor, "*any numbered"]:
        """Renumber the last axis from the agents' state indices to the numbers that users know."""
        return per_state

    def tallies(self) -> Tallies:
        return {}


def interact(env: Env, agent: Agent) -> tuple[Transition, Episode]:
    """Let every agent take one step in its world, and learn from it."""
    observation = env.observe()
    if type(agent).sense is not Agent.sense:  # the others are spared working out the moment
        agent.sense(observation, env.moment())
    transition, episode = env.step(agent.act(observation))
    agent.learn(transition)
    return transition, episode
