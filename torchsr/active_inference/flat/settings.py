"""The flat agent's settings."""

from typing import Self

from pydantic import Field

from torchsr.core.settings import Count, Discount, Settings, Share, Weight
from torchsr.core.spaces import Spaces

USUAL_CLONES = 20
USUAL_OUTCOMES = 32
# A few choices that pay by chance: it must forget and look again soon enough to follow a reversal.
AMONG_GAMBLES = {"retention": 0.85, "staleness": 50, "period": 5, "precision": 1.0}
# More patterns of baits than it can tell apart: confident choices would go back to what has just paid.
BEYOND_ITS_CLONES = {"precision": 0.03}


class FlatSettings(Settings):
    clones: int | None = Field(default=None, strict=True, ge=1, le=256)
    """The most states for one observation. Default: 20, or 1 in a maze that shows its state and does not slip."""
    spare_states: int = Field(default=256, strict=True, ge=0, le=65_536)
    """Room for clones, beyond the first state of each observation."""
    outcomes: int | None = Field(default=None, strict=True, ge=1, le=65_536)
    """Room for the outcomes of one move. Default: 32, or as many as a move of the world has."""
    history: int = Field(default=20_000, strict=True, ge=100, le=10_000_000)
    """The latest observations, from which the graph is learned."""
    period: int = Field(default=20, strict=True, ge=1, le=10_000)
    """The steps between updates of the graph and the plan."""
    gamma: Discount = 0.95
    """The discount γ, in [0, 1)."""
    precision: Weight = 16.0
    """An action is drawn from the softmax of its negative expected free energy, times this."""
    reward_preference: Weight = 10.0
    """The preference, in nats, for the largest reward in the history."""
    curiosity: Weight = 1.0
    """The weight of the information term. At 0 the agent explores by chance alone."""
    retention: Share = 0.95
    """The weight that a move's earlier outcomes keep, each time that it is made again."""
    staleness: Count = 5000
    """The steps in which certainty about a move fades by a factor e, so that the agent looks again."""

    def resolve(self, spaces: Spaces) -> Self:
        self.clones = self.clones or (USUAL_CLONES if spaces.first.aliased or spaces.first.stochastic else 1)
        self.outcomes = self.outcomes or max(USUAL_OUTCOMES, spaces.outcomes or 0)
        if spaces.first.gambles and spaces.is_graph:
            self._prefer(FlatSettings, AMONG_GAMBLES)
        if spaces.first.needs_memory and 2**spaces.first.baits > max(self.clones, USUAL_CLONES):
            self._prefer(FlatSettings, BEYOND_ITS_CLONES)
        return self

    def without_effect(self, spaces: Spaces) -> dict[str, str]:
        return {"spare_states": "model.clones = 1"} if self.clones == 1 else {}
