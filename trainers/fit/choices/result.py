"""Fitted subjects, and the file that holds them."""

import json
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open

from torchsr.core.errors import UserError
from torchsr.fit.data import Choices, Task
from torchsr.fit.models import Model
from torchsr.fit.optimiser import Fit
from torchsr.trainers.config.sources import FORMAT, check_format
from torchsr.trainers.fit.choices.recordings import Recordings
from torchsr.trainers.fit.graph.result import checksum
from torchsr.trainers.store.checkpoint import write_tensors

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

    def model(self, name: str) -> Model:
        return Model(name, self.data.task, self.config["initial"], self.config["walls"], self.config["fix"])

    def save(self) -> None:
        data = self.data
        arrays = {
            f"{k}.{name}": part for k, own in enumerate(data.subjects.values()) for name, part in own._asdict().items()
        }
        tensors = {name: torch.from_numpy(array) for name, array in (arrays | data.task._asdict()).items()}
        labels = {key: getattr(data, key) for key in ("shape", "states", "actions", "trials", "left_out")}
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
    data = Recordings(Task(*(tensors[name].numpy() for name in Task._fields)), **notes["labels"])
    data.shape, data.left_out = data.shape and (data.shape[0], data.shape[1]), Counter(data.left_out)
    for k, subject in enumerate(notes["subjects"]):
        data.subjects[subject] = Choices(*(tensors[f"{k}.{name}"].numpy() for name in Choices._fields))
    fits = {model: {subject: Fit(**fit) for subject, fit in own.items()} for model, own in notes["fits"].items()}
    return ChoiceFit(folder, data, fits)
