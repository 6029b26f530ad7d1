"""What the ``fit`` commands share."""

from os import PathLike
from pathlib import Path
from typing import Literal

from pydantic import Field

from torchsr.core.settings import Settings
from torchsr.trainers.store import folder as files

File = str | PathLike[str]


class FitOptions(Settings):
    seed: int = Field(0, strict=True, ge=0, lt=2**63)
    device: str = "cpu"
    backend: Literal["auto", "torch", "compiled", "fused"] = "auto"
    threads: int | None = Field(None, strict=True, ge=1, le=1024)


def new_folder(out: File | None, kind: str, data: File) -> Path:
    folder = files.new_name(f"{kind}-{Path(data).stem}") if out is None else Path(out).expanduser()
    files.refuse_if_used(folder)
    return folder
