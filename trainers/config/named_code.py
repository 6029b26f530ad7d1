"""The modules that a config would import, found without importing any of them."""

import os
import sys
from collections.abc import Iterator, Mapping
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from torchsr.trainers.config.registry import GYM_PREFIX

TABLES = ("model", "models", "env", "set")  # `set` holds the settings of a fit's agents
DEPENDENCIES = ("gymnasium.wrappers", "minigrid", "minigrid.wrappers")  # which a Gymnasium world loads in any case


class Named(NamedTuple):
    module: str
    attribute: str


def _in_text(text: str, key: str) -> Iterator[Named]:
    gym_id = text.startswith(GYM_PREFIX) or key == "id"
    if text.startswith(GYM_PREFIX) and key not in ("id", "wrappers"):
        text = text.removeprefix(GYM_PREFIX)
    module, colon, attribute = text.partition(":")
    if key == "wrappers" or (gym_id and colon):  # these are imported however they are spelt
        yield Named(module, attribute)
        return
    for term in text.replace(" ", "").split("+"):  # a fit's model may be a mixture
        module, _, attribute = term.partition(":")
        if attribute.isidentifier() and all(part.isidentifier() for part in module.split(".")):
            yield Named(module, attribute)


def _in_value(value: object, key: str) -> Iterator[Named]:
    if isinstance(value, str):
        yield from _in_text(value, key)
    elif isinstance(value, Mapping):
        for name, item in value.items():
            if key in ("models", "wrappers"):
                yield from _in_value(name, key)
            yield from _in_value(item, str(name))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _in_value(item, key)


def _is_ours(module: str) -> bool:
    package, *inner = module.split(".")
    return package == "torchsr" and not {"__main__", "benchmarks"} & set(inner)


def named_code(table: Mapping[str, Any]) -> list[Named]:
    """Return whatever has the form of a module's member in a config's tables, under any key, apart from torchsr's."""
    found = (named for key in TABLES for named in _in_value(table.get(key), key))
    return sorted({named for named in found if not _is_ours(named.module) and named.module not in DEPENDENCIES})


def is_imported(named: Named) -> bool:
    """Return whether the user has the module already, so that taking the name from it runs no new code."""
    module = sys.modules.get(named.module)
    if module is None or named.module.partition(".")[0] in sys.stdlib_module_names:
        return False  # Python's own are always there, and a wrapper such as os:system would be called
    return named.attribute in vars(module) or "__getattr__" not in vars(module)


def origin(module: str) -> list[str]:
    """Return the file or the folders from which a module's top package would be imported; none if it is not found."""
    package = module.partition(".")[0]
    try:
        spec = find_spec(package) or PathFinder.find_spec(package, [str(Path.cwd())])
    except (ImportError, ValueError):
        return []
    if spec is None:
        return []
    places = [spec.origin] if spec.origin and spec.has_location else spec.submodule_search_locations or []
    return sorted({os.path.realpath(place) for place in places})
