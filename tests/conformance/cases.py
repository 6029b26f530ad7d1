"""What the conformance suite runs: every registered model, memory and world."""

import pytest

from tests.helpers import FORCED, ROOM, SLIPPERY, configure
from torchsr.benchmarks.simple_tasks import held_cue
from torchsr.conformance.rules import ANY_WORLD
from torchsr.core.errors import UserError
from torchsr.trainers.config import registry

# Maps that are quick to learn. The rules hold however bad they are.
SMALL = {"active-inference": {"maps": 2, "space_clones": 4, "space_steps": 3000, "space_tries": 1, "task_visits": 200}}
ENCODER = {"variables": 2, "symbols": 6, "stages": 3, "stage_steps": 16, "on_policy": False}
NETWORK = {"mlp_units": 8, "mlp_batch": 8, "hidden_variables": 3, "window": 8}
SMALL |= {
    "dhtm": ENCODER | {"cells": 3, "segments": 60, "depth": 3, "on_policy": True},
    "cscg": ENCODER | {"mlp_units": 8, "mlp_batch": 8, "clones": 2, "batch": 24, "iterations": 4, "depth": 2},
    "lstm": ENCODER | NETWORK | {"embedding": 5},
    "rwkv": ENCODER | NETWORK,
    "successor": ENCODER | {"memory": "identity"},
}
SMALL["flat-active-inference"] = {"clones": 3, "history": 100, "period": 7}
SMALL["ddc"] = {"grid": 4, "width": 0.2, "sensory_width": 0.3, "dream_grid": 8, "hidden_units": 8, "refits": 2}
SMALL["ddc"] |= {"cycles": 2, "sleep_chains": 20, "sleep_steps": 6, "wake_chains": 2, "wake_steps": 15}
SMALL["ddc"] |= {"action_features": 4, "survey_chains": 20, "round_steps": 25, "gamma": 0.9, "policy_ridge": 0.1}
SMALL |= {"context-sr": {"maps": 3}, "contexts": {"particles": 7, "contexts": 4, "alpha": 1.0}}
BOX = {"name": "noisy-box", "maze": ROOM, "walls": [[0.1, 0, 0.1, 0.2]]}
STATES = {"states": ["latent", "inferred", "observed"]}
COARSE = {"name": "pinball-blocked", "substeps": 2}  # a step has hundreds of operations, which are slow to compile
DOOR_KEY = {"name": "gym:MiniGrid-DoorKey-5x5-v0", "states": 20, "kwargs": {"agent_view_size": 3}}
CUES = [{"name": "a", "goals": "left", "chances": {"junction": 0.5}}, {"name": "b", "weight": 2}, {"walls": [0, 1]}]
ELEMENTS = [
    {"rewards": {"junction": 2}, "used_up": "junction", "cues": CUES, "explore": True, "steps": 30, "max_steps": 9},
    {"drift": {"step": 0.2}, "explore": True, "criterion": {"correct": 1, "of": 2}, "episodes": 4, "max_steps": 9},
    {"ends_when_used_up": True, "cues": [], "explore": True, "steps": 60, "max_steps": 9},
]


def first_that_runs(attempts):
    for attempt in attempts:
        try:
            return configure(**attempt)
        except UserError as error:
            refusal = error
    raise refusal


def for_model(model, slippery=False, settings=None, **options):
    """Put a model in the small maze or, if it refuses that, in the first registered world that it accepts."""
    worlds = [(SLIPPERY if slippery else {"maze": ROOM}, FORCED), *((name, ANY_WORLD) for name in registry.ENVS)]
    worlds = [("w-maze", ANY_WORLD)] if model == "active-inference" else worlds
    options["settings"] = SMALL.get(model, {}) | (settings or {})
    return first_that_runs({"model": model, "env": env, "protocol": phases, **options} for env, phases in worlds)


def for_env(env):
    return first_that_runs({"model": model, "env": env, "protocol": ANY_WORLD} for model in registry.MODELS)


