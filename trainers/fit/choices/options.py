"""The options of ``fit choices``."""

from typing import Any, Literal

from pydantic import Field, field_validator

from torchsr.trainers.fit.options import FitOptions
from torchsr.trainers.readers.options import NamedReading


class ChoiceOptions(NamedReading, FitOptions):
    models: list[str] = Field(["q-learning", "sr-td", "value-iteration"])
    initial: Literal["zero", "open"] = "zero"
    walls: Literal["learned", "given"] = "learned"
    fix: dict[str, float] = Field(default_factory=dict)
    set: dict[str, Any] = Field(default_factory=dict)
    held_out: float = Field(0.2, ge=0, lt=1)
    starts: int | None = Field(None, ge=1, le=1000)
    hierarchical: bool = False
    recover: int | None = Field(None, ge=3, le=100_000)
    one_based: bool | None = None
    skip_invalid: bool = False
    missing_reward: Literal["skip", "zero"] | None = None
    extent: list[float] | None = Field(None, min_length=4, max_length=4)
    offers: list[str] | None = Field(None, min_length=2, max_length=32)
    places: list[str] | None = Field(None, min_length=1)
    """The response that stands for each column of ``offers``, or ``none`` if a response is the option itself."""
    values: Literal["state", "option"] | None = None
    actions: list[str] | None = Field(None, min_length=1, max_length=1000)
    """What a state offers: ``all``, ``taken``, or these."""
    pair: list[str] | None = Field(None, min_length=2, max_length=2)
    """The two options of one second state."""
    trials: Literal["row", "whole"] | None = None
    reset_at: Literal["session"] | None = None

    @field_validator("offers", "places", "actions", "pair", mode="before")
    @classmethod
    def _as_list(cls, given: Any) -> Any:
        if isinstance(given, str):
            given = given.split(",")
        return [str(label).strip() for label in given] if isinstance(given, list | tuple) else given

    @field_validator("actions")
    @classmethod
    def _has_a_choice(cls, given: list[str]) -> list[str]:
        if len(given) == 1 and given[0] not in ("all", "taken"):
            raise ValueError("expected all, taken, or a list such as left,right")
        return given
