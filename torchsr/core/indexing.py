"""Reading and writing each agent's own rows of a table, with no mask and no trip to the host."""

import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor

LANES = 16  # float32 numbers in a cache line, and in the widest vector register


def padded(length: int) -> int:
    """Return the width at which rows of ``length`` numbers are stored, so that kernels take them in whole vectors."""
    return -(-length // LANES) * LANES


def stored(values: Tensor) -> Tensor:
    """Return ``values`` in a way that makes the compiler store them.

    Pass through here what is gathered from a table and then used to update all of that table in place. The compiler
    would otherwise gather inside the update, from numbers that it has already changed.
    """
    return values.as_strided(values.shape, values.stride())


def column(numbers: Shaped[Tensor, " agent"]) -> Shaped[Tensor, "agent 1"]:
    """Return ``numbers[:, None]`` in a way that makes the compiler store it.

    On a CPU it would otherwise work each number out again for every vector of the row that it meets.
    """
    if numbers.device.type != "cpu":
        return numbers[:, None]
    return numbers.as_strided((len(numbers), 1), (numbers.stride(0), 1))


def take(table: Shaped[Tensor, "agent row *rest"], row: Int[Tensor, "agent ..."]) -> Shaped[Tensor, "agent ..."]:
    """Return a copy of ``table[k, row[k]]`` for each agent k. Both ways below are quicker than that indexing."""
    agents, rows, *rest = table.shape
    chosen = row.reshape(agents, -1)
    if not rest:
        return table.gather(1, chosen.long()).view(row.shape)
    first = torch.arange(0, agents * rows, rows, device=row.device)
    flat = column((chosen + first[:, None]).view(-1)).view(-1)
    return table.flatten(0, 1).index_select(0, flat).view(*row.shape, *rest)


def put(
    table: Shaped[Tensor, "agent row *rest"], row: Int[Tensor, " agent"], new: Shaped[Tensor, "agent *rest"]
) -> None:
    """Set ``table[k, row[k]] = new[k]`` for each agent k."""
    if table.dim() == 2 and not torch.compiler.is_compiling():  # quicker eagerly, but it would split a compiled loop
        table.scatter_(1, row[:, None].long(), new[:, None])
    else:
        table[torch.arange(len(row), device=row.device), row] = new


def put_where(
    table: Shaped[Tensor, "agent row *rest"],
    row: Int[Tensor, " agent"],
    new: Shaped[Tensor, "agent *rest"],
    where: Bool[Tensor, " agent"],
) -> None:
    """Like ``put``, for some agents only."""
    put(table, row, select(where, new, take(table, row)))


def select(where: Bool[Tensor, " agent"], new: Shaped[Tensor, "agent *rest"], old: Tensor) -> Tensor:
    """Return ``new`` for the chosen agents and ``old`` for the others."""
    return torch.where(where.view(-1, *[1] * (old.dim() - 1)), new, old)


def assign(buffer: Shaped[Tensor, "agent *rest"], new: Tensor, where: Bool[Tensor, " agent"]) -> None:
    """Overwrite the chosen agents' part of a buffer."""
    buffer.copy_(select(where, new, buffer))


def add_at(table: Float[Tensor, "agent row"], row: Int[Tensor, " agent"], amount: Float[Tensor, " agent"]) -> None:
    """Add to ``table[k, row[k]]`` for each agent k."""
    if torch.compiler.is_compiling():
        put(table, row, take(table, row) + amount)
    else:
        table.scatter_add_(1, row[:, None], amount[:, None])


def one_hot(index: Int[Tensor, "*any"], width: int) -> Float[Tensor, "*any width"]:
    """Return rows with a 1 at ``index``. Unlike torch's own, it does not check its range on the host."""
    return (index[..., None] == torch.arange(width, device=index.device)).float()
