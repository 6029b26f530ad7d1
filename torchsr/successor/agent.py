"""The successor-feature agent of the DHTM paper, over any memory."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import torch
from jaxtyping import Bool, Float, Int
from pydantic import Field
from torch import Tensor

from torchsr.core.errors import UserError
from torchsr.core.figures import Figures
from torchsr.core.indexing import assign, one_hot
from torchsr.core.kinds import Accepts, Discrete, Image
from torchsr.core.memory import Memory
from torchsr.core.population import Population
from torchsr.core.products import surely_none
from torchsr.core.random import choose
from torchsr.core.roles import Agent, Moment, Observation, Tallies, Transition
from torchsr.core.settings import Count, inherited
from torchsr.core.spaces import Spaces
from torchsr.successor.camera import EventCamera
from torchsr.successor.filmstrip import Shot, filmstrip
from torchsr.successor.heads import HEADS, HeadSettings
from torchsr.successor.planner import OUTCOMES, Planner, PlannerSettings, outcome_of
from torchsr.successor.pooler import PoolerSettings, SpatialPooler
from torchsr.successor.scores import Scores


class SuccessorSettings(PoolerSettings, HeadSettings, PlannerSettings):
    map_from: Count = 1
    """The episode, counted from 1, with which the value maps begin."""
    parts: bool | None = Field(default=None, strict=True)
    """Give the memory [an observation's parts](gymnasium.md#observations-with-parts), and not its number. That page
    gives each model's default."""

    def takes_parts(self, spaces: Spaces) -> bool:
        return bool(spaces.parts and inherited(self, SuccessorSettings, "parts"))

    def shown(self, spaces: Spaces) -> Spaces:
        """Return the spaces of the symbols that the memory gets in a world."""
        if spaces.image:
            return Spaces(spaces.actions, self.symbols, variables=self.variables)
        if self.takes_parts(spaces):
            return Spaces(spaces.actions, max(*spaces.parts, OUTCOMES), variables=len(spaces.parts) + 1)
        return Spaces(spaces.actions, spaces.states)

    def without_effect(self, spaces: Spaces) -> dict[str, str]:
        return super().without_effect(spaces) | ({} if spaces.parts else {"parts": "this world shows no parts"})


class SuccessorAgent(Agent):
    """Values an action by the discounted symbols that will follow it, times each symbol's reward.

    A subclass names its ``Memory``, whose settings then join the agent's own. Frames pass through an event camera and
    a spatial pooler; a numbered state is the memory's one symbol, or its parts are the memory's variables.
    """

    Settings: ClassVar[Any] = SuccessorSettings
    Memory: ClassVar[type[Memory]]
    usual_steps = 6000
    accepts = Accepts((Discrete, Image))
    fitted_settings = ("reward_rate", "linear_rate", "mlp_rate", "rate", "gamma", "inverse_temperature")

    symbols: Int[Tensor, "agent variable"]  # of the last observation
    q: Float[Tensor, "agent action"]  # 0 where there is no choice
    target: Float[Tensor, "agent symbol"]  # the successor features that the head was last taught

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "Memory" in vars(cls) and not issubclass(cls.Settings, cls.Memory.Settings):
            cls.Settings = type(f"{cls.__name__}Settings", (cls.Memory.Settings, cls.Settings), {})

    @classmethod
    def refusal_of(cls, spaces: Spaces) -> str | None:
        if refusal := super().refusal_of(spaces):
            return refusal
        memory = getattr(cls, "Memory", Memory)
        if refusal := memory.accepts.refusal(Discrete(spaces.states), spaces.action):
            shows = refusal.replace("shows", "gives the agent's memory", 1)
            return shows.replace("It takes", f"The memory {memory.__name__} takes", 1)
        return None

    def __init__(self, settings: SuccessorSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        self.camera: EventCamera | None = None
        self.pooler: SpatialPooler | None = None
        shown, self.takes_parts = settings.shown(spaces), settings.takes_parts(spaces)
        self.reads_labels = not self.takes_parts
        places = math.prod(spaces.image) if spaces.image else spaces.states
        if spaces.image:
            self.camera, self.pooler = EventCamera(places, population), SpatialPooler(settings, places, population)
        self.memory = self.Memory(settings, shown, population)
        self.planner = Planner(settings, shown, population, sees_outcome=self.takes_parts)
        if settings.head == "per-variable" and self.memory.groups != shown.variables:
            raise UserError(
                f"model.head = 'per-variable' needs a hidden variable for each of the {shown.variables} observed, "
                f"and {type(self.memory).__name__} has {self.memory.groups}."
            )
        head, width = HEADS[settings.head], shown.variables * shown.states
        self.head = head(settings, self.memory.features, self.memory.groups, width, population)
        self.scores = Scores(shown, places, bool(spaces.image), settings.map_from, population)
        self.stream = population.stream("act")
        self.register_buffer("symbols", torch.zeros(population.size, shown.variables, dtype=torch.int64))
        self.register_buffer("q", torch.zeros(population.size, spaces.actions))
        self.register_buffer("target", torch.zeros(population.size, width))

    def _take_in(
        self,
        seen: Observation,
        action: Tensor,
        first: Tensor,
        where: Bool[Tensor, " agent"],
        online: Bool[Tensor, " agent"],
        outcome: Int[Tensor, " agent"],
    ) -> Float[Tensor, "agent variable symbol"]:
        """Encode an observation and show it to the memory; return what that expected."""
        symbols = seen.state[:, None]
        if self.takes_parts:
            assert seen.parts is not None
            symbols = torch.cat([seen.parts, outcome[:, None]], 1)
        if self.camera and self.pooler:
            events = self.camera(seen.state, first, where) & where[:, None]
            symbols = self.pooler(events)
            self.pooler.learn(events, symbols, online)
        assign(self.symbols, symbols, where)
        expected = self.memory.observe(self.symbols, action, first, where)
        self.memory.learn(online)
        return expected

    def _present(self) -> tuple[Float[Tensor, "agent symbol"], Float[Tensor, "agent feature"]]:
        """Return the last observation, φ₀, and the belief."""
        return one_hot(self.symbols, self.memory.spaces.states).flatten(1), self.memory.belief(self.memory.present())

    def sense(self, observation: Observation, moment: Moment) -> None:
        """Take in an episode's first observation. Then plan, and teach the head the n-step target (eqs. 15 and 16)."""
        begins, nothing = moment.first & moment.moving, torch.zeros_like(observation.time)
        if not surely_none(begins):
            expected = self._take_in(observation, nothing, moment.first, begins, begins & moment.online, nothing)
            self.scores.begin(expected, begins)
        choosing = moment.moving & (observation.available.sum(1) > 1)
        plan, (seen, belief) = self.planner(self.memory, self.head, moment.moving, choosing), self._present()
        future = plan.generated + plan.tail
        values = self.planner.worth(torch.cat([self.head(belief[:, None]), (seen + plan.generated)[:, None]], 1))
        places = self.camera.events if self.camera else one_hot(observation.state, self.spaces.states) > 0
        self.scores.note_plan(future.view_as(self.scores.expected), values, places, moment.moving)
        assign(self.q, plan.q, moment.moving)
        assign(self.target, seen + future, moment.moving)
        self.head.learn(belief, self.target, moment.online)

    def action_probabilities(self, observation: Observation) -> Float[Tensor, "agent action"]:
        """Return the policy, once it has sensed."""
        return self.planner.policy(self.q[:, None], observation.available[:, None])[:, 0]

    def act(self, observation: Observation) -> Int[Tensor, " agent"]:
        return choose(self.action_probabilities(observation), self.stream.pair(observation.time)[1])

    def learn(self, step: Transition) -> None:
        going_on, outcome = torch.zeros_like(step.moved), outcome_of(step.reward, step.terminated)
        expected = self._take_in(step.next_observation, step.action, going_on, step.moved, step.online, outcome)
        self.scores.note_observation(self.symbols, expected, step.moved)
        seen, belief = self._present()
        self.planner.learn(seen, step.reward, step.terminated, step.online)
        self.head.learn(belief, seen, step.online & step.terminated)  # nothing follows the end

    def values(self) -> Float[Tensor, "agent place"]:
        """Return the head's value when each state was last met; for images, its mean over each pixel's events."""
        return self.scores.maps[:, 0]

    def activity(self, observation: Observation) -> Float[Tensor, "agent unit"]:
        return self._present()[1]

    def tallies(self) -> Tallies:
        return self.scores.tallies()

    def rehearsal_figures(self, rehearsal: Iterator[tuple[Self, bool]]) -> Figures:
        if not self.spaces.image:
            return {}
        shots = ((copy._shot(), ended) for copy, ended in rehearsal)
        return {"predictions/episode": filmstrip(shots, self.spaces.image)}

    def _shot(self) -> Shot:
        assert self.camera
        parts = self.camera.previous, self.camera.events, self.scores.expected, self.head(self._present()[1][:, None])
        return Shot(*(part.reshape(1, -1).clone() for part in parts))
