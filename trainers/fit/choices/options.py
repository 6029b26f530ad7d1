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
    one_based: bool = False
    skip_invalid: bool = False
    missing_reward: Literal["skip", "zero"] | None = None
    extent: list[float] | None = Field(None, min_length=4, max_length=4)
    offers: list[str] | None = Field(None, min_length=2)
    values: Literal["state", "option"] | None = None

    @field_validator("offers", mode="before")
    @classmethod
    def _as_list(cls, given: Any) -> Any:
        return given.split(",") if isinstance(given, str) else given
