"""Cognitive-map agents at population scale.

The names in ``__all__`` are the public interface; everything else may change. They are imported on first use,
so that ``torchsr --help`` does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchsr.core.env import Env
    from torchsr.core.errors import UserError
    from torchsr.core.roles import Agent, Observation, Transition
    from torchsr.tabular.analytic import successor_matrix
    from torchsr.trainers.run import Run, load
    from torchsr.trainers.training import train

__all__ = ["Agent", "Env", "Observation", "Run", "Transition", "UserError", "load", "successor_matrix", "train"]

_HOMES = {
    "Agent": "core.roles",
    "Env": "core.env",
    "Observation": "core.roles",
    "Run": "trainers.run",
    "Transition": "core.roles",
    "UserError": "core.errors",
    "load": "trainers.run",
    "successor_matrix": "tabular.analytic",
    "train": "trainers.training",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchsr' has no attribute {name!r}")
    return getattr(import_module(f"torchsr.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
