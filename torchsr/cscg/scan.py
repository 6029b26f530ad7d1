"""Message passing for a GPU: the walk is cut into chunks, which take their steps side by side (a blocked scan).

A chunk needs the message that enters it. So each chunk is first run from every clone at once, which gives its transfer
matrix, and a tree of products joins those. That is exact while the recursion is linear, which it is not at an
impossible step. So the chunks are run again from each other's last messages until these stay the same: usually once.
"""

from collections.abc import Callable

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from torchsr.core.indexing import take
from torchsr.cscg.messages import FLOOR, Chain, Messages, normalised

Rows = Float[Tensor, "agent chunk row clone"]
Step = Callable[[Rows, int], tuple[Rows, Tensor, Tensor]]
"""Takes messages through one step of every chunk. Returns them normalised, their sums before that, and a by-product."""

SHORTEST_CHUNK = 16
SETTLED = 1e-4  # the relative change in a message that counts as none
DEAD, ABSENT = -1e4, -1e12  # ln 0, for a row that met an impossible step and for a clone that is not believed
BYTES = 128  # that an agent needs at the peak, for each step and clone


def chunk_length(clones: int) -> int:
    """Return a length at which the transfer matrices take no more room than the messages."""
    return max(clones, SHORTEST_CHUNK)


def _entering(step: Step, length: int, like: Rows) -> Rows:
    """Return the message that enters each chunk. The first chunk begins afresh, so any row of a product will do."""
    clones = like.shape[3]
    rows = torch.eye(clones, dtype=like.dtype, device=like.device).expand(*like.shape[:2], -1, -1)
    sums = []
    for t in range(length):
        rows, total, _ = step(rows, t)
        sums.append(total)
    scales = torch.stack(sums).double().log_().clamp_(min=DEAD).sum(0)
    for level in range((rows.shape[1] - 1).bit_length()):
        apart = 1 << level
        logits = rows[:, :-apart].double().log_().clamp_(min=ABSENT).add_(scales[:, apart:].mT)
        joined = scales[:, :-apart] + logits.logsumexp(3, keepdim=True)
        rows[:, apart:] = logits.softmax(3).to(rows.dtype) @ rows[:, apart:]
        scales[:, apart:] = joined - joined.amax(2, keepdim=True)
    return rows[:, :, :1].roll(1, 1)


def _scan(step: Step, length: int, like: Rows, linear: bool = True) -> list[Tensor]:
    """Return each step's message and by-product, as [agent, step, ...]."""
    chunks = like.shape[1]
    entering = _entering(step, length, like) if linear and chunks > 1 else torch.ones_like(like) / like.shape[3]
    for _ in range(chunks):  # each pass settles at least one more chunk
        rows, found = entering, []
        for t in range(length):
            rows, _, extra = step(rows, t)
            found.append((rows, extra))
        assumed, entering = entering, rows.roll(1, 1)
        if torch.allclose(entering[:, 1:], assumed[:, 1:], SETTLED, FLOOR):
            break
    return [torch.cat(column, 2).flatten(1, 2) for column in zip(*found, strict=True)]


def _cut(per_step: Tensor, length: int, fill: float = 0) -> Tensor:
    """Turn [agent, step, ...] into [step of a chunk, agent, chunk, 1, ...]."""
    padding = (0, 0) * (per_step.dim() - 2) + (0, -per_step.shape[1] % length)
    return nn.functional.pad(per_step, padding, value=fill).unflatten(1, (-1, 1, length)).movedim(3, 0)


class _Blocks:
    """The transitions that a walk passes through, cut into chunks."""

    def __init__(self, blocks: Tensor, block: Int[Tensor, "agent step"], length: int) -> None:
        agents, count, clones, _ = blocks.shape
        self.table = blocks.flatten(0, 1) if count else blocks.new_zeros(agents, clones, clones)
        first = torch.arange(agents, device=block.device)[:, None] * max(count, 1)
        self.entries = _cut(block.clamp(min=0) + first, length).flatten(1).contiguous()
        self.shape = agents, -1, clones, clones

    def at(self, t: int) -> Float[Tensor, "agent chunk clone next"]:
        return self.table.index_select(0, self.entries[t]).view(self.shape)


def _per_agent(chain: Chain) -> tuple[Int[Tensor, "agent step"], Int[Tensor, "agent step"]]:
    return chain.block.expand(len(chain.start), -1), chain.symbol.expand(len(chain.start), -1)


