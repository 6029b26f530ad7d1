"""The present format, and the way to it from each earlier one."""

from collections.abc import Iterator
from types import ModuleType

from torchsr.core.errors import UserError
from torchsr.trainers.migrations.contents import Checkpoint, FittedChoices, Table
from torchsr.trainers.migrations.one_to_two import step as one_to_two

FORMAT = 2  # of config.toml, results.json, checkpoints and fitted models
STEPS = {1: one_to_two}  # by the format that each takes


def check_format(found: object, what: object) -> None:
    if type(found) is not int or not 1 <= found <= FORMAT:
        raise UserError(
            f"{what} has format = {found!r}, and this torchsr reads formats 1 to {FORMAT}. A newer one may read it."
        )


def _steps_from(found: int, what: object) -> Iterator[ModuleType]:
    check_format(found, what)
    return (STEPS[number] for number in range(found, FORMAT))


def migrated_config(table: Table, what: object) -> Table:
    """Return a run's or a fit's config with the meaning that it had. One without a format is the user's own."""
    if "format" not in table:
        return table
    for step in _steps_from(table["format"], what):
        table = step.config(table)
    return table | {"format": FORMAT}


def migrated_identity(identity: Table, found: int, what: object) -> Table:
    """Like ``migrated_config``, for the settings by dotted key that a checkpoint keeps."""
    for step in _steps_from(found, what):
        identity = step.identity(identity)
    return identity


def migrate_checkpoint(checkpoint: Checkpoint, found: int, what: object) -> None:
    for step in _steps_from(found, what):
        step.checkpoint(checkpoint)


def migrate_choice_fit(fit: FittedChoices, found: int, what: object) -> None:
    for step in _steps_from(found, what):
        step.choice_fit(fit)
