"""The kinds of observation and action. A world declares which it has, and a model which it accepts."""

from dataclasses import dataclass, field
from typing import ClassVar

from torchsr.core.arena import Arena


@dataclass(frozen=True)
class Discrete:
    """A whole number from 0 to ``n - 1``: a state, a symbol or an action."""

    words: ClassVar[str] = "numbered states"

    n: int


@dataclass(frozen=True)
class Image:
    """A grey frame of bytes."""

    words: ClassVar[str] = "images"

    height: int
    width: int


@dataclass(frozen=True)
class Position:
    """A point [x, y] on the floor of an arena."""

    words: ClassVar[str] = "points"

    arena: Arena = field(repr=False)


@dataclass(frozen=True)
class Vector:
    """A row of real numbers."""

    words: ClassVar[str] = "vectors of real numbers"

    length: int


@dataclass(frozen=True)
class Heading:
    """An action that is a direction, in radians."""


ObservationKind = Discrete | Image | Position | Vector
ActionKind = Discrete | Heading


@dataclass(frozen=True)
class Accepts:
    """The kinds that a model or a memory can work with, such as ``Accepts((Discrete, Image))``."""

    observations: tuple[type[ObservationKind], ...] = (Discrete,)
    actions: tuple[type[ActionKind], ...] = (Discrete,)
    advice: str = ""
    """A sentence for whoever is refused."""

    def refusal(self, observation: ObservationKind, action: ActionKind) -> str | None:
        """Return what a world does that is not accepted, and what is, or None if all is well."""
        if not isinstance(observation, self.observations):
            accepted = " or ".join(kind.words for kind in self.observations)
            return f"shows {observation.words}. It takes {accepted}. {self.advice}".rstrip()
        if not isinstance(action, self.actions):
            has = "headings as its actions" if isinstance(action, Heading) else "numbered actions"
            return f"has {has}. It takes the other kind. {self.advice}".rstrip()
        return None
