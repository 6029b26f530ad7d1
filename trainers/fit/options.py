"""What the ``fit`` commands share."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from torchsr.core.settings import Settings
from torchsr.trainers.config.resolve import S, checked
from torchsr.trainers.fit.report import write_report
from torchsr.trainers.migrations.formats import FORMAT
from torchsr.trainers.readers import filenames
from torchsr.trainers.readers.account import Account
from torchsr.trainers.store import folder as files

File = str | PathLike[str]
Data = Any
"""A file, a folder, a list of files, a DataFrame, a dictionary of columns or an array."""


class FitOptions(Settings):
    seed: int = Field(0, strict=True, ge=0, lt=2**63)
    device: str = "cpu"
    backend: Literal["auto", "torch", "compiled", "fused"] = "auto"
    threads: int | None = Field(None, strict=True, ge=1, le=1024)


def options_of(kind: type[S], given: Mapping[str, Any]) -> S:
    """Check a command's options. None stands for the default."""
    given = {key: str(value) if key == "device" else value for key, value in given.items() if value is not None}
    return checked(kind, given, "")


def name_of(data: Data) -> str:
    paths = filenames.paths_in(data)
    return filenames.name_of(paths) if paths else type(data).__name__


def new_folder(out: File | None, kind: str, data: Data) -> Path:
    folder = files.new_name(f"{kind}-{Path(name_of(data)).stem}") if out is None else Path(out).expanduser()
    files.refuse_if_finished(folder, kind)
    return folder


def config_of(kind: str, data: Data, options: Settings) -> dict[str, Any]:
    config: dict[str, Any] = {"format": FORMAT, "fit": kind, "data": name_of(data)}
    if len(paths := filenames.paths_in(data)) > 1:
        config["files"] = list(map(str, paths))
    return config | options.model_dump(exclude_none=True)


def finish(folder: Path, config: dict[str, Any], results: dict[str, Any], account: Account) -> dict[str, Any]:
    """Write the last files, and end by accounting for the table's rows. Return what ``results.json`` holds."""
    results = {"format": FORMAT, "data": config["data"], "rows": account.summary()} | results
    account.write(folder)
    files.write_toml(folder, files.CONFIG, config)
    write_report(folder, config, results, account)
    files.write_results(folder, results)
    account.tell(folder)
    return results
