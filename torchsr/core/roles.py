"""The role of an agent, and what it exchanges with a world (``torchsr.core.env``).

All of a role's state lives in buffers and parameters whose first axis is the agent. A step changes them in place,
never reads a tensor's value on the host, and has no loop over agents: that is what lets it be compiled, captured in
a CUDA graph, cut into chunks and checkpointed with no further code.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor, nn

from torchsr.core.described import Described
from torchsr.core.figures import Figures, Preparation
from torchsr.core.geometry import FloorPlan
from torchsr.core.kinds import Accepts, Discrete, Heading, Image, Position, Vector
from torchsr.core.population import Population
from torchsr.core.random import choose
from torchsr.core.settings import Settings
from torchsr.core.spaces import Spaces

Tallies = dict[str, tuple[Shaped[Tensor, " agent"], Shaped[Tensor, " agent"]]]
"""By name, each agent's running sum and count. Their ratio goes to TensorBoard and the metrics."""


class Observation(NamedTuple):
    """What each agent senses."""

    state: Shaped[Tensor, "agent ..."]
    """In a finite world, the index of the observed state. In a world of images, the frame. In an arena, [x, y]."""
    time: Int[Tensor, " agent"]
    """The steps that the agent has lived: its counter for random draws."""
    available: Bool[Tensor, "agent action"]
    """The actions open to it; never none."""
    ahead: Int[Tensor, "agent action"] | None = None
    """The state that each action leads to, in worlds that show it; -1 in a phase that does not."""
    position: Float[Tensor, "agent 2"] | None = None
    """Where it truly is, in an arena. This is for scores, and for agents that are meant to see it."""
    context: Int[Tensor, " agent"] | None = None
    """Likewise: which of the protocol's distinct scenes it is in, from 0, if there are several."""
    parts: Int[Tensor, "agent part"] | None = None
    """What a numbered observation is made of, such as the cells of a view, in a world that has ``spaces.parts``."""


class Transition(NamedTuple):
    """One step of each agent."""

    observation: Observation
    action: Shaped[Tensor, " agent"]
    """The action taken, which a phase of forced exploration overrules."""
    reward: Float[Tensor, " agent"]
    next_observation: Observation
    """Where the move ended, never the next episode's start."""
    terminated: Bool[Tensor, " agent"]
    """The episode ended and nothing follows: do not bootstrap."""
    truncated: Bool[Tensor, " agent"]
    """The episode was cut short: bootstrap from ``next_observation``."""
    online: Bool[Tensor, " agent"]
    """Learn from this move. False at rest, in a test phase and after the protocol's end."""
    offline: Bool[Tensor, " agent"]
    """Replay or plan. True wherever ``online`` is, and at rest."""
    moved: Bool[Tensor, " agent"]
    """The agent took this step, so its beliefs must follow, even in a test phase."""


class Moment(NamedTuple):
    """Where each agent stands in its protocol, before a step."""

    first: Bool[Tensor, " agent"]
    """The step is the first of an episode."""
    moving: Bool[Tensor, " agent"]
    online: Bool[Tensor, " agent"]
    """The last two are what ``moved`` and ``online`` will be in the step's ``Transition``."""


def any_action(spaces: Spaces, observation: Observation, draw: Float[Tensor, " agent"]) -> Shaped[Tensor, " agent"]:
    """Pick evenly among the available actions, or among all headings."""
    return 2 * math.pi * draw if spaces.arena else choose(observation.available.float(), draw)


