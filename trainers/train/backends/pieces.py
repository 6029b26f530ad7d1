"""Stepping a chunk that is too large for the card, as when a run that began on a larger one is resumed."""

import copy
from collections.abc import Callable

import numpy as np
import torch
from torch import nn

from torchsr.core.env import Env
from torchsr.core.roles import Agent
from torchsr.trainers.store.checkpoint import state_of
from torchsr.trainers.train.backends.runner import Episodes, Runner


class PiecewiseRunner(Runner):
    """The chunk stays on the host, and its pieces visit the card in turn for each block."""

    shortest_block = longest_block = 1024  # to repay the copying

    def __init__(
        self,
        env: Env,
        agent: Agent,
        device: torch.device,
        piece: int,
        build: Callable[[int, int], tuple[Env, Agent]],
        runner_for: Callable[[Env, Agent], Runner],
    ) -> None:
        """``build(first, size)`` counts agents from the chunk's first."""
        super().__init__(env, agent)
        self.periodic = []  # each piece's runner sees to its own
        self.device, self.runner_for, self.pieces = device, runner_for, []
        for first in range(0, len(self.time), piece):
            own = build(first, min(piece, len(self.time) - first))
            self.pieces.append(nn.ModuleDict({"env": own[0], "agent": own[1]}))
            shared = {name: tensor[first : first + piece] for name, tensor in state_of(env, agent).items()}
            self.pieces[-1].load_state_dict(shared, assign=True)

    def _stretch(self, now: int, until: int) -> Episodes:
        parts = [self._visit(piece, now, until) for piece in self.pieces]
        return Episodes(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def _visit(self, piece: nn.ModuleDict, now: int, until: int) -> Episodes:
        moved = {id(tensor): tensor.to(self.device) for tensor in piece.buffers()}  # a copy would take the whole chunk
        visitor = copy.deepcopy(piece, moved).to(self.device)
        env, agent = visitor.values()
        assert isinstance(env, Env) and isinstance(agent, Agent)
        runner = self.runner_for(env, agent)
        episodes, self.backend = runner.advance(now, until), runner.backend
        piece.load_state_dict(visitor.state_dict())
        return episodes
