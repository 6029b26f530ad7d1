"""A setting that has a value for each agent."""

from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")


@dataclass
class Sweep(Generic[T]):
    """A setting given as a list. Agent k takes ``values[k // stride % len(values)]``, in a population of any size."""

    values: list[T]
    stride: int = 1


def value_of(setting: T | Sweep[T], agent: int) -> T:
    """Return one agent's value of a setting."""
    if isinstance(setting, Sweep):
        return setting.values[agent // setting.stride % len(setting.values)]
    return setting


def values_of(setting: T | Sweep[T]) -> list[T]:
    """Return every value that a setting takes."""
    return setting.values if isinstance(setting, Sweep) else [setting]
