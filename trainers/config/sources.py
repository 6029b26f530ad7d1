"""Gathering a config from a file or preset, the flags and ``--set``. Later sources win."""

import re
import tomllib
from collections.abc import Collection, Iterable, Mapping
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

from torchsr.core.errors import UserError, suggest
from torchsr.trainers.config import registry
from torchsr.trainers.migrations.formats import FORMAT, check_format, migrated_config
from torchsr.trainers.readers.limits import MEBIBYTE
from torchsr.trainers.readers.mazes import names_a_file, read_maze
from torchsr.trainers.readers.text import read_text

Table = dict[str, Any]
Source = str | PathLike[str] | Mapping[str, Any]
Overrides = Mapping[str, Any] | Iterable[str]

MAX_CONFIG_BYTES = 64 * MEBIBYTE
MOST_NESTED = 32  # lists and tables within each other
MOST_LISTED = 1 << 24  # values in a list
MOST_PHASES = 5000


def _too_deep(source: object) -> UserError:
    return UserError(f"{source} nests lists or tables more than {MOST_NESTED} deep, which is the limit.")


def _check_depth(value: Any, source: object) -> None:
    level = [value]
    for _ in range(MOST_NESTED):
        insides = (part.values() if isinstance(part, dict) else part for part in level if isinstance(part, dict | list))
        level = [item for inside in insides for item in inside if isinstance(item, dict | list)]
    if level:
        raise _too_deep(source)


def read_toml(path: Path) -> Table:
    try:
        table = tomllib.loads(read_text(path, MAX_CONFIG_BYTES))
    except tomllib.TOMLDecodeError as error:
        hint = " A maze file goes after --env." if path.suffix != ".toml" else ""
        raise UserError(f"{path} is not valid TOML: {error}.{hint}") from None
    except RecursionError:
        raise _too_deep(path) from None
    _check_depth(table, path)
    check_format(table.get("format", FORMAT), path)
    return table


def gather(sources: Iterable[Source | None], overrides: Overrides = ()) -> Table:
    """Return one table, with every maze file replaced by its text."""
    layers = [_load(source) for source in sources if source is not None]
    indexed = []
    for key, value in pairs_of(overrides):
        if key.count(".") >= MOST_NESTED:
            raise _too_deep("--set")
        _check_depth(value, f"--set {key}")
        if re.match(r"protocol\.", key):
            indexed.append((key, value))
        else:
            layers.append(_normalised(_nested(key.split("."), value), Path()))
    model, env = (
        next((layer[role]["name"] for layer in layers[::-1] if "name" in layer[role]), None)
        for role in ("model", "env")
    )
    table: Table = {}
    chosen = {key: value for layer in layers for key, value in layer["model"].items()} | {"name": model or "sr-td"}
    for layer in layers:
        table = _merged(table, _adapted(layer, chosen, env))
    for key, value in indexed:
        _set_in_phase(table, key, value)
    return table


def _load(source: Source) -> Table:
    if isinstance(source, Mapping):
        return _normalised(migrated_config(plain(source), "the config"), Path())
    path = Path(source).expanduser()
    if source in registry.presets() and not path.is_file():
        path = Path(str(files("torchsr.configs") / f"{source}.toml"))
    elif not path.exists():
        raise UserError(f"there is no config file or preset '{source}'. {suggest(str(source), registry.presets())}")
    return _normalised(migrated_config(read_toml(path), path), path.parent)


def plain(value: Any, key: str = "", depth: int = 0) -> Any:
    """Turn Python's values (arrays, tuples, paths, classes) into those that TOML has.

    None means unset, except as an argument of a Gymnasium environment.
    """
    if depth > MOST_NESTED:
        raise _too_deep(key or "a setting")
    if value is None and re.fullmatch(r"env\.kwargs\.[^.]+", key):
        return "None"
    if isinstance(value, Mapping):
        items = {str(name): plain(item, f"{key}.{name}".lstrip("."), depth + 1) for name, item in value.items()}
        return {name: item for name, item in items.items() if item is not None}
    if isinstance(value, list | tuple | range):
        if value[MOST_LISTED : MOST_LISTED + 1]:
            raise UserError(f"{key or 'a list'} has more than {MOST_LISTED:,} values, which is the limit.")
        return [plain(item, depth=depth + 1) for item in value]
    if isinstance(value, type):
        return registry.name_of(value)
    if isinstance(value, PathLike):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else value


def pairs_of(overrides: Overrides) -> Iterable[tuple[str, Any]]:
    if isinstance(overrides, Mapping):
        yield from plain(overrides).items()
        return
    for text in [overrides] if isinstance(overrides, str) else overrides:
        key, equals, value = (part.strip() for part in text.partition("="))
        if not key or not equals:
            raise UserError(f"--set {text}: expected KEY=VALUE, such as model.gamma=0.9.")
        yield key, _value(value)


