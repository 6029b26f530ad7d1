"""A user's own sequences, checked and padded for a population of memories."""

from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchsr.core.errors import UserError
from torchsr.core.spaces import Spaces


class Sequences(NamedTuple):
    """Each agent's sequences, one after another. All is zero in the padding."""

    observations: Shaped[Tensor, "agent step variable"]
    led: Int[Tensor, "agent step"]
    """The action that led to each observation; 0 where a sequence starts."""
    first: Bool[Tensor, "agent step"]
    """A sequence starts here."""
    valid: Bool[Tensor, "agent step"]
    """False in the padding."""

    def even_beyond_ends(self, chances: Float[Tensor, "agent step variable symbol"]) -> Float[Tensor, "agent step ..."]:
        """Return predictions as users get them: even in the padding, and with no axis for a single variable."""
        return torch.where(self.valid[..., None, None], chances, 1 / chances.shape[3]).squeeze(2)


def _depth(nested: Any) -> int:
    if isinstance(nested, list | tuple):
        return 1 + max((_depth(item) for item in nested[:8]), default=0)
    return int(np.ndim(nested)) if not isinstance(nested, Tensor) else nested.dim()


def _tensor(name: str, values: Any) -> Tensor:
    try:
        if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
            return torch.stack(list(values)).cpu()
        return values.cpu() if isinstance(values, Tensor) else torch.tensor(np.ascontiguousarray(values))
    except (TypeError, ValueError, RuntimeError):
        raise UserError(
            f"{name} must be numbers, with the same shape at every step. pandas.factorize turns labels into numbers."
        ) from None


def _by_agent(name: str, nested: Any, levels: int, agents: int) -> list[list[Tensor]]:
    """Return [agent][sequence], with a single agent for what all agents share."""
    if levels == 1:
        return [[_tensor(name, nested)]]
    nested = nested if isinstance(nested, list | tuple | Tensor) else np.asarray(nested)
    if len(nested) not in (1, agents):
        raise UserError(
            f"{name} has {len(nested)} rows, and the memory has {agents} agent(s). Give each agent a row, or give all "
            "of them the same sequences as [[first, second, ...]]."
        )
    return [[_tensor(name, one) for one in (row if levels == 3 else [row])] for row in nested]


def _whole(name: str, values: Tensor, count: int, used: Tensor | bool = True) -> Tensor:
    numbers = values.detach().double()
    wrong = ~((numbers >= 0) & (numbers < count) & (numbers == numbers.round())) & used
    for place in wrong.nonzero()[:1].tolist():
        raise UserError(
            f"{name} has {numbers[*place]:g} at step {place[0]}, but must be whole numbers from 0 to {count - 1}."
            + " Mark padding with lengths=." * bool(not numbers[*place] >= 0)
        )
    return numbers.nan_to_num(0, 0, 0).long()


def _one(where: str, spaces: Spaces, seen: Tensor, actions: Tensor | None, starts: Tensor | None) -> Sequences:
    steps, width = len(seen), 2 if spaces.arena else spaces.variables
    if steps and seen.shape[1:] != (() if spaces.states and width == 1 else (width,)):
        raise UserError(f"the observations{where} have shape {list(seen.shape)}, but each step has {width} number(s).")
    seen, first = seen.reshape(steps, width), torch.arange(steps) == 0
    if spaces.states:
        seen = _whole(f"observations{where}", seen, spaces.states)
    for step, _ in (~seen.isfinite()).nonzero()[:1].tolist():
        raise UserError(f"observations{where} is not finite at step {step}.")
    if starts is not None:
        if starts.shape != (steps,):
            raise UserError(f"starts{where} has shape {list(starts.shape)}, for {steps} observations.")
        first = first | _whole(f"starts{where}", starts, 2).bool()
    led = torch.zeros(steps, dtype=torch.int64)
    if actions is not None and steps:
        if actions.shape not in ((steps,), (steps - 1,)):
            raise UserError(
                f"actions{where} has shape {list(actions.shape)}, for {steps} observations. "
                "An action is taken after its observation; the last may be left out."
            )
        if not spaces.arena:
            led[1:] = _whole(f"actions{where}", actions[: steps - 1], spaces.actions, ~first[1:]) * ~first[1:]
    return Sequences(seen if spaces.states else seen.double(), led, first, torch.ones_like(first))


def read_sequences(
    spaces: Spaces, agents: int, device: torch.device, observations: Any, actions: Any, lengths: Any, starts: Any
) -> Sequences:
    """Raise ``UserError`` unless the arguments are as ``Memory.forward`` describes them."""
    levels = _depth(observations) - (not spaces.states or spaces.variables > 1)
    if levels not in (1, 2, 3) or (levels == 3 and spaces.states and not isinstance(observations, list | tuple)):
        entry = "" if spaces.states and spaces.variables == 1 else ", variable"
        raise UserError(
            f"observations has {_depth(observations)} axes. Give [agent, step{entry}], one sequence for all agents, "
            "or for each agent a list of sequences."
        )
    if actions is None and spaces.actions > 1:
        raise UserError(f"actions is missing, and this memory has {spaces.actions}. Make it with actions=1 for none.")
    seen = _by_agent("observations", observations, levels, agents)
    if levels == 3 and all(len(one) == 1 for row in seen for one in row):
        raise UserError("every sequence has one step. Leave out the last axis of observations.")
    beside: list[Any] = []
    for name, given in ("actions", actions), ("starts", starts):
        if given is not None and _depth(given) != levels:
            raise UserError(f"{name} has {_depth(given)} axes, and should have {levels}, like the observations' steps.")
        beside.append([[None] * len(row) for row in seen] if given is None else _by_agent(name, given, levels, agents))
    ends: list[Any] = [None] if lengths is None else _tensor("lengths", lengths).flatten().tolist()
    if lengths is not None and (levels == 3 or len(ends) not in (1, agents)):
        raise UserError(f"lengths must give one length for each of the {agents} agent(s), each with one sequence.")

    rows = []
    for k in range(max(map(len, (seen, *beside, ends)))):
        (sequences, taken, begun), end = (part[k % len(part)] for part in (seen, *beside)), ends[k % len(ends)]
        if not len(sequences) == len(taken) == len(begun):
            raise UserError(f"agent {k} has {len(sequences)} sequences of observations, but not as many of the others.")
        if end is not None and end not in range(len(sequences[0]) + 1):
            raise UserError(f"lengths has {end} for agent {k}, whose row has {len(sequences[0])} steps.")
        parts = []
        for number, one in enumerate(zip(sequences, taken, begun, strict=True)):
            where = "".join(f"[{index}]" for index in (k, number)[: levels - 1])
            cut: Any = [part if part is None or end is None else part[: int(end)] for part in one]
            parts.append(_one(where, spaces, *cut))
        rows.append([torch.cat(column) for column in zip(*parts, strict=True)])
    if not all(rows) or not any(len(row[0]) for row in rows):
        raise UserError("observations is empty.")
    padded = (pad_sequence(list(column), batch_first=True).to(device) for column in zip(*rows, strict=True))
    return Sequences(*(part.expand(agents, *part.shape[1:]) for part in padded))
