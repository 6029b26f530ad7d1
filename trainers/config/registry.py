"""What there is, by name. Nothing here imports torch, so that ``torchsr list`` is instant.

Adding an entry to ``MODELS``, ``MEMORIES`` or ``ENVS`` also enters it in the conformance suite.
"""

import sys
from importlib import import_module
from importlib.resources import files
from importlib.util import find_spec
from typing import Any

from torchsr.core.errors import UserError, suggest

MODELS = {
    "random": "torchsr.tabular.random_agent:RandomAgent",
    "q-learning": "torchsr.tabular.q_learning:QLearning",
    "dyna-q": "torchsr.tabular.q_learning:DynaQ",
    "lookahead": "torchsr.tabular.lookahead:Lookahead",
    "value-iteration": "torchsr.tabular.value_iteration:ValueIteration",
    "sr-td": "torchsr.tabular.sr_td:SRTD",
    "sr-mb": "torchsr.tabular.sr_mb:SRMB",
    "sr-dyna": "torchsr.tabular.sr_dyna:SRDyna",
    "context-sr": "torchsr.remapping.agent:ContextSR",
    "active-inference": "torchsr.active_inference.agent:ActiveInference",
    "flat-active-inference": "torchsr.active_inference.flat.agent:FlatActiveInference",
    "ddc": "torchsr.ddc.agent:DDCAgent",
    "dhtm": "torchsr.successor.agents:DHTMAgent",
    "cscg": "torchsr.successor.agents:CSCGAgent",
    "lstm": "torchsr.successor.agents:LSTMAgent",
    "rwkv": "torchsr.successor.agents:RWKVAgent",
    "successor": "torchsr.successor.agents:Successor",
}
TABULAR = [name for name, home in MODELS.items() if home.startswith("torchsr.tabular.")]
MEMORIES = {
    "identity": "torchsr.core.identity:IdentityMemory",
    "online-cscg": "torchsr.cscg.memory:CSCGMemory",
    "cscg": "torchsr.cscg.factorial:FactorialCSCG",
    "ddc": "torchsr.ddc.memory:DDC",
    "contexts": "torchsr.remapping.filter:ContextFilter",
    "dhtm": "torchsr.dhtm.memory:DHTM",
    "lstm": "torchsr.recurrent.lstm:LSTM",
    "rwkv": "torchsr.recurrent.rwkv:RWKV",
}
ENVS = {
    "open-field": "torchsr.envs.mazes.builtin:OpenField",
    "four-rooms": "torchsr.envs.mazes.builtin:FourRooms",
    "latent-maze": "torchsr.envs.mazes.builtin:LatentMaze",
    "detour-maze": "torchsr.envs.mazes.builtin:DetourMaze",
    "revaluation-maze": "torchsr.envs.mazes.builtin:RevaluationMaze",
    "random-maze": "torchsr.envs.mazes.random_maze:RandomMaze",
    "alternating-mazes": "torchsr.envs.mazes.alternating_mazes:AlternatingMazes",
    "aliased-room": "torchsr.envs.mazes.aliased_room:AliasedRoom",
    "t-maze": "torchsr.envs.tasks.tracks:TMaze",
    "linear-track": "torchsr.envs.tasks.tracks:LinearTrack",
    "radial-maze": "torchsr.envs.tasks.choices:RadialMaze",
    "bandit": "torchsr.envs.tasks.choices:Bandit",
    "two-step": "torchsr.envs.tasks.choices:TwoStep",
    "w-maze": "torchsr.envs.w_maze.world:WMaze",
    "graph": "torchsr.envs.finite.graph:Graph",
    "noisy-box": "torchsr.envs.box.world:NoisyBox",
    "pinball": "torchsr.envs.pinball.world:Pinball",
    "pinball-blocked": "torchsr.envs.pinball.world:BlockedPinball",
    "pinball-maze": "torchsr.envs.pinball.world:PinballMaze",
    "corridors": "torchsr.envs.corridors.world:Corridors",
}
MAZE = "torchsr.envs.mazes.maze:Maze"  # the world of a maze file
GYM_PREFIX, GYM = "gym:", "torchsr.envs.gym.compiled:GymWorld"
PAPERS = {
    paper: f"torchsr.trainers.papers.{paper}.reproduction:reproduce"
    for paper in ("russek2017", "vertes2019", "sanders2020", "vandemaele2024", "dhtm")
}
RESUMABLE = ("dhtm",)  # the papers whose reproduction is long
BENCH = "torchsr.benchmarks.suite:bench"

_own_classes: dict[str, type] = {}


def usual_world(model: str) -> str:
    """Return the world of a built-in model's paper, or a maze."""
    if MODELS[model].startswith("torchsr.successor."):
        return "pinball"
    return {"active-inference": "w-maze", "ddc": "noisy-box"}.get(model, "four-rooms")


def presets() -> list[str]:
    return sorted(
        file.name.removesuffix(".toml") for file in files("torchsr.configs").iterdir() if file.name.endswith(".toml")
    )


def name_of(own_class: type) -> str:
    """Return the ``module:Class`` that stands for a user's class in a config."""
    name = f"{own_class.__module__}:{own_class.__qualname__}"
    _own_classes[name] = own_class  # one defined in a function or a notebook cannot be imported
    return name


def look_in_working_folder(module: str) -> None:
    """Let a user's module lie in the working folder, as under ``python -m``, if it is nowhere else.

    Otherwise that folder stays off the path. It may be one that was sent, with a file named as an optional import.
    """
    package = module.partition(".")[0]
    if package and package not in sys.modules and "" not in sys.path and find_spec(package) is None:
        sys.path.append("")


def find(kind: str, name: str, known: dict[str, str]) -> Any:
    """Return the object that a registered name, or ``module:name``, stands for."""
    target = known.get(name, name)
    if target in _own_classes:
        return _own_classes[target]
    module, _, attribute = target.partition(":")
    if not attribute.isidentifier() or not all(part.isidentifier() for part in module.split(".")):
        raise UserError(f"unknown {kind} '{name}'. {suggest(name, known)}")
    look_in_working_folder(module)
    try:
        return getattr(import_module(module), attribute)
    except (ImportError, AttributeError, SyntaxError) as error:
        raise UserError(f"cannot import the {kind} '{name}': {error}.") from None