def _value(text: str) -> Any:
    """Read a value as TOML, forgiving what a shell does to it: quotes may be missing."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except RecursionError:
        raise _too_deep("--set") from None
    except tomllib.TOMLDecodeError:
        if re.fullmatch(r"\[[^][]*\]", text):
            return [_value(item.strip()) for item in text[1:-1].split(",")]
        if re.fullmatch(r"[-+]?(\.\d+|\d+\.)", text):
            return float(text)
        return {"true": True, "false": False}.get(text.lower(), text)


def _nested(keys: list[str], value: Any) -> Any:
    return {keys[0]: _nested(keys[1:], value)} if keys else value


def _merged(old: Any, new: Any) -> Any:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return new
    return old | {key: _merged(old.get(key), value) for key, value in new.items()}


def _set_in_phase(table: Table, key: str, value: Any) -> None:
    _, number, *keys = key.split(".")
    phases = table.get("protocol", [])
    if not number.isdecimal() or int(number) >= len(phases):
        raise UserError(
            f"--set {key}: expected protocol.N.KEY, for one of the protocol's {len(phases)} phases, from 0."
        )
    phases[int(number)] = _with_mazes(_merged(phases[int(number)], _nested(keys, value)), Path())


def _normalised(layer: Table, folder: Path) -> Table:
    """Give ``model`` and ``env`` their full form, and read the maze files, whose names are relative to ``folder``."""
    layer = dict(layer)
    for role in ("model", "env"):
        entry = layer.get(role, {})
        layer[role] = dict(entry) if isinstance(entry, dict) else {"name": entry}
        if not isinstance(layer[role].get("name", ""), str):
            raise UserError(f"{role} = {layer[role]['name']!r} is not a name.")
    env, name = layer["env"], layer["env"].get("name")
    if (
        name not in (None, "maze", *registry.ENVS)
        and "maze" not in env
        and not names_class(name)
        and not name.startswith(registry.GYM_PREFIX)
    ):
        if not (folder / Path(name).expanduser()).exists():
            advice = "" if Path(name).suffix else f" {suggest(name, registry.ENVS)}"
            raise UserError(f"env = '{name}' is neither a known world nor a file.{advice}")
        env["maze"] = read_maze(name, folder)
    layer["env"] = _with_mazes(env, folder)
    if "protocol" in layer:
        if not isinstance(layer["protocol"], list):
            raise UserError("protocol must be a list of phases: begin each with [[protocol]], in double brackets.")
        if len(layer["protocol"]) > MOST_PHASES:
            raise UserError(f"the protocol has {len(layer['protocol']):,} phases, and the limit is {MOST_PHASES:,}.")
        layer["protocol"] = [_with_mazes(phase, folder) for phase in layer["protocol"]]
    return layer


def names_class(name: str) -> bool:
    return re.fullmatch(r"[\w.]{2,}:[\w.<>]+", name) is not None and not Path(name).exists()


def _with_mazes(table: Any, folder: Path) -> Any:
    def text(maze: Any) -> Any:
        if isinstance(maze, list):
            return [text(one) for one in maze]
        return read_maze(maze, folder) if isinstance(maze, str) and names_a_file(maze) else maze

    return table | {"maze": text(table["maze"])} if isinstance(table, dict) and "maze" in table else table


def _keys_of(model: Table) -> Collection[str]:
    """Return the keys of the model that a table names, with those of the parts that it names."""
    found = registry.find("model", model["name"], registry.MODELS)
    fields: Collection[str] = found.composed(model, lambda name: registry.find("memory", name, registry.MEMORIES))[
        1
    ].model_fields
    return fields


def _adapted(layer: Table, chosen: Table, env: str | None) -> Table:
    """Fit a layer to the model and world that were chosen in the end."""
    layer, model = dict(layer), chosen["name"]
    tables = layer.pop("models", {})
    if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
        raise UserError("models must hold a table per model, such as [models.sr-td].")
    for name in tables:
        registry.find("model", name, registry.MODELS)
    if layer["model"].get("name", model) != model:
        old, new = set(_keys_of(layer["model"])), _keys_of(chosen)
        if other := registry.find("model", layer["model"]["name"], registry.MODELS).class_without_guide:
            old |= other.Settings.model_fields.keys()
        layer["model"] = {key: value for key, value in layer["model"].items() if key in new or key not in old}
    layer["model"] = layer["model"] | tables.get(model, {})
    if layer["env"].get("name", env) != env:
        layer["env"] = {key: value for key, value in layer["env"].items() if key != "maze"}
    return layer
