"""What a user can say about how a table is to be read."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field, field_validator

from torchsr.core.settings import Settings


class Reading(Settings):
    missing: list[str] = Field(default_factory=list)
    """More codes for a missing value, each as ``LABEL`` or ``COLUMN=LABEL``."""
    not_missing: list[str] = Field(default_factory=list)
    """Usual spellings and codes of a missing value that are real values in this table."""
    decimal: Literal["point", "comma"] | None = None
    table: str | None = None
    """The sheet of a workbook, ``all`` for every sheet, or the variable of a MATLAB or NumPy file."""
    case: Literal["ignore", "keep"] | None = None
    """Whether labels that differ only in letter case are one."""
    body_part: str | None = None
    individual: str | None = None
    min_likelihood: float | None = Field(default=None, ge=0, le=1)

    @field_validator("missing", "not_missing", mode="before")
    @classmethod
    def _as_labels(cls, given: Any) -> list[str]:
        if isinstance(given, Mapping):
            return [f"{column}={label}" for column, own in given.items() for label in cls._as_labels(own)]
        return [str(label).strip() for label in (given if isinstance(given, list | tuple | set) else [given])]

    @field_validator("decimal", mode="before")
    @classmethod
    def _as_word(cls, given: Any) -> Any:
        return {".": "point", ",": "comma"}.get(str(given), given)


class NamedReading(Reading):
    columns: dict[str, str] = Field(default_factory=dict)
    """The table's own name for each key. An empty one says that there is no such column."""
    order: Literal["table", "numbers"] | None = None
    """Whether the order of the rows or their numbers say what happened first."""

    @field_validator("columns", mode="before")
    @classmethod
    def _as_pairs(cls, given: Any) -> dict[str, str]:
        if isinstance(given, Mapping):
            return {str(key): _as_name(name) for key, name in given.items()}
        names: dict[str, str] = {}
        for pair in [given] if isinstance(given, str) else given:
            key, equals, name = str(pair).partition("=")
            if not equals:
                raise ValueError(f"--column {key}: expected KEY=NAME, such as subject=rat_id")
            if names.setdefault(key, name) != name:
                raise ValueError(f"--column {key} is given twice. To combine columns, write {key}={names[key]}+{name}")
        return names


def _as_name(given: Any) -> str:
    if isinstance(given, list | tuple):
        return "+".join(map(str, given))
    return "" if given is None else str(given)
