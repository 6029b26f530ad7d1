"""Checkpoints: one safetensors file per chunk of agents, complete in itself."""

import json
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from torchsr.core.env import Env
from torchsr.core.errors import UserError
from torchsr.core.roles import Agent
from torchsr.trainers.config.resolve import Config, brief
from torchsr.trainers.metrics.sums import KEPT, ChunkSums
from torchsr.trainers.migrations.contents import Checkpoint
from torchsr.trainers.migrations.formats import FORMAT, check_format, migrate_checkpoint, migrated_identity
from torchsr.trainers.store.folder import replacing
from torchsr.trainers.store.tensor_file import PIECE_BYTES, bytes_of, save_file


@dataclass
class Progress:
    """How far a chunk has come."""

    first: int
    size: int
    clock: int = 0
    over: bool = False
    """All its agents have finished the protocol."""
    backend: str = ""
    timed_steps: int = 0
    seconds: float = 0.0
    journal_bytes: int = 0
    journal_crc: int = 0
    tallies: dict[str, list[float]] = field(default_factory=dict)
    """The sum and count of each, over its agents."""


def damaged(path: Path, reason: object) -> UserError:
    return UserError(
        f"the checkpoint is damaged: {path}: {reason}. Restore the file from a copy, "
        "or delete that chunk's file in checkpoint/ and --resume to train its agents again."
    )


def file_of(folder: Path, first: int) -> Path:
    return folder / "checkpoint" / f"agents-{first:09d}.safetensors"


def state_of(env: Env, agent: Agent) -> dict[str, Tensor]:
    return {**env.state_dict(prefix="env."), **agent.state_dict(prefix="agent.")}


def crc_of(tensor: Tensor, running: int = 0) -> int:
    return zlib.crc32(bytes_of(tensor), running)


def save(folder: Path, config: Config, progress: Progress, env: Env, agent: Agent, sums: ChunkSums) -> None:
    tensors = state_of(env, agent) | {name: torch.from_numpy(array) for name, array in sums.arrays().items()}

    def describe(checks: dict[str, int]) -> dict[str, str]:
        notes = json.dumps({"progress": asdict(progress), "config": config.identity(), "crc32": checks})
        return {"format": str(FORMAT), "notes": notes, "notes_crc32": str(zlib.crc32(notes.encode()))}

    with replacing(folder, file_of(Path(), progress.first).as_posix()) as path:
        save_file(tensors, path, describe)


def write_tensors(folder: Path, name: str, tensors: dict[str, Tensor], metadata: dict[str, str]) -> None:
    with replacing(folder, name) as path:
        save_file(tensors, path, lambda _checks: metadata)


class Saved:
    """A chunk's file, seen in the present format. Everything read from it is checked against its checksums."""

    def __init__(self, folder: Path, first: int, config: Config) -> None:
        self.path = file_of(folder, first)
        with self._reading():
            with safe_open(self.path, "pt") as file:
                metadata = file.metadata()
                found = int(metadata["format"])
                check_format(found, self.path)
                if zlib.crc32(metadata["notes"].encode()) != int(metadata["notes_crc32"]):
                    raise damaged(self.path, "its header fails its checksum")
                notes = json.loads(metadata["notes"])
                self.checks = notes["crc32"]
                self.shapes = {name: file.get_slice(name).get_shape() for name in self.checks}
            self.progress = Progress(**notes["progress"])
            self.contents = Checkpoint({name: name for name in self.checks}, self._whole, notes["progress"])
            migrate_checkpoint(self.contents, found, self.path)
        if difference := config.difference_from(migrated_identity(notes["config"], found, self.path)):
            key, stored, now = difference
            raise UserError(f"{self.path} was saved with {key} = {brief(stored)}, but config.toml has {brief(now)}.")
        if self.progress.first != first:
            raise damaged(self.path, f"it holds the agents from {self.progress.first} on")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except UserError:
            raise
        except (SafetensorError, OSError, LookupError, TypeError, ValueError, RuntimeError) as error:
            raise damaged(self.path, error) from None

    def _pieces(self, name: str) -> Iterator[tuple[slice, Tensor]]:
        """Yield a tensor in pieces. The file is mapped anew for each, so that its pages do not pile up in memory."""
        rows, *rest = self.shapes[name]
        stride, crc = max(PIECE_BYTES // (4 * max(int(np.prod(rest)), 1)), 1), 0
        for first in range(0, rows if all(rest) else 0, stride):
            part = slice(first, min(first + stride, rows))
            with safe_open(self.path, "pt") as file:
                piece = file.get_slice(name)[part]
            crc = crc_of(piece, crc)
            yield part, piece
        if crc != self.checks[name]:
            raise damaged(self.path, f"{name} fails its checksum")

    def _whole(self, name: str) -> Tensor:
        with safe_open(self.path, "pt") as file:
            tensor: Tensor = file.get_tensor(name)
        if crc_of(tensor) != self.checks[name]:
            raise damaged(self.path, f"{name} fails its checksum")
        return tensor

    def verify(self) -> None:
        with self._reading():
            for name in self.shapes:
                for _ in self._pieces(name):
                    pass

    def array(self, name: str) -> np.ndarray:
        with self._reading():
            return self.contents[name].numpy().copy()

    def load(self, tensors: Mapping[str, Tensor]) -> None:
        """Fill the given tensors in place."""
        contents = self.contents
        with self._reading():
            for wanted, tensor in tensors.items():
                if wanted in contents.made:
                    tensor.copy_(contents.made[wanted])
                elif wanted in contents.stored:
                    self._fill(tensor, contents.stored[wanted])
                elif not any(fnmatchcase(wanted, pattern) for pattern in contents.fresh):
                    raise damaged(self.path, f"it has no {wanted}")

    def _fill(self, tensor: Tensor, name: str) -> None:
        if list(tensor.shape) != self.shapes[name]:
            raise damaged(self.path, f"{name} has shape {self.shapes[name]}, not {list(tensor.shape)}")
        for part, piece in self._pieces(name):
            tensor[part] = piece

    def load_sums(self, sums: ChunkSums) -> None:
        names = [*self.contents.stored, *self.contents.made]
        with self._reading():
            sums.restore({name: self.array(name) for name in names if name.startswith(KEPT)})
