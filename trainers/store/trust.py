"""Whether a stored run may import the code that it names.

It may if this user made it, has said ``--trust``, or has imported that code. The first two leave a mark among the
user's own files, where no sender can put one. A mark is a digest of the folder's identity, of its config, and of where
each module lies. So it fits no other config, and no module of the same name that comes with a folder.
"""

import hashlib
import json
import os
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchsr.core.errors import UserError
from torchsr.trainers.config import named_code
from torchsr.trainers.config.sources import Source, read_toml
from torchsr.trainers.console import notify
from torchsr.trainers.store import expected, ledger
from torchsr.trainers.store.folder import CONFIG, EPISODES, write_text

IDENTITY = f"{ledger.HIDDEN}/id"  # a random name, by which a folder is known after it has been moved
MARKED_KEYS = (*named_code.TABLES, "protocol", "agents", "seed", "data")  # --resume changes none of these

Config = Mapping[str, Any]
_accepted: dict[str, list[str]] = {}  # the modules that this process may import, each with its origin


def marks_folder() -> Path:
    state = Path(os.environ.get("XDG_STATE_HOME", ""))
    if not state.is_absolute():
        state = Path("~/.local/state").expanduser()
    return state / "torchsr" / "trusted"


def _origins(table: Config) -> dict[str, list[str]]:
    return {named.module: named_code.origin(named.module) for named in named_code.named_code(table)}


def _mark(table: Config, file: Path) -> Path:
    identity = file.parent / IDENTITY
    place = ledger.digest_of(identity) if identity.is_file() else os.path.realpath(file)
    subject = [place, {key: table.get(key) for key in MARKED_KEYS}, _origins(table)]
    return marks_folder() / hashlib.sha256(json.dumps(subject, sort_keys=True, default=str).encode()).hexdigest()


def _is_marked(table: Config, file: Path) -> bool:
    try:
        return _mark(table, file).is_file()
    except OSError:
        return False


def _leave_mark(table: Config, file: Path) -> None:
    try:
        marks_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        _mark(table, file).touch()
    except OSError as error:
        notify(f"{marks_folder()} cannot be written ({error.strerror}), so opening {file} later needs --trust.")


def accept(table: Config) -> None:
    """Let this process import what a config names."""
    _accepted.update(_origins(table))


def mark_as_own(table: Config, folder: Path) -> None:
    """Note that the user is making a run with this config, in a folder that has been claimed."""
    if named_code.named_code(table):
        if not (folder / IDENTITY).exists():
            write_text(folder, IDENTITY, secrets.token_hex(16) + "\n")
        _leave_mark(table, folder / CONFIG)


def vouch(table: Config, file: Path, trust: bool) -> bool:
    """Accept a stored config if the user says ``trust`` or has done so, or made the run. Return whether it was."""
    if not named_code.named_code(table):
        return True
    if trust:
        _leave_mark(table, file)
    elif not _is_marked(table, file):
        return False
    accept(table)
    return True


def refuse_untrusted(table: Config, source: object) -> None:
    """Call this before anything is made from a stored config."""
    for named in named_code.named_code(table):
        origin = named_code.origin(named.module)
        if not named_code.is_imported(named) and _accepted.get(named.module) != origin:
            where = f"in {origin[0]}" if origin else "which is neither installed nor in the working folder"
            raise UserError(
                f"{source} names the module {named.module!r}, {where}. Importing it would run its code, and this is "
                "not known to be your own run of that code. If you trust it, add --trust once, or trust=True in Python."
            )


def _lies_in_a_run(file: Path) -> bool:
    others = {*expected.MARKS, EPISODES, ledger.RECORDS} - {CONFIG}
    return file.name == CONFIG and bool(expected.matching(file.parent, others))


def admit(source: Source | None, trust: bool) -> None:
    """Check the config that a command was given, if it is a stored run's. One that the user wrote is their own word."""
    if isinstance(source, Mapping):
        if trust:
            accept(source)
        if "format" in source:
            refuse_untrusted(source, "the config")
    elif source is not None and (given := Path(source).expanduser()).is_file():
        table = read_toml(given)
        file = given.resolve()
        if "format" in table or _lies_in_a_run(given) or _lies_in_a_run(file):
            vouch(table, file, trust)
            refuse_untrusted(table, given)
