"""What a user can say about how a table is to be read."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field, field_validator

from torchsr.core.settings import Settings


class Reading(Settings):
    missing: list[str] = Field(default_factory=list)
    """More codes for a missing value, each as ``LABEL`` or ``COLUMN=LABEL``."""
    not_missing: list[str] = Field(default_factory=list)
    """Usual spellings of a missing value that are labels in this table."""
    decimal: Literal["point", "comma"] | None = None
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

    @field_validator("columns", mode="before")
    @classmethod
    def _as_pairs(cls, given: Any) -> dict[str, str]:
        if isinstance(given, Mapping):
            return {str(key): "" if name is None else str(name) for key, name in given.items()}
        pairs = [str(pair).partition("=") for pair in ([given] if isinstance(given, str) else given)]
        for key, equals, _ in pairs:
            if not equals:
                raise ValueError(f"--column {key}: expected KEY=NAME, such as subject=rat_id")
        return {key: name for key, _, name in pairs}
