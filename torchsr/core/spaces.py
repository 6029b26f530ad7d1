"""What an agent is told about its world before it starts."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from torchsr.core.guide import Guide

if TYPE_CHECKING:
    from torchsr.core.arena import Arena


@dataclass(frozen=True)
class Spaces:
    """The sizes and the kind of a world. They hold for the whole population, in every phase."""

    actions: int
    states: int
    """The number of distinct observations; 0 in a world that shows images or points."""
    stochastic: bool = False
    """The same action after the same observation can have different outcomes."""
    shows_ahead: bool = False
    """Observations carry ``ahead``, where each action leads."""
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
    arena: "Arena | None" = None
    """The floor of a continuous world. There an observation is [x, y], and the one action is a heading in radians."""
