"""The phases of a protocol, as a config gives them."""

from collections.abc import Sequence
from typing import Self, TypeVar

from pydantic import Field, model_validator

from torchsr.core.errors import UserError, suggest
from torchsr.core.settings import Count, Settings, inherited
from torchsr.core.spaces import Spaces

LONGEST_WINDOW = 60  # of a criterion; its trials are the bits of one number
MOST_TO_CRITERION = 1000
MOST_REPEATED = 2000  # phases


class Criterion(Settings):
    correct: int = Field(strict=True, ge=1)
    """How many trials must be correct."""
    of: int = Field(strict=True, ge=1, le=LONGEST_WINDOW)
    """Among how many of the phase's latest that were judged."""
    count_forced: bool = False
    """Let forced trials count towards the phase's `episodes`. By default they come on top of those."""

    @model_validator(mode="after")
    def _can_be_met(self) -> Self:
        if self.correct > self.of:
            raise ValueError(f"{self.correct} correct of {self.of} can never be met")
        return self


class Phase(Settings):
    """One ``[[protocol]]`` table. A world's own subclass adds what can change in that world."""

    name: str = ""
    """A label for the reader."""
    steps: Count | None = None
    """The phase ends after this many steps."""
    episodes: Count | None = None
    """The phase ends after this many episodes. With neither limit, it lasts to the end of the run."""
    max_steps: Count | None = None
    """Cut episodes short at this length, in place of `env.max_steps`."""
    explore: bool = False
    """Replace the agent's actions by random ones."""
    rest: bool = False
    """The agent does not move. Each step it still replays or plans as much as after a move."""
    learn: bool = True
    """False makes a test phase, in which the agent acts but does not learn."""
    criterion: Criterion | None = None
    """The phase also ends at [a criterion](tasks.md#criteria), as in `{ correct = 8, of = 10 }`. Without `steps` or
    `episodes`, it ends after 1,000 episodes at the latest."""
    repeat: int | None = Field(default=None, strict=True, ge=1, le=MOST_REPEATED)
    """Run this phase, or the block of phases that ends with it, so many times in all."""
    repeat_from: str | None = None
    """The name of the earlier phase with which that block begins."""

    _written_as: int | None = None  # its number in the config, where repeats have changed that

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.rest and (self.steps is None or self.episodes is not None or self.explore):
            raise ValueError("a phase with rest = true needs steps, and takes neither episodes nor explore")
        if inherited(self, Phase, "repeat_from") is not None and self.repeat is None:
            raise ValueError("repeat_from needs repeat, the number of times that the phases run")
        if criterion := self.criterion_to_meet:
            if self.rest:
                raise ValueError("a phase with rest = true has no trials, and so takes no criterion")
            if self.endless:
                self.episodes = MOST_TO_CRITERION
            if isinstance(self.episodes, int) and self.episodes < criterion.of:
                raise ValueError(f"the criterion looks at {criterion.of} trials, but episodes = {self.episodes}")
        return self

    @property
    def criterion_to_meet(self) -> Criterion | None:
        found: Criterion | None = inherited(self, Phase, "criterion")
        return found

    def key_in_config(self, number: int) -> str:
        """Return how a message names the phase that is run as this number."""
        return f"protocol.{number if self._written_as is None else self._written_as}"

    @property
    def endless(self) -> bool:
        return self.steps is None and self.episodes is None

    def episode_length(self, default: Count | None) -> Count | None:
        """Return the length at which this phase's episodes are cut."""
        return self.max_steps or default

    def without_effect(self, spaces: Spaces) -> dict[str, str]:
        return super().without_effect(spaces) | ({"max_steps": "the phase is one of rest"} if self.rest else {})


P = TypeVar("P", bound=Phase)


def unrolled(protocol: Sequence[P]) -> list[P]:
    """Return the phases in the order in which they run, with each repeat written out. Blocks may be nested."""
    phases: list[P] = []
    begins: list[int] = []  # where each of the config's phases first runs
    for number, phase in enumerate(protocol):
        times = inherited(phase, Phase, "repeat")
        begins.append(len(phases))
        phases.append(phase.model_copy(update={"repeat": None, "repeat_from": None} if times else None))
        phases[-1]._written_as = number
        if times:
            block = phases[begins[_first_of_block(protocol, number)] :]
            if len(phases) + len(block) * (times - 1) > MOST_REPEATED:
                raise UserError(f"protocol.{number}.repeat = {times} would make more than {MOST_REPEATED:,} phases.")
            phases += block * (times - 1)
    return phases


def _first_of_block(protocol: Sequence[Phase], last: int) -> int:
    name, names = protocol[last].repeat_from, [phase.name for phase in protocol[: last + 1]]
    if name is None:
        return last
    if names.count(name) != 1:
        problem = "several phases have that name." if name in names else "no phase up to this one has that name."
        advice = "" if name in names else f" {suggest(name, [known for known in names if known])}"
        raise UserError(f"protocol.{last}.repeat_from = '{name}', but {problem}{advice}")
    return names.index(name)
