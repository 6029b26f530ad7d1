"""A fitted graph, and the file that holds it."""

import json
import math
import zlib
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Int
from safetensors import SafetensorError, safe_open
from torch import Tensor

from torchsr.core.errors import UserError
from torchsr.cscg.graph import Graph
from torchsr.cscg.model import CSCG
from torchsr.cscg.walk import Walk
from torchsr.trainers.fit.sequences import Labels, read_walk
from torchsr.trainers.sources import FORMAT, check_format
from torchsr.trainers.store.checkpoint import crc_of, write_tensors

MODEL = "model.safetensors"


class Decoded(NamedTuple):
    states: np.ndarray
    """Each row's state, numbered as in the fit, and then on for any it did not visit; -1 for an unknown observation."""
    bits: np.ndarray
    """Each row's surprise; ∞ where the fit never met the observation."""


def first_visits(states: Int[Tensor, " step"]) -> Int[Tensor, " visited"]:
    """Return the distinct states in order of first visit."""
    distinct, first = np.unique(states.cpu().numpy(), return_index=True)
    return torch.from_numpy(distinct[np.argsort(first)])


class GraphFit:
    """What ``fit_graph`` returns, and ``load`` for its folder."""

    path: Path
    config: dict[str, Any]
    results: dict[str, Any]
    model: CSCG
    """The best restart, as a population of one."""
    labels: Labels
    """The observations and actions that the model's numbers stand for."""
    order: Int[Tensor, " state"]
    """The model's state behind each number in ``states.csv``."""

    def __init__(self, path: Path, model: CSCG, labels: Labels, order: Int[Tensor, " state"]) -> None:
        self.path, self.model, self.labels, self.order = path, model, labels, order
        self.config, self.results = {}, {}

    def __repr__(self) -> str:
        return f"<GraphFit of {len(self.order)} states in {self.path}>"

    def graph(self) -> Graph:
        """Return the graph of the visited states, numbered as in ``states.csv``."""
        graph = self.model.graph()
        return graph.subgraph(torch.searchsorted(graph.states, self.order)).renumbered()

    def apply(self, data: str | PathLike[str]) -> Decoded:
        """Decode another table under the fitted model, which does not change."""
        return self.decode(read_walk(Path(data).expanduser(), self.labels)[0])

    def decode(self, walk: Walk) -> Decoded:
        numbers = torch.full((self.model.symbols * self.model.most + 1,), -1)
        existing = self.model.alive.flatten().nonzero()[:, 0].cpu()
        order = torch.cat([self.order, existing[~torch.isin(existing, self.order)]])
        numbers[order] = torch.arange(len(order))
        bits = -self.model.log_chances(walk)[0].cpu() / math.log(2)
        return Decoded(numbers[self.model.decode(walk)[0].cpu()].numpy(), bits.clamp(min=0).numpy())

    def save(self) -> None:
        tensors = {name: tensor.cpu() for name, tensor in self.model.state_dict().items()} | {"order": self.order}
        labels = json.dumps(self.labels._asdict())
        write_tensors(
            self.path, MODEL, tensors, {"format": str(FORMAT), "labels": labels, "crc32": checksum(tensors, labels)}
        )


def checksum(tensors: dict[str, Tensor], labels: str) -> str:
    crc = zlib.crc32(labels.encode())
    for name in sorted(tensors):
        crc = crc_of(tensors[name], crc)
    return str(crc)


def open_graph(folder: Path) -> GraphFit:
    path = folder / MODEL
    if not path.is_file():
        raise UserError(f"{folder} holds no fitted graph: it has no {MODEL}.")
    try:
        with safe_open(path, "pt") as file:
            metadata, names = file.metadata(), file.keys()
            check_format(int(metadata["format"]), path)
            tensors = {name: file.get_tensor(name) for name in names}
        if checksum(tensors, metadata["labels"]) != metadata["crc32"]:
            raise ValueError("it fails its checksum")
        labels, order = Labels(**json.loads(metadata["labels"])), tensors.pop("order")
        model = CSCG(len(labels.observations), len(labels.actions), tensors["alive"].shape[2])
        model.load_state_dict(tensors)
    except UserError:
        raise
    except (SafetensorError, OSError, LookupError, TypeError, ValueError, RuntimeError) as error:
        raise UserError(f"{path} is damaged: {error}.") from None
    return GraphFit(folder, model, labels, order)
