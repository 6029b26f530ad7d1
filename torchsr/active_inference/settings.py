"""The two-level agent's settings."""

from typing import Self

from pydantic import Field

from torchsr.core.errors import UserError
from torchsr.core.settings import Count, Reward, Settings, Share, Switch, Weight
from torchsr.core.spaces import Spaces


class ActiveInferenceSettings(Settings):
    maps: int = Field(4, strict=True, ge=1, le=1 << 20)
    """The pool of separately learned maps. Agent k has map k mod `maps`."""
    space_clones: int = Field(20, strict=True, ge=1, le=256)
    """Clones of each view."""
    space_states: int = Field(71, strict=True, ge=1, le=1024)
    """Room for the spatial map. A larger one loses its least visited states."""
    space_steps: Count = 100_000
    """The most steps of the guided tour to learn from. The W-maze's has about 76,000."""
    space_tries: Count = 20
    """The most restarts in search of an exact spatial map."""
    task_clones: int | None = Field(None, strict=True, ge=1, le=256)
    """Clones of each task symbol. Default: 10, or 32 if several rules are taught."""
    task_visits: Count = 8000
    """Guided visits to learn the task from."""
    task_accuracy: Share = 0.75
    """The chance that the guide leads to the due arm, and not to a random one."""
    depth: int = Field(5, strict=True, ge=1, le=7)
    """The steps of a spatial policy."""
    space_precision: Weight = 0.5
    """γ at level 1."""
    task_precision: Weight = 0.5
    """γ at level 2."""
    sharpness: Weight = 16.0
    """The next arm is drawn from Q(π) raised to this power. The paper has 1, and its code 16."""
    habit: Weight = 1.0
    """The weight of ln E, the moves that paid in the lessons; 0 makes it flat."""
    reward_preference: Reward = 5.0
    """Level 2's preference for a rewarded symbol, where an unrewarded one has 0."""
    threshold: Reward = -14.8
    """Level 1 reports when its free energy falls below this. The goal's preference is 15."""
    disrupt: Switch = False
    """Lesion: level 2's belief becomes uniform before each transition."""
    cut_bottom_up: Switch = False
    """Lesion: level 2 chooses once, and hears nothing more."""
    ablate_information: Switch = False
    """Lesion: both levels plan without the information term."""

    def resolve(self, spaces: Spaces) -> Self:
        if spaces.guide is None:
            raise UserError(
                "active-inference learns its maps on guided walks, which this world lacks. Use --env w-maze."
            )
        if self.task_clones is None:
            self.task_clones = 10 if spaces.guide.rules == 1 else 32
        return self
