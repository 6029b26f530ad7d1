"""What an agent is told about its world before it starts."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from torchsr.core.arena import Arena
from torchsr.core.guide import Guide
from torchsr.core.kinds import ActionKind, Discrete, Heading, Image, ObservationKind, Position, Vector


class Numbering(NamedTuple):
    """The numbers by which users know the agent's states. A maze's tensors leave out its permanent walls."""

    numbers: tuple[int, ...]
    size: int
    """How many numbers there are, with those left out."""


@dataclass(frozen=True)
class Spaces:
    """The sizes and the kind of a world. They hold for the whole population, in every phase.

    ``Spaces.of(Discrete(8), Discrete(2))`` makes one from the kinds of its observations and actions.
    """

    actions: int
    states: int
    """The number of distinct observations; 0 in a world that shows images or points."""
    stochastic: bool = False
    """The same action after the same observation can have different outcomes."""
    shows_ahead: bool = False
    """Observations carry ``ahead``, where each action leads, in every phase."""
    fixed_goals: bool = False
    """The states that end an episode are the same throughout."""
    goals_pay_alike: bool = True
    """What a goal pays does not depend on the move that entered it."""
    guide: Guide | None = None
    """Who leads the agent about beforehand, in worlds that have one."""
    image: tuple[int, int] | None = None
    """The height and width of the grey frames, as bytes, in a world that shows them."""
    variables: int = 1
    """The symbols, each one of ``states``, that a memory is shown at once."""
    arena: Arena | None = None
    """The floor of a continuous world. There an observation is [x, y], and the one action is a heading in radians."""
    aliased: bool = False
    """What is observed is not the state: several states may look alike."""
    numbering: Numbering | None = field(default=None, repr=False)
    """None if users know the states by the agent's own numbers."""
    hold: int = 1
    """The steps for which a chosen action is repeated, before the agent may choose again."""
    parts: tuple[int, ...] = ()
    """Where a numbered observation has structure, which ``Observation.parts`` shows: how many values each part has."""
    is_graph: bool = False
    """It has no walls to be seen, so an agent is told ``ahead`` only if its settings ask for that."""
    gambles: bool | None = None
    """Places pay by chance, or their rewards drift. None if the world does not say."""
    has_a_favourite: bool = False
    """Of the places that pay, one does so more often than not, and the others do not."""
    needs_memory: bool = False
    """What has just paid will not pay next, and no observation shows it, as in a radial maze."""
    baits: int = 0
    """The most places that pay once in a trial."""
    outcomes: int | None = None
    """The most outcomes that one observation and action can have, if that is known. It only sizes tables."""
    scenes: int = 1
    """How many ways the protocol has of laying the world out. This too only sizes tables."""
    opening: "Spaces | None" = field(default=None, repr=False)
    """The world as its first phase has it, if later phases add something. See ``first``."""
    labels: Any = field(default=None, repr=False, compare=False)
    """Where observations are numbered as they come, the Module that holds the numbers. They go with the agents."""

    @property
    def first(self) -> "Spaces":
        """The spaces from which defaults are chosen, so that later phases do not change what happens before them."""
        return self.opening or self

    @classmethod
    def of(cls, observation: ObservationKind, action: ActionKind, **traits: Any) -> Self:
        """Return the spaces of a world of these kinds. The keywords are the other fields, such as ``stochastic``."""
        if isinstance(observation, Position) != isinstance(action, Heading):
            raise TypeError(f"headings and positions go together, but here are {observation} and {action}")
        actions = action.n if isinstance(action, Discrete) else 1
        match observation:
            case Discrete(n):
                return cls(actions, n, **traits)
            case Image(height, width):
                return cls(actions, 0, image=(height, width), **traits)
            case Position(arena):
                return cls(actions, 0, arena=arena, **traits)
            case Vector(length):
                return cls(actions, 0, variables=length, **traits)
        raise TypeError(f"{observation!r} is none of Discrete, Image, Position and Vector")

    @property
    def hides_place(self) -> bool:
        """Different places look alike. An aliased world with a numbering hides something else, such as a cue."""
        return self.aliased and self.numbering is None

    @property
    def observation(self) -> ObservationKind:
        """The kind of the observations."""
        if self.arena:
            return Position(self.arena)
        if self.image:
            return Image(*self.image)
        return Discrete(self.states) if self.states else Vector(self.variables)

    @property
    def action(self) -> ActionKind:
        """The kind of the actions."""
        return Heading() if self.arena else Discrete(self.actions)
