"""Fitted subjects, and the file that holds them."""

import functools
import json
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open

from torchsr.core.errors import UserError
from torchsr.core.geometry import FloorPlan
from torchsr.fit.data import Choices, Cohort, Task
from torchsr.fit.fits import Fit, settings_of
from torchsr.fit.models import Model
from torchsr.fit.setup import Setup
from torchsr.fit.tabular import TabularPart
from torchsr.fit.tiny_rnn import NAME
from torchsr.trainers.fit.choices.recordings import Recordings
from torchsr.trainers.fit.choices.rivals import Rivals
from torchsr.trainers.fit.graph.result import checksum
from torchsr.trainers.migrations.contents import FittedChoices
from torchsr.trainers.migrations.formats import FORMAT, check_format, migrate_choice_fit
from torchsr.trainers.store.checkpoint import write_tensors
from torchsr.trainers.store.folder import CONFIG
from torchsr.trainers.store.trust import refuse_untrusted

STORE = "choices.safetensors"


@dataclass
class ChoiceFit:
    """What ``fit_choices`` returns, and ``load`` for its folder."""

    path: Path
    data: Recordings = field(repr=False)
    fits: dict[str, dict[str, Fit]] = field(repr=False)
    """By model, then subject."""
    config: dict[str, Any] = field(default_factory=dict, repr=False)
    results: dict[str, Any] = field(default_factory=dict, repr=False)
    network: dict[str, torch.Tensor] = field(default_factory=dict, repr=False)
    """The weights of ``tiny-rnn``, if it was fitted."""

    @functools.cached_property
    def cohort(self) -> Cohort:
        return Cohort.of(self.data.subjects.values(), self.data.task)

    def model(self, name: str) -> Model:
        """Make one of the models again. That of a user's class needs the class, which opening the fit does not."""
        refuse_untrusted({"models": [name], "set": self.config.get("set")}, self.path / CONFIG)
        setup = Setup.of(
            self.data.task, list(self.data.subjects.values()), self.config["initial"], self.config["walls"]
        )
        rivals = Rivals(setup, self.config["fix"], self.config.get("set", {}), torch.device("cpu"))
        model = rivals.model(name)
        if rivals.network:
            rivals.network.load_state_dict(self.network)
        return model

    def successors(self, model: Model, part: str, subject: int, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        """Return the state's row of a part's successor matrix at each of a subject's choices, and the last matrix."""
        own = model.part(part)
        assert isinstance(own, TabularPart)
        return own.successors(self.cohort, subject, model.settings_of(own, settings_of([fit])))

    def save(self) -> None:
        data = self.data
        arrays = {
            f"{k}.{name}": part for k, own in enumerate(data.subjects.values()) for name, part in own._asdict().items()
        }
        tensors = {name: torch.from_numpy(array) for name, array in (arrays | data.task._asdict()).items()}
        tensors |= {f"{NAME}.{name}": weight for name, weight in self.network.items()}
        labels = {
            key: getattr(data, key) for key in ("shape", "states", "actions", "trials", "left_out", "sets", "groups")
        }
        fits = {model: {subject: fit._asdict() for subject, fit in own.items()} for model, own in self.fits.items()}
        notes = json.dumps({"labels": labels, "subjects": list(data.subjects), "fits": fits})
        write_tensors(
            self.path, STORE, tensors, {"format": str(FORMAT), "notes": notes, "crc32": checksum(tensors, notes)}
        )


def open_choices(folder: Path) -> ChoiceFit:
    path = folder / STORE
    try:
        with safe_open(path, "pt") as file:
            metadata, tensors = file.metadata(), {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        check_format(int(metadata["format"]), path)
        if checksum(tensors, metadata["notes"]) != metadata["crc32"]:
            raise OSError("it fails its checksum")
    except (SafetensorError, OSError, LookupError, TypeError) as error:
        raise UserError(f"{path} is missing or damaged: {error}.") from None
    notes = json.loads(metadata["notes"])
    migrate_choice_fit(FittedChoices(notes, tensors), int(metadata["format"]), path)
    data = Recordings(Task(*(tensors[name].numpy() for name in Task._fields)), **notes["labels"])
    data.shape, data.left_out = data.shape and (data.shape[0], data.shape[1]), Counter(data.left_out)
    for k, subject in enumerate(notes["subjects"]):
        data.subjects[subject] = Choices(*(tensors[f"{k}.{name}"].numpy() for name in Choices._fields))
    fits = {model: {subject: Fit(**fit) for subject, fit in own.items()} for model, own in notes["fits"].items()}
    network = {name.removeprefix(f"{NAME}."): tensors[name] for name in tensors if name.startswith(NAME)}
    return ChoiceFit(folder, data, fits, network=network)


def plan_of_layout(found: ChoiceFit, layout: int) -> FloorPlan | None:
    """Return one of a fit's mazes, with its goals marked."""
    if not (shape := found.data.shape):
        return None
    task = found.data.task
    moves, states = task.moves[layout], np.full(shape[0] * shape[1], -1)
    states[moves[moves >= 0]] = moves[moves >= 0]
    goals = {divmod(cell, shape[1]): "G" for cell in np.flatnonzero(task.goals[layout]).tolist()}
    return FloorPlan(torch.from_numpy(states).view(shape), goals)
