"""What a step of migration works on."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

Table = dict[str, Any]


@dataclass
class Checkpoint:
    """What a chunk's file holds. A step changes this description, and never the file."""

    stored: dict[str, str]
    """For each tensor that is read as it is, its name in the file. These may be large, and are read in pieces."""
    read: Callable[[str], Tensor]
    """Returns a whole tensor, by its name in the file."""
    progress: Table
    """How far the chunk has come."""
    made: dict[str, Tensor] = field(default_factory=dict)
    """The tensors that a step has worked out."""
    fresh: list[str] = field(default_factory=list)
    """Globs of the tensors that the file may lack. Those keep the values of a Module that has just been built."""

    def __contains__(self, name: str) -> bool:
        return name in self.stored or name in self.made

    def __getitem__(self, name: str) -> Tensor:
        return self.made[name] if name in self.made else self.read(self.stored[name])

    def __setitem__(self, name: str, tensor: Tensor) -> None:
        self.stored.pop(name, None)
        self.made[name] = tensor

    def drop(self, beginning: str) -> None:
        self.stored = {name: source for name, source in self.stored.items() if not name.startswith(beginning)}

    def rename(self, old: str, new: str) -> None:
        if old in self.stored:
            self.stored[new] = self.stored.pop(old)


@dataclass
class FittedChoices:
    """What the file of a fit of choices holds."""

    notes: Table
    tensors: dict[str, Tensor]
