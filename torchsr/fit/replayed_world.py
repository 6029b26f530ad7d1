"""Recorded choices as a world, which shows a population of agents what their subjects saw and did."""

from collections.abc import Iterator

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from torchsr.core.roles import Agent, Moment, Observation, Transition, consolidate_due, periodic_parts
from torchsr.fit.data import Choices
from torchsr.fit.setup import Setup


class ReplayedWorld:
    """Outside a maze, a trial ends in a state of its own for each size of reward, since a subject sees its payoff."""

    def __init__(self, setup: Setup, device: torch.device) -> None:
        self.setup, self.device, moves = setup, device, setup.task.moves
        moves = np.pad(moves, [(0, 0), (0, len(setup.payoffs)), (0, 0)])
        available = (moves >= 0) | (moves < 0).all(2, keepdims=True)
        ahead = np.where(moves >= 0, moves, np.arange(moves.shape[1])[:, None])
        self.available, self.ahead = (torch.from_numpy(table).to(device) for table in (available, ahead))

    def _tensors(self, *arrays: np.ndarray) -> Iterator[Tensor]:
        return (torch.from_numpy(array).to(self.device) for array in arrays)

    def _seen(self, layout: Int[Tensor, " agent"], state: Int[Tensor, " agent"], time: int) -> Observation:
        maze = self.setup.task.is_maze
        return Observation(
            state,
            torch.full_like(state, time),
            self.available[layout, state],
            self.ahead[layout, state] if maze else None,
            context=layout if maze and len(self.ahead) > 1 else None,
        )

    def show(self, agent: Agent, choices: Choices, steps: np.ndarray, going: np.ndarray, time: int) -> Observation:
        """Let each agent sense what came before one of the choices."""
        layout, state, first, alive = self._tensors(
            choices.layout[steps], choices.state[steps], choices.first[steps], going
        )
        seen = self._seen(layout, state, time)
        agent.sense(seen, Moment(first, alive, alive))
        return seen

    def teach(
        self,
        agent: Agent,
        seen: Observation,
        choices: Choices,
        steps: np.ndarray,
        last: np.ndarray,
        going: np.ndarray,
        time: int,
    ) -> None:
        """Let each agent learn from that choice as if it were its own. ``last`` says that none follows on from it."""
        after, reward, ends, payoffs = (
            choices.after[steps],
            choices.reward[steps],
            choices.ends[steps],
            self.setup.payoffs,
        )
        after = np.where(after < 0, self.setup.task.moves.shape[1] + np.searchsorted(payoffs[:-1], reward), after)
        layout, state, action, paid, terminated, truncated, alive = self._tensors(
            choices.layout[steps], after, choices.action[steps], (reward * going).astype(np.float32), ends & going,
            last & ~ends & going, going,
        )  # fmt: skip
        following = self._seen(layout, state, time + 1)
        agent.learn(Transition(seen, action, paid, following, terminated, truncated, alive, alive, alive))
        consolidate_due(periodic_parts(agent), time + 1, alive)
