"""Cognitive-map agents at population scale.

The public interface is the names in ``__all__``: here, and in ``active_inference``, ``conformance``, ``ddc``, ``envs``,
``kernels``, ``plot`` and ``remapping``. Everything else may change. Names are imported on first use, so that ``--help``
does not wait for torch.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchsr.active_inference.agent import ActiveInference
    from torchsr.active_inference.flat.agent import FlatActiveInference
    from torchsr.core.env import Env
    from torchsr.core.errors import UserError
    from torchsr.core.figures import GraphFigure, Heatmap, Panels, Preparation
    from torchsr.core.geometry import FloorPlan, Places
    from torchsr.core.identity import IdentityMemory
    from torchsr.core.kinds import Accepts, Discrete, Heading, Image, Position, Vector
    from torchsr.core.memory import Imagined, Memory
    from torchsr.core.population import Population
    from torchsr.core.roles import Agent, Moment, Observation, Periodic, Transition
    from torchsr.core.settings import Discount, Reward, Scale, Share, Weight
    from torchsr.core.sketch import Sketch, Thing
    from torchsr.core.spaces import Spaces
    from torchsr.cscg.emissions import learn_emissions
    from torchsr.cscg.factorial import FactorialCSCG
    from torchsr.cscg.memory import CSCGMemory
    from torchsr.cscg.model import CSCG
    from torchsr.cscg.walk import Walk
    from torchsr.ddc.agent import DDCAgent
    from torchsr.ddc.memory import DDC
    from torchsr.dhtm.memory import DHTM
    from torchsr.recurrent.lstm import LSTM
    from torchsr.recurrent.rwkv import RWKV
    from torchsr.remapping.agent import ContextSR
    from torchsr.remapping.filter import ContextFilter
    from torchsr.successor.agent import SuccessorAgent
    from torchsr.successor.agents import CSCGAgent, DHTMAgent, LSTMAgent, RWKVAgent, Successor
    from torchsr.tabular.analytic import successor_matrix
    from torchsr.tabular.lookahead import Lookahead
    from torchsr.tabular.q_learning import DynaQ, QLearning
    from torchsr.tabular.random_agent import RandomAgent
    from torchsr.tabular.sr_dyna import SRDyna
    from torchsr.tabular.sr_mb import SRMB
    from torchsr.tabular.sr_td import SRTD
    from torchsr.tabular.value_iteration import ValueIteration
    from torchsr.trainers.analyse.command import analyse
    from torchsr.trainers.compare.command import compare
    from torchsr.trainers.config.make import make_agent, make_env, make_memory
    from torchsr.trainers.fit.choices.command import fit_choices
    from torchsr.trainers.fit.contexts.command import fit_contexts
    from torchsr.trainers.fit.contexts.result import ContextFit
    from torchsr.trainers.fit.graph.command import fit_graph
    from torchsr.trainers.fit.graph.result import GraphFit
    from torchsr.trainers.store.run import Run, load
    from torchsr.trainers.train.command import train
    from torchsr.trainers.train.rollout import Rollout, Step, rollout, step
    from torchsr.trainers.watch.command import watch

__all__ = [
    "CSCG",
    "DDC",
    "DHTM",
    "LSTM",
    "RWKV",
    "SRMB",
    "SRTD",
    "Accepts",
    "ActiveInference",
    "Agent",
    "CSCGAgent",
    "CSCGMemory",
    "ContextFilter",
    "ContextFit",
    "ContextSR",
    "DDCAgent",
    "DHTMAgent",
    "Discount",
    "Discrete",
    "DynaQ",
    "Env",
    "FactorialCSCG",
    "FlatActiveInference",
    "FloorPlan",
    "GraphFigure",
    "GraphFit",
    "Heading",
    "Heatmap",
    "IdentityMemory",
    "Image",
    "Imagined",
    "LSTMAgent",
    "Lookahead",
    "Memory",
    "Moment",
    "Observation",
    "Panels",
    "Periodic",
    "Places",
    "Population",
    "Position",
    "Preparation",
    "QLearning",
    "RWKVAgent",
    "RandomAgent",
    "Reward",
    "Rollout",
    "Run",
    "SRDyna",
    "Scale",
    "Share",
    "Sketch",
    "Spaces",
    "Step",
    "Successor",
    "SuccessorAgent",
    "Thing",
    "Transition",
    "UserError",
    "ValueIteration",
    "Vector",
    "Walk",
    "Weight",
    "analyse",
    "compare",
    "fit_choices",
    "fit_contexts",
    "fit_graph",
    "learn_emissions",
    "load",
    "make_agent",
    "make_env",
    "make_memory",
    "rollout",
    "step",
    "successor_matrix",
    "train",
    "watch",
]

_HOMES = {
    "Accepts": "core.kinds",
    "ActiveInference": "active_inference.agent",
    "FlatActiveInference": "active_inference.flat.agent",
    "Agent": "core.roles",
    "CSCG": "cscg.model",
    "CSCGAgent": "successor.agents",
    "CSCGMemory": "cscg.memory",
    "ContextFilter": "remapping.filter",
    "ContextFit": "trainers.fit.contexts.result",
    "ContextSR": "remapping.agent",
    "DDC": "ddc.memory",
    "DDCAgent": "ddc.agent",
    "DHTM": "dhtm.memory",
    "DHTMAgent": "successor.agents",
    "Discrete": "core.kinds",
    "DynaQ": "tabular.q_learning",
    "Env": "core.env",
    "FactorialCSCG": "cscg.factorial",
    "FloorPlan": "core.geometry",
    "GraphFigure": "core.figures",
    "GraphFit": "trainers.fit.graph.result",
    "Heading": "core.kinds",
    "Heatmap": "core.figures",
    "IdentityMemory": "core.identity",
    "Image": "core.kinds",
    "Imagined": "core.memory",
    "LSTM": "recurrent.lstm",
    "LSTMAgent": "successor.agents",
    "Lookahead": "tabular.lookahead",
    "Memory": "core.memory",
    "Moment": "core.roles",
    "Observation": "core.roles",
    "Panels": "core.figures",
    "Periodic": "core.roles",
    "Places": "core.geometry",
    "Population": "core.population",
    "Position": "core.kinds",
    "Preparation": "core.figures",
    "QLearning": "tabular.q_learning",
    "RWKV": "recurrent.rwkv",
    "RWKVAgent": "successor.agents",
    "RandomAgent": "tabular.random_agent",
    "Reward": "core.settings",
    "Discount": "core.settings",
    "Scale": "core.settings",
    "Weight": "core.settings",
    "Rollout": "trainers.train.rollout",
    "Run": "trainers.store.run",
    "SRDyna": "tabular.sr_dyna",
    "SRMB": "tabular.sr_mb",
    "SRTD": "tabular.sr_td",
    "Share": "core.settings",
    "Sketch": "core.sketch",
    "Spaces": "core.spaces",
    "Thing": "core.sketch",
    "Step": "trainers.train.rollout",
    "Successor": "successor.agents",
    "SuccessorAgent": "successor.agent",
    "Transition": "core.roles",
    "UserError": "core.errors",
    "ValueIteration": "tabular.value_iteration",
    "Vector": "core.kinds",
    "Walk": "cscg.walk",
    "analyse": "trainers.analyse.command",
    "compare": "trainers.compare.command",
    "fit_choices": "trainers.fit.choices.command",
    "fit_contexts": "trainers.fit.contexts.command",
    "fit_graph": "trainers.fit.graph.command",
    "learn_emissions": "cscg.emissions",
    "load": "trainers.store.run",
    "make_agent": "trainers.config.make",
    "make_env": "trainers.config.make",
    "make_memory": "trainers.config.make",
    "rollout": "trainers.train.rollout",
    "step": "trainers.train.rollout",
    "successor_matrix": "tabular.analytic",
    "train": "trainers.train.command",
    "watch": "trainers.watch.command",
}
_MODULES = ("active_inference", "conformance", "ddc", "envs", "kernels", "plot", "remapping")


if "gymnasium" in sys.modules:  # it is too slow to import for this alone
    import_module("torchsr.gym")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"torchsr.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'torchsr' has no attribute {name!r}")
    return getattr(import_module(f"torchsr.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