class Agent(Described, ABC):
    """A population of learners. A subclass registers its state in ``__init__`` and defines ``act`` and ``learn``."""

    Settings: ClassVar[Any] = Settings
    """The subclass of ``Settings`` for the config's ``[model]`` table."""
    kernel: ClassVar[str | None] = None
    """The module that restates this very class for the fused backend. A subclass does not inherit it."""
    usual_steps: ClassVar[int] = 40_000
    """The default length of a run whose protocol has no end."""
    usual_agents: ClassVar[int] = 1024
    """The default size of a population."""
    accepts: ClassVar[Accepts] = Accepts((Discrete, Vector))
    """The kinds of observation and action that it can work with."""
    sees_images: ClassVar[bool] = False
    """A short way to add ``Image`` to ``accepts``."""
    sees_points: ClassVar[bool] = False
    """A short way to add ``Position`` and ``Heading``."""
    takes_lessons: ClassVar[bool] = False
    """It learns from the walks of a world's guide."""
    class_without_guide: ClassVar["type[Agent] | None"] = None
    """What runs under this very class's name in a world that has no guide."""
    prepares_on_device: ClassVar[bool] = False
    """``prepare`` is called with the agent on the run's device, and not on the CPU."""
    run_device: torch.device = torch.device("cpu")
    """The run's device, known from ``prepare`` on, for an agent that prepares on the CPU and sends some work there."""
    cpu_chunk: ClassVar[int | None] = None
    """The most agents that a CPU takes at once by default, if that is fewer than fit."""
    fitted_settings: ClassVar[tuple[str, ...]] = ()
    """The settings that ``fit choices`` estimates. If your class names none, it estimates the real numbers that you
    declared, as well as those that a built-in parent names. To be fitted, the class needs a method
    ``action_values(observation)`` or ``action_probabilities(observation)``, which returns [agent, action]."""

    def __init__(self, settings: Any, spaces: Spaces, population: Population) -> None:
        super().__init__()
        self.spaces = spaces
        self._describe(settings, population)
        self._cautioned = False  # a rollout has shown its cautions
        self._beyond_kernel = settings.beyond_kernel() if isinstance(settings, Settings) else None

    def __init_subclass__(cls, **options: Any) -> None:
        """Keep ``accepts`` and its two short forms in step, whichever a class has set."""
        super().__init_subclass__(**options)
        kinds = cls.accepts
        if "accepts" in vars(cls):
            cls.sees_images, cls.sees_points = Image in kinds.observations, Position in kinds.observations
        elif (cls.sees_images, cls.sees_points) != (Image in kinds.observations, Position in kinds.observations):
            plain = [kind for kind in kinds.observations if kind not in (Image, Position)]
            seen = (*plain, *[Image] * cls.sees_images, *[Position] * cls.sees_points)
            cls.accepts = Accepts(seen, (Discrete, Heading) if cls.sees_points else (Discrete,))

    @classmethod
    def refusal_of(cls, spaces: Spaces) -> str | None:
        """Return why it cannot live in a world, as the end of "the world, which ...", or None if it can."""
        return cls.accepts.refusal(spaces.observation, spaces.action)

    @classmethod
    def composed(cls, table: dict[str, Any], find_memory: Callable[[str], Any]) -> tuple[type["Agent"], Any]:
        """Return the class that runs a ``[model]`` table and its ``Settings``, for a model made of named parts."""
        return cls, cls.Settings

    def prepare(self, report: Callable[[float], None]) -> None:
        """Learn whatever comes before the first step, reporting the share done. A checkpoint skips this."""

    def invent_preparation(self, noise: torch.Generator) -> None:
        """Put noise in place of what ``prepare`` would take minutes to learn, for the short trial of a new kernel."""
        for tensor in self.state_dict().values():
            if tensor.dtype == torch.float32 and tensor.dim() > 2 and not tensor.any():
                tensor.uniform_(0, 2 / tensor.shape[-1], generator=noise)

    def sense(self, observation: Observation, moment: Moment) -> None:
        """Bring beliefs up to date, once before each ``act``. ``learn`` never meets an episode's start in time."""

    @abstractmethod
    def act(self, observation: Observation) -> Shaped[Tensor, " agent"]:
        """Return an available action, and change nothing."""

    @abstractmethod
    def learn(self, step: Transition) -> None:
        """Learn from one step. An agent for which ``moved`` and ``offline`` are both false must not change."""

    def values(self) -> Float[Tensor, "agent state"] | None:
        """Return the value of each state, if the model has one."""
        return None

    def successors(self) -> Float[Tensor, "agent state future"] | None:
        """Return the successor representation over states, if the model has one."""
        return None

    def activity(self, observation: Observation) -> Float[Tensor, "agent unit"] | None:
        """Return its belief, once it has sensed, for neural read-outs. A model with ``successors`` needs none."""
        return None

    def tallies(self) -> Tallies:
        """Return running sums and counts, whose ratios become curves and metrics."""
        return {}

    def cautions(self) -> list[str]:
        """Return what a user should be warned of when a run ends, such as a limit that it has reached."""
        return []

    def make_figures(self, env: Any) -> Figures:
        """Return figures of its own, by name. A run puts them in TensorBoard now and then, and in ``figures/``."""
        return {}

    def rehearsal_figures(self, rehearsal: Iterator[tuple[Self, bool]]) -> Figures:
        """Like ``make_figures``, for figures of behaviour.

        Each item is a copy of the first agent after one more step in its world, and whether that ended an episode.
        """
        return {}

    def show_preparation(self) -> Preparation:
        """Return the curves and figures of what ``prepare`` learned."""
        return Preparation()

    def values_plan(self, agent: int = 0) -> FloorPlan | None:
        """Return where its ``values`` lie, if they are not those of the world's states."""
        return None

    def kernel_sizes(self) -> dict[str, int]:
        """Return the fields of ``Sizes`` that its kernel is compiled for."""
        return {}

    def host_work(self, device: torch.device, threads: int) -> list[str]:
        """Return the work that stays on the host when it runs on a GPU."""
        return []


class Periodic(nn.Module, ABC):
    """A part of an agent with work that is done now and then, such as a batch of training.

    That work comes between steps, so it may read tensors on the host.
    """

    period: int
    batch_kernel: ClassVar[str | None] = None
    """The module that restates this very class's ``consolidate`` for the fused backend."""

    @abstractmethod
    def consolidate(self, alive: Bool[Tensor, " agent"]) -> None:
        """Do the work that is due when the run's clock is a multiple of ``period``. Others than ``alive`` stay put."""

    def compile_kernels(self) -> None:
        """Compile any kernel that ``consolidate`` calls, so that a run's speed does not include that."""

    def expect(self, steps: int | None) -> int:
        """Hear that at most so many steps come next, or None once they are over, so as to skip what they cannot reach.

        Return the size of those steps' work. A CUDA graph is captured again when that changes.
        """
        return 0

    def host_work(self, device: torch.device, threads: int) -> list[str]:
        """Return the work that stays on the host when it runs on a GPU."""
        return []


def periodic_parts(module: nn.Module) -> list[Periodic]:
    return [part for part in module.modules() if isinstance(part, Periodic)]


def consolidate_due(parts: list[Periodic], now: int, alive: Bool[Tensor, " agent"]) -> None:
    """Do the periodic work that is due after so many steps."""
    for part in parts:
        if now % part.period == 0:
            part.consolidate(alive)