CASES = {
    **{f"model:{name}": lambda name=name: for_model(name) for name in registry.MODELS},
    "model:sr-td:slippery-td": lambda: for_model("sr-td", slippery=True, settings={"weight_rule": "td"}),
    **{
        f"model:{name}:traces": lambda name=name: for_model(name, settings={"trace_lambda": 0.8})
        for name in ("q-learning", "sr-td")
    },
    "model:cscg:noise": lambda: for_model("cscg", settings={"noise": 0.1}),
    **{f"model:{name}:slippery": lambda name=name: for_model(name, slippery=True) for name in registry.TABULAR},
    "env:w-maze:switching": lambda: for_env(
        {"name": "w-maze", "switch_steps": 4, "light": True, "rule": "LRLCR", "switch_among": ["LC", "LCRC"]}
    ),
    **{f"env:{name}": lambda name=name: for_env(name) for name in registry.ENVS if not name.startswith("pinball")},
    "env:t-maze:elements": lambda: configure("sr-td", {"name": "t-maze", "stem": 1, "slip": 0.1}, ELEMENTS),
    "env:pinball-maze": lambda: for_env({"name": "pinball-maze", "substeps": 2}),
    "model:ddc:states": lambda: configure("ddc", BOX, ANY_WORLD, SMALL["ddc"] | STATES),
    "model:ddc:online-mlp": lambda: for_model(
        "ddc", settings={"learning": "online", "recognition": "mlp", "keep_learning": True}
    ),
    "env:noisy-box:binned": lambda: configure("q-learning", BOX | {"bins": 4, "headings": 4}, ANY_WORLD),
    "model:flat-active-inference:aliased": lambda: configure(
        "flat-active-inference", held_cue(1, 4)["env"], ANY_WORLD, SMALL["flat-active-inference"]
    ),
    "env:gym:table": lambda: configure("dyna-q", "gym:FrozenLake-v1", ANY_WORLD),
    "env:gym:minigrid": lambda: configure("q-learning", "gym:MiniGrid-Empty-Random-5x5-v0", ANY_WORLD),
    "env:gym:door-key": lambda: configure("q-learning", DOOR_KEY, ANY_WORLD),
    "model:dhtm:parts": lambda: configure("dhtm", DOOR_KEY, ANY_WORLD, SMALL["dhtm"] | {"parts": True}),
    "model:lstm:parts": lambda: configure("lstm", "gym:MiniGrid-Empty-5x5-v0", ANY_WORLD, SMALL["lstm"]),
    "model:dhtm:pinball": lambda: configure(
        "dhtm", COARSE, ANY_WORLD, SMALL["dhtm"] | {"parents": 2, "one_shot": True}
    ),
}
# Compiling is slow. In a slippery world only the models that value states take another path; two stand for them.
COMPILED = [case for case in CASES if not case.endswith("slippery") or case.split(":")[1] in ("sr-td", "sr-mb")]
# These differ from another case in their tables or in one branch, and are left to `make test-all`.
VARIANTS = {f"env:{name}" for name in registry.ENVS if name.endswith(("-maze", "-rooms")) and name != "w-maze"}
VARIANTS |= {f"model:{name}:slippery" for name in registry.TABULAR if name != "sr-td"}
VARIANTS |= {"model:sr-td:slippery-td", "model:rwkv"}  # which has the LSTM's agent, and test_memories.py
VARIANTS |= {"env:linear-track", "env:bandit", "env:two-step"}
VARIANTS |= {"model:ddc", "model:ddc:online-mlp", "env:noisy-box", "env:alternating-mazes"}
VARIANTS |= {"env:gym:table", "env:gym:minigrid", "model:flat-active-inference", "model:dhtm:parts", "model:lstm:parts"}


def marked(cases, slow=()):
    return [pytest.param(case, marks=[pytest.mark.slow] * (case in {*VARIANTS, *slow})) for case in cases]
