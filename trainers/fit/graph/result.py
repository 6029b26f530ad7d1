"""A fitted graph, and the file that holds it."""

import json
import math
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Int
from safetensors import SafetensorError, safe_open
from torch import Tensor

from torchsr.core.errors import UserError
from torchsr.core.graph import Edges, Graph
from torchsr.cscg.base import CloneModel
from torchsr.cscg.model import CSCG
from torchsr.cscg.sparse import SparseCSCG
from torchsr.cscg.walk import Walk
from torchsr.trainers.config.resolve import checked
from torchsr.trainers.console import notify
from torchsr.trainers.fit.graph.options import SequenceOptions
from torchsr.trainers.migrations.formats import FORMAT, check_format
from torchsr.trainers.readers import inputs
from torchsr.trainers.readers.account import Account
from torchsr.trainers.store.checkpoint import crc_of, write_tensors

MODEL = "model.safetensors"


class Labels(NamedTuple):
    """What the model's numbers stand for, in order of first appearance."""

    observations: list[str]
    actions: list[str]
    """One empty label if the data have no actions."""


class Decoded(NamedTuple):
    states: np.ndarray
    """Each row's state, numbered as in the fit, and then on for any it did not visit.

    It is -1 for an unknown observation, and for a row that was left out.
    """
    bits: np.ndarray
    """Each row's surprise; ∞ where the fit never met the observation, and NaN for a row that was left out."""


def first_visits(states: Int[Tensor, " step"]) -> Int[Tensor, " visited"]:
    """Return the distinct states in order of first visit."""
    distinct, first = np.unique(states.cpu().numpy(), return_index=True)
    return torch.from_numpy(distinct[np.argsort(first)])


class GraphFit:
    """What ``fit_graph`` returns, and ``load`` for its folder."""

    path: Path
    config: dict[str, Any]
    results: dict[str, Any]
    stored: CloneModel
    """The best restart as it is saved, which over many labels holds only the pairs that the data have."""
    labels: Labels
    """The observations and actions that the model's numbers stand for."""
    order: Int[Tensor, " state"]
    """The model's state behind each number in ``states.csv``."""

    def __init__(self, path: Path, model: CloneModel, labels: Labels, order: Int[Tensor, " state"]) -> None:
        self.path, self.stored, self.labels, self.order = path, model, labels, order
        self.config, self.results = {}, {}

    def __repr__(self) -> str:
        return f"<GraphFit of {len(self.order)} states in {self.path}>"

    @property
    def model(self) -> CSCG:
        """The best restart, as a population of one. Its counts take 4 × actions × (labels × clones)² bytes."""
        if isinstance(self.stored, SparseCSCG):
            self.stored = self.stored.dense()
        assert isinstance(self.stored, CSCG)
        return self.stored

    @model.setter
    def model(self, model: CSCG) -> None:
        self.stored = model

    @property
    def noise(self) -> float:
        """The chance that an observation is misread."""
        return 0.0 if self.stored.noise is None else float(self.stored.noise)

    def _all_states(self) -> Int[Tensor, " state"]:
        """Return ``order``, and then the states that the fit did not visit."""
        existing = self.stored.alive.flatten().nonzero()[:, 0].cpu()
        return torch.cat([self.order, existing[~torch.isin(existing, self.order)]])

    def symbols_of(self, states: np.ndarray) -> np.ndarray:
        """Return each state's own observation, as its place in ``labels.observations``; -1 for the state -1."""
        return np.asarray(np.append(self._all_states().numpy() // self.stored.most, -1)[states])

    def edges(self) -> Edges:
        """Return the transitions between the visited states, numbered as in ``states.csv``."""
        return self.stored.edges().among(self.order)

    def graph(self, states: Int[Tensor, " node"] | None = None) -> Graph:
        """Return the graph of the visited states, or of some of them, numbered as in ``states.csv``."""
        states = torch.arange(len(self.order)) if states is None else torch.as_tensor(states)
        counts = self.edges().among(states).counts(self.stored.actions, len(states))
        return Graph(states, self.order[states] // self.stored.most, counts)

    def apply(self, data: Any, **reading: Any) -> Decoded:
        """Decode other data under the fitted model, which does not change. They are read as by ``fit_graph``."""
        from torchsr.trainers.fit.graph.sequences import read_walk  # pandas is slow to import

        found = read_walk(data, checked(SequenceOptions, reading, ""), self.labels)
        if not found.account.kept.all() or found.account.remarks:
            notify(found.account.text())
        return self.decode_rows(found.walk, found.account)

    def decode_rows(self, walk: Walk, account: Account) -> Decoded:
        states, bits = self.decode(walk)
        return Decoded(account.spread(states, -1), account.spread(bits, math.nan))

    def decode(self, walk: Walk) -> Decoded:
        model = self.stored
        numbers = torch.full((model.symbols * model.most + 1,), -1)
        order = self._all_states()
        numbers[order] = torch.arange(len(order))
        bits = -model.log_chances(walk)[0].cpu() / math.log(2)
        return Decoded(numbers[model.decode(walk)[0].cpu()].numpy(), bits.clamp(min=0).numpy())

    def save(self) -> None:
        tensors = {name: tensor.cpu() for name, tensor in self.stored.state_dict().items()} | {"order": self.order}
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
    inputs.note(path)
    try:
        with safe_open(path, "pt") as file:
            metadata, names = file.metadata(), file.keys()
            check_format(int(metadata["format"]), path)
            tensors = {name: file.get_tensor(name) for name in names}
        if checksum(tensors, metadata["labels"]) != metadata["crc32"]:
            raise ValueError("it fails its checksum")
        labels, order = Labels(**json.loads(metadata["labels"])), tensors.pop("order")
        sizes = len(labels.observations), len(labels.actions), tensors["alive"].shape[2]
        model = SparseCSCG(*sizes, tensors["moves"]) if "moves" in tensors else CSCG(*sizes)
        model.load_state_dict(tensors)
    except UserError:
        raise
    except (SafetensorError, OSError, LookupError, TypeError, ValueError, RuntimeError) as error:
        raise UserError(f"{path} is damaged: {error}.") from None
    return GraphFit(folder, model, labels, order)
