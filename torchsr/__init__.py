"""Cognitive-map agents at population scale.

The names in ``__all__`` here, and in ``active_inference``, ``conformance``, ``ddc`` and ``remapping``, are the public
interface; everything else may change. They are imported on first use, so that ``--help`` does not wait for torch.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchsr.core.env import Env
    from torchsr.core.errors import UserError
    from torchsr.core.memory import Imagined, Memory
    from torchsr.core.roles import Agent, Observation, Transition
    from torchsr.core.settings import Reward, Share
    from torchsr.core.spaces import Spaces
    from torchsr.cscg.emissions import learn_emissions
    from torchsr.cscg.model import CSCG
    from torchsr.cscg.walk import Walk
    from torchsr.successor.agent import SuccessorAgent
    from torchsr.tabular.analytic import successor_matrix
    from torchsr.trainers.analyse.command import analyse
    from torchsr.trainers.compare.command import compare
    from torchsr.trainers.fit.choices.command import fit_choices
    from torchsr.trainers.fit.contexts.command import fit_contexts
    from torchsr.trainers.fit.contexts.result import ContextFit
    from torchsr.trainers.fit.graph.command import fit_graph
    from torchsr.trainers.fit.graph.result import GraphFit
    from torchsr.trainers.store.run import Run, load
    from torchsr.trainers.train.command import train

__all__ = [
    "CSCG",
    "Agent",
    "ContextFit",
    "Env",
    "GraphFit",
    "Imagined",
    "Memory",
    "Observation",
    "Reward",
    "Run",
    "Share",
    "Spaces",
    "SuccessorAgent",
    "Transition",
    "UserError",
    "Walk",
    "analyse",
    "compare",
    "fit_choices",
    "fit_contexts",
    "fit_graph",
    "learn_emissions",
    "load",
    "successor_matrix",
    "train",
]

_HOMES = {
    "Agent": "core.roles",
    "CSCG": "cscg.model",
    "ContextFit": "trainers.fit.contexts.result",
    "Env": "core.env",
    "GraphFit": "trainers.fit.graph.result",
    "Imagined": "core.memory",
    "Memory": "core.memory",
    "Observation": "core.roles",
    "Reward": "core.settings",
    "Share": "core.settings",
    "analyse": "trainers.analyse.command",
    "fit_choices": "trainers.fit.choices.command",
    "compare": "trainers.compare.command",
    "Run": "trainers.store.run",
    "Spaces": "core.spaces",
    "SuccessorAgent": "successor.agent",
    "Transition": "core.roles",
    "UserError": "core.errors",
    "Walk": "cscg.walk",
    "fit_contexts": "trainers.fit.contexts.command",
    "fit_graph": "trainers.fit.graph.command",
    "learn_emissions": "cscg.emissions",
    "load": "trainers.store.run",
    "successor_matrix": "tabular.analytic",
    "train": "trainers.train.command",
}


if "gymnasium" in sys.modules:  # it is too slow to import for this alone
    import_module("torchsr.gym")


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchsr' has no attribute {name!r}")
    return getattr(import_module(f"torchsr.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
