"""SR-TD (Dayan 1993; Russek et al. 2017, algorithm 1)."""

import torch
from jaxtyping import Float
from torch import Tensor

from torchsr.core.indexing import one_hot, put, take
from torchsr.core.population import Population
from torchsr.core.roles import Transition
from torchsr.core.settings import Share
from torchsr.core.spaces import Spaces
from torchsr.tabular.sr_states import StateSR, StateSRSettings
from torchsr.tabular.state_values import Backup


class SRTDSettings(StateSRSettings):
    sr_rate: Share = 0.3
    """The successor matrix's learning rate α_sr."""


class SRTD(StateSR):
    """A successor representation learned by TD. Within a step w moves first, then M."""

    Settings = SRTDSettings
    kernel = "torchsr.tabular.kernels.sr_td"

    sr_rate: Float[Tensor, " agent"]

    def __init__(self, settings: SRTDSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        self.register_buffer("sr_rate", population.each(settings.sr_rate))

    def back_up(self, move: Backup, step: Transition) -> None:
        if not self.spaces.fixed_goals:  # nothing follows a goal, whatever was learned while it was an ordinary state
            successor, goal = self.features.successor, move.next_state
            put(successor, goal, torch.where(move.arrived[:, None], one_hot(goal, self.width), take(successor, goal)))
        self.features.learn_row(self.learn_weights(move, step), self.sr_rate * step.online)
