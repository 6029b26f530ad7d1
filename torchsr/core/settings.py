"""Typed settings, any number of which may be a list with a value per agent."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Self, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, GetCoreSchemaHandler, model_validator
from pydantic_core import PydanticCustomError, core_schema

from torchsr.core.errors import suggest
from torchsr.core.spaces import Spaces
from torchsr.core.sweep import Sweep


def find_sweeps(node: object, key: str = "") -> Iterator[tuple[str, Sweep[Any]]]:
    """Yield the dotted key and the sweep of each setting under ``node`` that was given as a list."""
    if isinstance(node, Sweep):
        yield key.lstrip("."), node
    elif isinstance(node, BaseModel | dict | list):
        children = enumerate(node) if isinstance(node, list) else dict(node).items()
        for name, child in children:
            yield from find_sweeps(child, f"{key}.{name}")


def inherited(settings: BaseModel, owner: type[BaseModel], key: str) -> Any:
    """Return a key of ``owner``, or None if a user's subclass has declared that name for a purpose of its own."""
    others = (kind for kind in type(settings).__mro__ if kind is not owner)
    return None if any(key in vars(kind).get("__annotations__", ()) for kind in others) else getattr(settings, key)


class PerAgent:
    """Annotation that lets a setting be one value of type ``item`` or a list of them."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __get_pydantic_core_schema__(self, _source: object, handler: GetCoreSchemaHandler) -> core_schema.CoreSchema:
        def read(value: object, check: core_schema.ValidatorFunctionWrapHandler) -> object:
            if not isinstance(value, list):
                return check(value)
            if not value:
                raise PydanticCustomError("empty", "a list needs at least one value")
            return Sweep([check(item) for item in value])

        def write(value: object) -> object:
            return value.values if isinstance(value, Sweep) else value

        return core_schema.no_info_wrap_validator_function(
            read,
            handler.generate_schema(self.item),
            serialization=core_schema.plain_serializer_function_ser_schema(write),
        )


def _number(kind: type, **bounds: float) -> PerAgent:
    return PerAgent(Annotated[kind, Field(strict=True, **bounds)])  # type: ignore[call-overload]


MAX_REWARD = 1e9
MAX_COUNT = 2**31 - 1

Share: TypeAlias = Annotated[float | Sweep[float], _number(float, ge=0, le=1)]
"""The type of a setting from 0 to 1. A list of them is a sweep."""
Discount: TypeAlias = Annotated[float | Sweep[float], _number(float, ge=0, lt=1)]
"""The type of a setting that is at least 0, and below 1. A list of them is a sweep."""
Scale: TypeAlias = Annotated[float | Sweep[float], _number(float, ge=1e-9, le=MAX_REWARD)]
"""The type of a setting above 0, such as a temperature. A list of them is a sweep."""
Reward: TypeAlias = Annotated[float | Sweep[float], _number(float, ge=-MAX_REWARD, le=MAX_REWARD)]
"""The type of a setting that is any number within ±10⁹. A list of them is a sweep."""
Weight: TypeAlias = Annotated[float | Sweep[float], _number(float, ge=0, le=MAX_REWARD)]
"""The type of a setting that is at least 0. A list of them is a sweep."""
Switch: TypeAlias = Annotated[bool | Sweep[bool], _number(bool)]
Count: TypeAlias = Annotated[int | Sweep[int], _number(int, ge=1, le=MAX_COUNT)]
Depth: TypeAlias = Annotated[int | Sweep[int], _number(int, ge=1, le=100)]
Repeats: TypeAlias = Annotated[int | Sweep[int], _number(int, ge=0, le=1000)]


class Settings(BaseModel):
    """A table of the config. Each field has a type, a default and a line of help; an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _name_the_nearest_key(cls, table: object) -> object:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                context = {"key": key, "advice": suggest(str(key), cls.model_fields)}
                raise PydanticCustomError("unknown_key", "{advice}", context)
        return table

    def resolve(self, spaces: Spaces) -> Self:
        """Fill in the defaults that depend on the world; raise ``UserError`` if the model cannot run in it."""
        return self

    def _prefer(self, owner: type["Settings"], defaults: Mapping[str, Any]) -> None:
        """Replace defaults that ``owner`` declares, except where the user or a subclass has chosen another value."""
        for key in defaults.keys() - self.model_fields_set:
            if getattr(self, key) == owner.model_fields[key].default:
                setattr(self, key, defaults[key])

    def without_effect(self, spaces: Spaces) -> dict[str, str]:
        """Return the keys that do nothing beside the other settings in this world, each with the reason."""
        return {}

    def startup_notices(self) -> list[str]:
        """Return what whoever starts a run with these settings should know."""
        return []

    def beyond_kernel(self) -> str | None:
        """Return a setting, as ``key = value``, that the class's fused kernel does not cover."""
        return None
