"""What worlds, agents and memories share: they know how they were made, and say so when they are printed."""

import itertools
import reprlib
import textwrap
from collections.abc import Collection
from typing import Any

import torch
from torch import nn

from torchsr.core.population import Population
from torchsr.core.settings import Settings
from torchsr.core.spaces import Spaces
from torchsr.core.sweep import Sweep


def _brief(value: object) -> str:
    return (
        f"{value:.6g}"
        if isinstance(value, float)
        else reprlib.repr(value.values if isinstance(value, Sweep) else value)
    )


def device_of(module: nn.Module) -> torch.device | None:
    """Return where a Module's tensors are, if it has any."""
    return next((tensor.device for tensor in itertools.chain(module.buffers(), module.parameters())), None)


class Described(nn.Module):
    """Its own attributes begin with an underscore, so that a subclass has all other names to itself."""

    spaces: Spaces
    _table: dict[str, Any] | None = None  # its part of a config, if it was made by hand

    def _describe(self, settings: object, population: Population, keys: Collection[str] | None = None) -> None:
        names = type(settings).model_fields if isinstance(settings, Settings) else ()
        fields = {name: getattr(settings, name) for name in names}
        shown = (key for key, value in fields.items() if value not in (None, {}, []) and (keys is None or key in keys))
        self._population, self._summary = population, [f"{key}={_brief(fields[key])}" for key in shown]

    def extra_repr(self) -> str:
        weights = sum(weight.numel() for weight in self.parameters()) // self._population.size
        parts = [f"agents={self._population.size}", f"observation={self.spaces.observation}"]
        parts += [f"action={self.spaces.action}", f"device={device_of(self) or 'cpu'}"]
        parts += [f"parameters_per_agent={weights}"] * bool(weights)
        # A setting is never broken across lines.
        settings = textwrap.wrap(
            ", ".join(item.replace(" ", "\0") for item in self._summary), 100, break_on_hyphens=False
        )
        return "\n".join([", ".join(parts), *settings]).replace("\0", " ")

    def __repr__(self) -> str:
        """Unlike torch's own, this leaves out our inner parts, such as streams of random numbers."""
        parts = [
            f"({name}): {part!r}"
            for name, part in self.named_children()
            if isinstance(part, Described) or not type(part).__module__.startswith("torchsr.")
        ]
        body = "\n".join([self.extra_repr(), *parts])
        return f"{type(self).__name__}(\n{textwrap.indent(body, '  ')}\n)"
