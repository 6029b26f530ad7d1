"""The settings of a finite world, and what the phases of a protocol can change in it."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from torchsr.core.env import EnvSettings
from torchsr.core.schedule import Phase
from torchsr.core.settings import Count, Reward, Settings, Share, Weight, inherited

MOST_CUES = 64


def as_list(places: object) -> object:
    return places if isinstance(places, list) else [places]


Places = Annotated[list[Any], BeforeValidator(as_list)]
"""One place or a list of them; each world reads its own kind."""


class FiniteSettings(EnvSettings):
    slip: Share = 0.0
    """The chance that one of the other actions is carried out instead of the chosen one."""
    step_reward: Reward = 0.0
    """Added to the reward of every move; negative for a cost."""
    goals_pay: Literal["entry", "exit"] = "entry"
    """Whether entering a goal pays and ends the episode, or the one action out of it does, as in Russek et al."""
    places: dict[str, Any] = Field(default_factory=dict)
    """Names for places, for use in the protocol."""


class Changes(Settings):
    """What a phase or a cue can change."""

    walls: Places | None = None
    """Places that become walls."""
    open: Places | None = None
    """Places that stop being walls."""
    goals: Places | None = None
    """From now on, the places that end an episode. A new goal pays 1 unless `rewards` says otherwise."""
    rewards: dict[str, Reward] | None = None
    """What places pay from now on. A place that is no goal pays on each entry, and the episode goes on."""
    chances: dict[str, Share] | None = None
    """From now on, [the chance](tasks.md#rewards-that-pay-with-a-chance) that a place pays its reward."""
    start: Places | None = None
    """Where episodes begin from now on; one of several is drawn at random."""

    @model_validator(mode="after")
    def _somewhere_to_start(self) -> Self:
        if self.start == []:
            raise ValueError("start and place need at least one place")
        return self


class Cue(Changes):
    """One kind of trial. Its changes lie on top of the phase's, for that trial alone."""

    name: str = Field("", pattern=r"^(\S.*)?$")
    """What the agent is shown. Cues with the same name look alike, and one without a name is not shown."""
    weight: Weight = 1.0
    """How often it is drawn, relative to the others."""


class Drift(Settings):
    """A Gaussian random walk for each agent and place, which takes a step between trials."""

    of: Literal["chances", "rewards"] = "chances"
    """What drifts."""
    step: Weight = 0.025
    """The standard deviation of a step."""
    low: Reward = 0.0
    """The walk is reflected here."""
    high: Reward = 1.0
    """And here."""
    at: Places | None = None
    """The places. By default they are the goals, and `[]` stops the drift."""
    start: Literal["random", "given"] = "random"
    """Whether the walks begin anywhere between the bounds, or at the places' own chances or rewards."""


class FinitePhase(Changes, Phase):
    """All but `in_turn` and `place` hold until a later phase changes them again."""

    in_turn: bool = False
    """In this phase, take the starts in order."""
    place: Places | None = None
    """In this phase, put the agent here for episodes of a single step (or of `max_steps`)."""
    drift: Drift | None = None
    """From now on, chances or rewards [drift](tasks.md#drift) from trial to trial."""
    used_up: Places | None = None
    """From now on, the places that [pay only once](tasks.md#rewards-that-are-used-up) in a trial."""
    ends_when_used_up: bool | None = None
    """From now on, whether a trial ends once each of those that holds a reward has been visited."""
    cues: list[Cue] | None = Field(default=None, max_length=MOST_CUES)
    """From now on, one of these [cues](tasks.md#cues) is drawn for each trial. `[]` takes them away."""
    cue_at: Places | None = None
    """From now on, where the cue is shown: some places, or `"everywhere"`. At first it is where the trial begins."""

    @model_validator(mode="after")
    def _somewhere_to_begin(self) -> Self:
        if self.place == []:
            raise ValueError("start and place need at least one place")
        return self

    def episode_length(self, default: Count | None) -> Count | None:
        return super().episode_length(1 if self.place else default)

    def element(self, key: str) -> Any:
        """Return one of the keys from ``drift`` on, unless a user's subclass has taken that name for its own use."""
        return inherited(self, FinitePhase, key)
