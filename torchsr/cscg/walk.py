"""The data that a clone graph learns from."""

from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from torchsr.core.errors import UserError


class Links(NamedTuple):
    """A walk, as a model with so many symbols and actions reads it."""

    symbol: Int[Tensor, " step"]
    """One past the model's last, where the model does not know it."""
    moves: Int[Tensor, "3 block"]
    """The distinct triples of action, symbol and next symbol."""
    block: Int[Tensor, " step"]
    """The triple that led to each step; -1 where an episode begins."""


class Walk:
    """Observed symbols in time order, each with the action taken after it. Both are whole numbers from 0.

    ``episodes`` labels each step's episode; a new one begins wherever the label changes. An action that a model does
    not know, such as -1, also ends the episode.
    """

    symbols: Int[Tensor, " step"]
    actions: Int[Tensor, " step"]
    first: Bool[Tensor, " step"]

    def __init__(self, symbols: Any, actions: Any = None, episodes: Any = None) -> None:
        self.symbols = _whole_numbers("symbols", symbols)
        self.actions, labels = (
            torch.zeros_like(self.symbols) if given is None else _whole_numbers(name, given, len(self.symbols))
            for name, given in (("actions", actions), ("episodes", episodes))
        )
        self.first = labels != labels.roll(1)
        self.first[0] = True

    def __len__(self) -> int:
        return len(self.symbols)

    def __getitem__(self, steps: slice) -> "Walk":
        return Walk(self.symbols[steps], self.actions[steps], self.first.cumsum(0)[steps])

    def links(self, symbols: int, actions: int, device: torch.device) -> Links:
        known = (self.symbols >= 0) & (self.symbols < symbols)
        leads_on = known & (self.actions >= 0) & (self.actions < actions)
        linked = ~self.first & known & leads_on.roll(1)
        triples = (self.actions * symbols + self.symbols).roll(1) * symbols + self.symbols
        distinct, which = triples[linked].unique(return_inverse=True)
        moves = torch.stack([distinct // symbols**2, distinct // symbols % symbols, distinct % symbols])
        block = torch.full_like(triples, -1).masked_scatter(linked, which)
        return Links(torch.where(known, self.symbols, symbols).to(device), moves.to(device), block.to(device))


def _whole_numbers(name: str, given: Any, length: int | None = None) -> Int[Tensor, " step"]:
    try:
        numbers = torch.as_tensor(given).cpu()
    except (TypeError, ValueError, RuntimeError) as error:
        raise UserError(f"{name} must be whole numbers: {error}.") from None
    if numbers.dim() != 1 or not len(numbers):
        raise UserError(f"{name} must hold a number per step, but its shape is {list(numbers.shape)}.")
    if numbers.is_floating_point():
        raise UserError(f"{name} must be whole numbers, not {numbers.dtype}.")
    if length is not None and len(numbers) != length:
        raise UserError(f"there are {length} symbols but {len(numbers)} {name}; give one for each step.")
    return numbers.long()