def _forward(chain: Chain, best: bool = False) -> tuple[Tensor, Tensor]:
    """Return the beliefs, and each step's chance, followed for the ``best`` path by the clone before each."""
    (block, symbol), length = _per_agent(chain), chunk_length(chain.evidence.shape[2]) * (4 if best else 1)
    blocks, evidence = _Blocks(chain.blocks, block, length), _cut(take(chain.evidence, symbol), length)
    begins = _cut(block[..., None] < 0, length, True)
    started, going_on = evidence * begins * chain.start.view(-1, 1, 1, 1), evidence * ~begins
    afresh = normalised(evidence, 4)

    def step(rows: Rows, t: int) -> tuple[Rows, Tensor, Tensor]:
        if best:
            ahead, before = (rows.mT * blocks.at(t)).max(2, keepdim=True)
        else:
            ahead = rows @ blocks.at(t)
        joint = torch.threshold_(torch.addcmul(started[t], ahead, going_on[t]), FLOOR, 0)
        chance = joint.sum(3, keepdim=True)
        extra = torch.cat([chance, before], 3) if best else chance
        return torch.where(chance > 0, joint / chance, afresh[t]), chance, extra

    beliefs, extra = _scan(step, length, evidence[0], not best)
    return beliefs[:, : block.shape[1]], extra[:, : block.shape[1]]


def _backward(chain: Chain, beliefs: Tensor, chances: Tensor, counting: bool) -> Tensor:
    """Return the smoothed beliefs, or the expected counts."""
    block, length = _per_agent(chain)[0], chunk_length(beliefs.shape[2])
    # Time runs backwards here, and each step comes with the block that leads out of it.
    blocks, filtered = _Blocks(chain.blocks, block.roll(-1, 1).flip(1), length), _cut(beliefs.flip(1), length)
    linked = _cut(((block >= 0) & (chances > 0)).roll(-1, 1).flip(1)[..., None], length)

    def step(rows: Rows, t: int) -> tuple[Rows, Tensor, Tensor]:
        transitions = blocks.at(t)
        ratios = rows / (filtered[t] @ transitions).clamp_(min=FLOOR)
        smoothed = (ratios @ transitions.mT).mul_(filtered[t])
        total = torch.where(linked[t], smoothed.sum(3, keepdim=True), 1)
        return torch.where(linked[t], smoothed.div_(total.clamp(min=FLOOR)), filtered[t]), total, ratios

    smoothed, ratios = _scan(step, length, filtered[0])
    if not counting:
        return smoothed[:, : block.shape[1]].flip(1)
    sums = torch.zeros_like(blocks.table, dtype=torch.float64)  # in which the order of atomic additions hardly shows
    for entries, before, after in zip(blocks.entries, filtered * linked, _cut(ratios, length), strict=True):
        sums.index_add_(0, entries, (before.mT.double() * after).flatten(0, 1))
    return sums.mul_(blocks.table).view(blocks.shape)[:, : chain.blocks.shape[1]].to(chain.blocks.dtype)


class ScanMessages:
    """See ``TorchMessages``. Here ``block`` and ``symbol`` may also be [agent, step], a walk for each agent."""

    def filter(self, chain: Chain) -> Messages:
        beliefs, chances = _forward(chain)
        return Messages(chances[..., 0], beliefs)

    def chances(self, chain: Chain) -> Float[Tensor, "agent step"]:
        return self.filter(chain).chance

    def smooth(self, chain: Chain) -> Messages:
        chances, beliefs = self.filter(chain)
        return Messages(chances, _backward(chain, beliefs, chances, False))

    def count(self, chain: Chain) -> Messages:
        chances, beliefs = self.filter(chain)
        return Messages(chances, _backward(chain, beliefs, chances, True))

    def decode(self, chain: Chain) -> Messages:
        scores, extra = _forward(chain, best=True)
        chances, linked = extra[..., 0], (_per_agent(chain)[0] >= 0) & (extra[..., 0] > 0)
        # For each step, its clone given the next step's. Doubling the distance soon reaches the walk's end from all.
        clone = torch.where(linked[..., None], extra[..., 1:].long(), scores.argmax(2, keepdim=True).roll(1, 1))
        clone = clone.roll(-1, 1)
        for level in range((clone.shape[1] - 1).bit_length()):
            clone[:, : -(1 << level)] = clone[:, : -(1 << level)].gather(2, clone[:, 1 << level :])
        return Messages(chances, torch.where(scores.sum(2) > 0, clone[..., 0], -1))
