"""The parameters of an agent, and their ranges, from its ``Settings``."""

import inspect
from collections.abc import Iterator
from typing import Any, get_args

from pydantic import TypeAdapter

from torchsr.core.roles import Agent
from torchsr.core.settings import PerAgent, Settings
from torchsr.fit.parameters import Parameter, rate

WIDE = 1e6  # a bound beyond this is there only to keep numbers finite
SMALL = 0.02  # of its range: a default below this is searched on a log scale
RATE_WORDS = ("rate", "alpha", "lr", "eta", "decay", "forgetting")  # a share with such a name is searched as a rate


def _per_agent(annotation: Any) -> Iterator[PerAgent]:
    if isinstance(annotation, PerAgent):
        yield annotation
    for part in annotation if isinstance(annotation, list) else get_args(annotation):
        yield from _per_agent(part)


def _parameter(name: str, schema: dict[str, Any], default: float, unit: float) -> Parameter:
    low = schema.get("minimum", schema.get("exclusiveMinimum", -WIDE - 1e-6) + 1e-6)
    high = schema.get("maximum", schema.get("exclusiveMaximum", 2 * WIDE))
    high = max(high - 0.01 * (high - low), default) if "exclusiveMaximum" in schema else high
    if low >= 0 and 0 < default < SMALL * high:
        usual = (default / 30, default * 3) if high > WIDE else (default / 3, min(default * 30, high))
        return Parameter(max(low, default / 1e3), min(high, default * 1e3), default, usual, "log")
    if (low, high) == (0, 1) and any(word in name.lower().split("_") for word in RATE_WORDS):
        return rate(default)
    if high - low < WIDE:
        return Parameter(low, high, default, (low + 0.05 * (high - low), low + 0.9 * (high - low)))
    unit = max(unit, abs(default))
    low, high = max(low, -10 * unit), min(high, 10 * unit)
    return Parameter(low, high, default, (max(low, default - unit / 2), min(high, default + unit / 2)), unit=unit)


def real_settings(settings: Settings, unit: float) -> dict[str, Parameter]:
    """Return the settings that are real numbers, and may differ between agents. ``unit`` is the largest reward."""
    found = {}
    for name, field in type(settings).model_fields.items():
        for marker in _per_agent([field.annotation, *field.metadata]):
            schema, value = TypeAdapter(marker.item).json_schema(), getattr(settings, name)
            if schema.get("type") == "number" and isinstance(value, int | float):
                found[name] = _parameter(name, schema, float(value), unit)
    return found


def wanted_settings(kind: type[Agent], settings: Settings) -> list[str]:
    """Return the names that ``Agent.fitted_settings`` stands for."""
    owner = next(base for base in kind.__mro__ if "fitted_settings" in vars(base))
    if not owner.__module__.startswith("torchsr."):
        return list(kind.fitted_settings)
    own = (
        base for base in reversed(type(settings).__mro__) if not base.__module__.startswith(("torchsr.", "pydantic"))
    )
    declared = [name for base in own for name in inspect.get_annotations(base)]
    return [name for name in dict.fromkeys([*kind.fitted_settings, *declared]) if name in type(settings).model_fields]
