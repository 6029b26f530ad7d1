"""A parameter's range, and the scale on which it is searched."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

HOTTEST = 1e9  # times the largest reward: the temperature at which values make no difference
SLOW_RATE = 1e-3  # below this, a rate's scale is linear, so that it reaches 0
RATE_STRETCH = 3.0  # of that scale, on which a step of 1 multiplies a rate by 20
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
    """The values that subjects plausibly have. Simulated subjects are drawn from there."""
    scale: Literal["linear", "rate", "log", "inverse"] = "linear"
    """``rate`` is like ``log``, but it reaches 0. ``inverse`` is ln(1 + unit / value), which reaches infinity."""
    unit: float = 1.0
    landmarks: tuple[float, ...] = ()
    """A screen puts as many points between any two neighbours. By default they are the range and the usual values."""

    def coordinate(self, value: Any) -> Any:
        match self.scale:
            case "linear":
                return value / self.unit
            case "rate":
                return np.log1p(value / SLOW_RATE) / RATE_STRETCH
            case "log":
                return np.log(value)
        return np.log1p(self.unit / value)

    def value(self, coordinate: Any) -> Any:
        match self.scale:
            case "linear":
                return coordinate * self.unit
            case "rate":
                return SLOW_RATE * np.expm1(coordinate * RATE_STRETCH)
            case "log":
                return np.exp(coordinate)
        return self.unit / np.expm1(coordinate)

    def weight(self, value: Any) -> Any:
        """Turn a temperature or a habit into its weight in the logits, or back."""
        return 1 / value if self.scale == "inverse" else value

    def around(self, coordinate: np.ndarray, margin: np.ndarray) -> np.ndarray:
        """Return the coordinates at which an interval ends. A rate's interval is symmetric in the rate itself."""
        steps = np.array([-margin, margin])
        if self.scale != "rate":
            return np.asarray(coordinate + steps)
        value = self.value(coordinate)
        return np.asarray(self.coordinate((value + steps * RATE_STRETCH * (value + SLOW_RATE)).clip(0)))

    def drawn(self, uniform: Any) -> Any:
        """Turn draws from [0, 1) into usual values."""
        low, high = self.usual
        return low + uniform * (high - low) if self.scale in ("linear", "rate") else low * (high / low) ** uniform

    def screened(self, places: np.ndarray) -> np.ndarray:
        """Turn places from 0 to 1 into coordinates all over the range."""
        landmarks = self.landmarks or (self.low, *map(self.drawn, (0, 1 / 3, 2 / 3, 1)), self.high)
        coordinates = self.coordinate(np.clip(landmarks, self.low, self.high))
        return np.interp(places, np.linspace(0, 1, len(landmarks)), coordinates)


def share(default: float) -> Parameter:
    return Parameter(0.0, 1.0, default, (0.05, 0.9), landmarks=(0, 0.5, 1))


def rate(default: float, usual: tuple[float, float] = (0.05, 0.9)) -> Parameter:
    return Parameter(0.0, 1.0, default, usual, "rate", landmarks=(1e-4, 0.003, 0.02, 0.08, 0.25, 0.55, 1))


def temperature(unit: float, coldest: float) -> Parameter:
    return Parameter(coldest * unit, HOTTEST * unit, unit, (unit / 15, unit / 2), "inverse", unit)


GAMMA = Parameter(0.0, 0.99, 0.95, (0.7, 0.95), landmarks=(0.01, 0.3, 0.65, 0.88, 0.99))
SECOND_REPEAT = "second_repeat"
HABITS = {
    "repeat": Parameter(-10.0, 10.0, 0.0, (0.0, 1.0)),
    "reverse": Parameter(-10.0, 10.0, 0.0, (-1.5, 0.0)),
    SECOND_REPEAT: Parameter(-10.0, 10.0, 0.0, (0.0, 1.0)),
}


def plain(name: str) -> str:
    """In a mixture, a parameter is called ``model.name``."""
    return name.rpartition(".")[2]
