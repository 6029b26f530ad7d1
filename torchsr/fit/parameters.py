"""A parameter's range, and the scale on which it is searched."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

HOTTEST = 1e9  # times the largest reward: the temperature at which values make no difference
Settings = Mapping[str, np.ndarray]
"""By name, a value for each member of a population."""

REALISATION = "realisation"
"""The setting that says whose random numbers an agent has. It is chosen among whole numbers, and not searched."""


class Parameter(NamedTuple):
    low: float
    high: float
    default: float
    """What stands in for an estimate that the data cannot give."""
    usual: tuple[float, float]
    """The values that subjects plausibly have. Searches start there, and simulated subjects are drawn from there."""
    scale: Literal["linear", "log", "inverse"] = "linear"
    """``inverse`` is ln(1 + unit / value). It is like ``log`` for small values, but it reaches an infinite one."""
    unit: float = 1.0

    def coordinate(self, value: Any) -> Any:
        if self.scale == "linear":
            return value / self.unit
        return np.log(value) if self.scale == "log" else np.log1p(self.unit / value)

    def value(self, coordinate: Any) -> Any:
        if self.scale == "linear":
            return coordinate * self.unit
        return np.exp(coordinate) if self.scale == "log" else self.unit / np.expm1(coordinate)

    def drawn(self, uniform: Any) -> Any:
        """Turn draws from [0, 1) into usual values."""
        low, high = self.usual
        return low + uniform * (high - low) if self.scale == "linear" else low * (high / low) ** uniform


def share(default: float, usual: tuple[float, float] = (0.05, 0.9)) -> Parameter:
    return Parameter(0.0, 1.0, default, usual)


def temperature(unit: float, coldest: float) -> Parameter:
    return Parameter(coldest * unit, HOTTEST * unit, unit, (unit / 15, unit / 2), "inverse", unit)


GAMMA = Parameter(0.0, 0.99, 0.95, (0.7, 0.95))
HABITS = {"repeat": Parameter(-10.0, 10.0, 0.0, (0.0, 1.0)), "reverse": Parameter(-10.0, 10.0, 0.0, (-1.5, 0.0))}


def plain(name: str) -> str:
    """In a mixture, a parameter is called ``model.name``."""
    return name.rpartition(".")[2]
