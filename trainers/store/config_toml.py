"""The ``config.toml`` that a run or a fit has stored."""

from pathlib import Path

from torchsr.core.errors import UserError
from torchsr.trainers.config.resolve import Config, resolve
from torchsr.trainers.config.sources import Table, gather, read_toml
from torchsr.trainers.readers import inputs
from torchsr.trainers.store import ledger
from torchsr.trainers.store.folder import CONFIG, write_toml
from torchsr.trainers.store.trust import refuse_untrusted

_RUN = {
    **{"format": int, "agents": int, "seed": int, "chunk": int, "protocol": list},
    **{"log.episodes": bool, "model.name": str, "env.name": str},
}
_FIT = {"format": int, "data": str}
_NEEDED = {None: _RUN, "graph": _FIT, "contexts": _FIT, "choices": _FIT | {"initial": str, "walls": str, "fix": dict}}


def damaged(path: Path, reason: object) -> UserError:
    return UserError(f"{path} is damaged: {str(reason).rstrip('.')}. Restore the file from a copy.")


def resolve_stored(table: Table, folder: Path) -> Config:
    """Like ``resolve``, but a fault is the file's, and it imports only what is trusted."""
    refuse_untrusted(table, folder / CONFIG)
    try:
        return resolve(gather([table]))
    except UserError as error:
        raise UserError(f"{folder / CONFIG} cannot be used: {error}") from None


def read_stored(path: Path) -> Table:
    """Return the table, or raise ``UserError`` if it lacks what every stored config of its kind has."""
    table = read_toml(path)
    kind = table.get("fit")
    if not isinstance(kind, str | None) or kind not in _NEEDED:
        raise damaged(path, f"fit = {kind!r} is no kind of fit")
    for key, expected in _NEEDED[kind].items():
        value: object = table
        for part in key.split("."):
            value = value.get(part) if isinstance(value, dict) else None
        if not isinstance(value, expected):
            raise damaged(path, f"it has no {key}" if value is None else f"it has {key} = {value!r}")
    return table


@inputs.untracked()
def must_rewrite(folder: Path, config: Config) -> bool:
    """Return False for a config that the user has edited, if it says all that it should."""
    if not ledger.objection(folder, CONFIG):
        return True
    stored = resolve_stored(read_stored(folder / CONFIG), folder)
    if stored.with_run(chosen=config.run.chosen).table() != config.table():
        ledger.refuse_if_kept(folder, CONFIG, "Make the change in that file itself, and not on the command line")
    return False


@inputs.untracked()
def write_stored(folder: Path, config: Config) -> None:
    """Resuming keeps this record of the run up to date, also if the command names it as its config."""
    write_toml(folder, CONFIG, config.table())
