"""Configs. A stored one lists every setting, so a setting that it lacks is newer, and gets the value that it then had.

A user's class may inherit a built-in's settings under any name, so a table is known by its keys.
"""

import re

from torchsr.trainers.migrations.contents import Table
from torchsr.trainers.migrations.one_to_two.fits import fit_config

_SUCCESSOR = {"map_from", "last_field", "mlp_tracking", "inverse_temperature", "doubt"}
_CSCG = _SUCCESSOR | {"clones", "batch", "retention", "iterations"}
_DDC = {"dream_cut", "sensory_width", "survey_chains", "round_steps", "action_ridge", "keep_learning"}
_CONTEXT_SR = {"maps", "stickiness", "novelty", "reward_reliability", "inheritance", "model_rate"}
_FLAT_ACTIVE_INFERENCE = {"spare_states", "history", "reward_preference", "curiosity", "staleness"}
_MAZE = {"maze", "slip", "goals_pay"}
_GYMNASIUM = {"id", "compile", "layout", "bins"}

# The table, the keys by which it is known, and what it is given if it lacks them.
ADDED: list[tuple[str, set[str], Table]] = [
    ("env", _GYMNASIUM, {"revision": 1, "parts": False}),
    ("model", _SUCCESSOR, {"value_floor": 0.0}),
    ("model", _CSCG, {"sparse": False, "even_start": False, "hold": 1, "tolerance": 1e-4, "blocks_per_row": 6}),
    ("model", _DDC, {"efference_copy": False, "plan_asleep": False}),
    ("model", _CONTEXT_SR, {"reward_rate": 0.0}),
    ("model", _FLAT_ACTIVE_INFERENCE, {"outcomes": 32}),
    ("env", _GYMNASIUM, {"share_numbers": True}),
]

# In 765cd15 the worlds lay directly in ``torchsr.envs``, and a class given from Python was stored with its module.
_MOVED_WORLD = re.compile(
    r"^torchsr\.envs\.(aliased_room|alternating_mazes|box|builtin|corridors|graph|maze|pinball|random_maze|w_maze):"
)


def config(table: Table) -> Table:
    if "fit" in table:
        return fit_config(table)
    table = dict(table)
    for role, keys, added in ADDED:
        own = table.get(role)
        if isinstance(own, dict) and own.keys() >= keys:
            table[role] = added | own
    env = table.get("env")
    if isinstance(env, dict) and isinstance(env.get("name"), str):
        table["env"] = env | {"name": _MOVED_WORLD.sub("torchsr.envs:", env["name"])}
    if isinstance(env, dict) and env.keys() >= _MAZE and _has_two_colours(env["maze"]):
        table["env"] = {"two_colours": True} | table["env"]
    if isinstance(table.get("protocol"), list):
        table["protocol"] = [_phase(phase) for phase in table["protocol"]]
    return table


def _has_two_colours(maze: object) -> bool:
    texts = maze if isinstance(maze, list) else [maze]
    return any(set(str(text)) - set("SG\n") == set("01") for text in texts)


def _phase(phase: object) -> object:
    if not isinstance(phase, dict):
        return phase
    criterion = phase.get("criterion")
    if isinstance(criterion, dict) and criterion.keys() == {"correct", "of"}:
        return phase | {"criterion": criterion | {"count_forced": True}}
    return phase


def identity(flat: Table) -> Table:
    """Take the same step with settings by dotted key."""
    tables: Table = {"model": {}, "env": {}}
    for key, value in flat.items():
        role, _, rest = key.partition(".")
        if role in tables:
            tables[role][rest] = value
    return flat | {f"{role}.{key}": value for role, own in config(tables).items() for key, value in own.items()}
