"""Misread observations in a graph of any size. A step costs the edges of the likely states, and no square."""

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchsr.cscg.base import CloneModel
from torchsr.cscg.kernels import beam as kernels
from torchsr.cscg.walk import Walk

SMALLEST_TRAIL = 1 << 20  # entries


class BeamSearch:
    """One agent's existing states, laid along a walk, on the CPU. The model is that of ``noise.py``."""

    def __init__(self, model: CloneModel, agent: int, noise: float, walk: Walk) -> None:
        self.states = model.alive[agent].flatten().nonzero()[:, 0].cpu().numpy()
        count = len(self.states)
        action, source, target, weight = (part.numpy() for part in model.edges(agent))
        rows = action * count + np.searchsorted(self.states, source)
        order = rows.argsort(kind="stable")
        pseudocount = float(model.pseudocount[agent])
        totals = (np.bincount(rows, weight, model.actions * count) + pseudocount * count).clip(1e-300)
        symbols = self.states // model.most
        noise = noise if model.symbols > 1 else 0.0
        self.graph = kernels.Graph(
            firsts=np.searchsorted(rows[order], np.arange(len(totals) + 1)),
            targets=np.searchsorted(self.states, target[order]),
            probabilities=(weight / totals[rows])[order],
            jumps=pseudocount / totals,
            symbols=symbols,
            clones=np.searchsorted(symbols, np.arange(model.symbols + 1)),
            right=1 - noise,
            wrong=noise / max(model.symbols - 1, 1),
        )
        links = walk.links(model.symbols, model.actions, torch.device("cpu"))
        self.steps = torch.where(links.block >= 0, walk.actions.roll(1), -1).numpy(), links.symbol.numpy()
        self.beam = kernels.Beam(*(np.zeros(count, kind) for kind in (int, float, int, float, int)))

    def log_probabilities(self) -> Float[Tensor, " step"]:
        probabilities = np.empty(len(self.steps[0]))
        kernels.forward(self.graph, self.beam, *self.steps, probabilities)
        return torch.from_numpy(probabilities).log()

    def decode(self) -> Int[Tensor, " step"]:
        size = max(SMALLEST_TRAIL, (2 * kernels.LAG + 1) * len(self.states))
        trail = kernels.Trail(np.empty(size, np.int32), np.empty(size, np.int32))
        path = np.empty(len(self.steps[0]), np.int64)
        kernels.decode(self.graph, self.beam, trail, *self.steps, path)
        return torch.from_numpy(np.append(self.states, -1)[path])
