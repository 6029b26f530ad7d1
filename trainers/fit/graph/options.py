"""The options of ``fit graph``."""

from typing import Literal

from pydantic import Field

from torchsr.trainers.fit.options import FitOptions
from torchsr.trainers.readers.options import NamedReading


class SequenceOptions(NamedReading):
    sequences: Literal["characters", "words", "lines"] | None = None
    """What one observation is, in data without a header."""


class GraphOptions(SequenceOptions, FitOptions):
    clones: int | None = Field(None, strict=True, ge=1, le=4096)
    restarts: int = Field(4, strict=True, ge=1, le=65_536)
    iterations: int | None = Field(None, strict=True, ge=1, le=1_000_000)
    pseudocount: float | None = Field(None, ge=1e-12, le=1e6)
    noise: float | None = Field(None, ge=0, lt=1)
