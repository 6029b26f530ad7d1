"""One block of RWKV-4 (Peng et al. 2023), in its recurrent form."""

from collections.abc import Callable

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import layer_norm

from torchsr.core.networks import Weights, random_weights
from torchsr.core.population import Population
from torchsr.core.products import eager_on_cpu, product
from torchsr.core.settings import Share
from torchsr.recurrent.base import RecurrentMemory, RecurrentSettings

MATRICES = ("key", "value", "gate", "merge", "channel_key", "channel_value", "channel_gate")
MIXED = ("key", "value", "gate", "channel_key", "channel_gate")
NORMS = ("input", "time", "channel")
NO_PAST = -1e30
MOST_SCANNED = 256  # turns; a scan spares a GPU thousands of launches, but autograd keeps each of its rounds
Sums = tuple[Tensor, Tensor, Tensor]


class RWKVSettings(RecurrentSettings):
    rate: Share = 5e-4
    """AdamW's learning rate."""


def wkv(key: Tensor, value: Tensor, sums: Sums, decay: Tensor, bonus: Tensor) -> tuple[Tensor, Sums]:
    """Return the mean of all values so far, and the new sums.

    A value i turns before the last has weight exp(key − i·exp(decay)), and the present one exp(key + bonus). ``sums``
    holds the past's weighted values and its weights, both divided by the exponential of the third, so none overflows.
    """
    present = value, 1.0, key
    values, weights, _ = _joined(sums, (value, 1.0, key + bonus))
    return values / weights, _joined((*sums[:2], sums[2] - decay.exp()), present)


def _joined(past: Sums, present: tuple[Tensor, Tensor | float, Tensor]) -> Sums:
    top = torch.maximum(past[2], present[2]).detach()
    old, new = (past[2] - top).exp(), (present[2] - top).exp()
    return old * past[0] + new * present[0], old * past[1] + new * present[1], top


def sums_before(keys: Tensor, values: Tensor, afresh: Tensor, origin: Sums, start: Sums, decay: Tensor) -> Sums:
    """Return the sums of ``wkv`` before each turn, in log₂(turns) rounds that each double how far back they reach."""
    own = values, torch.ones_like(values), keys
    a, b, c = (
        torch.where(afresh[..., None], first, torch.cat([last, part[:, :-1]], 1))
        for first, last, part in zip(start, origin, own, strict=True)
    )
    sums, episode, fading = (a, b, c), afresh.cumsum(1), decay.exp()
    turn = torch.arange(afresh.shape[1], device=afresh.device)
    for level in range((len(turn) - 1).bit_length()):
        back = 1 << level
        linked = ((episode.roll(back, 1) == episode) & (turn >= back))[..., None]
        a, b, c = (part.roll(back, 1) for part in sums)
        sums = _joined((a * linked, b * linked, torch.where(linked, c - back * fading, NO_PAST)), sums)
    return sums


def _block(
    weights: Weights,
    inputs: Tensor,
    needed: Tensor | float,
    shift: Callable[[Tensor, int], Tensor],
    attend: Callable[..., Tensor],
) -> Tensor:
    """Return the block's output. ``shift(x, part)`` gives the turn before's x, and ``attend(key, value)`` the WKV."""

    def normed(x: Tensor, name: str) -> Tensor:
        return layer_norm(x, x.shape[-1:]) * weights[f"{name}_scale"] + weights[f"{name}_shift"]

    def times(x: Tensor, name: str) -> Tensor:
        return product(x * needed, weights[name])

    def mixed(now: Tensor, before: Tensor, name: str) -> Tensor:
        return times(torch.lerp(before, now, weights[f"{name}_mix"]), name)

    x = normed(times(inputs, "embed"), "input")
    now = normed(x, "time")
    before = shift(now, 0)
    attended = attend(mixed(now, before, "key"), mixed(now, before, "value"))
    x = x + times(mixed(now, before, "gate").sigmoid() * attended, "merge")
    now = normed(x, "channel")
    before = shift(now, 1)
    hidden = mixed(now, before, "channel_key").relu().square()
    return x + mixed(now, before, "channel_gate").sigmoid() * times(hidden, "channel_value")


class RWKV(RecurrentMemory):
    """An RWKV network, trained to predict the next observation.

    It is a linear layer and a layer norm, time mixing, and then channel mixing.
    The state is the last input of each mixing, the three sums of ``wkv``, and the output.
    """

    Settings = RWKVSettings
    kernel = "torchsr.recurrent.kernels.rwkv"
    batch_kernel = "torchsr.recurrent.kernels.rwkv_window"

    def new_weights(self, settings: RecurrentSettings, population: Population) -> dict[str, Tensor]:
        units, ones = self.features, torch.ones(population.size, 1, self.features)
        return {
            "embed": random_weights(population, "embed", self.inputs, units),
            **{name: random_weights(population, name, units, units) for name in MATRICES},
            **{f"{name}_mix": population.stream(f"{name}_mix").table(1, units) for name in MIXED},
            **{f"{name}_scale": ones.clone() for name in NORMS},
            **{f"{name}_shift": ones * 0 for name in NORMS},
            "decay": ones * torch.linspace(-3, 1, units),
            "bonus": ones * 0,
        }

    def new_start(self, population: Population) -> Float[Tensor, "agent state"]:
        start = torch.zeros(population.size, 6, self.features)
        start[:, :2] = population.stream("first state").table(2, self.features) * 2 - 1
        start[:, 4] = NO_PAST
        return start.flatten(1)

    def turn(
        self, inputs: Float[Tensor, "agent branch input"], state: Float[Tensor, "agent branch state"], needed: Tensor
    ) -> Float[Tensor, "agent branch state"]:
        weights, parts = self.weights.all(), list(state.chunk(6, 2))

        def shift(now: Tensor, part: int) -> Tensor:
            before, parts[part] = parts[part], now
            return before

        def attend(key: Tensor, value: Tensor) -> Tensor:
            mean, parts[2:5] = wkv(key, value, (parts[2], parts[3], parts[4]), weights["decay"], weights["bonus"])
            return mean

        parts[5] = _block(weights, inputs, needed, shift, attend)
        return torch.cat(parts, 2)

    def replay(
        self,
        weights: Weights,
        inputs: Float[Tensor, "agent turn input"],
        afresh: Bool[Tensor, "agent turn"],
        origin: Float[Tensor, "agent state"],
        start: Float[Tensor, "agent state"],
    ) -> Float[Tensor, "agent step feature"]:
        """Each matrix meets the whole window at once."""
        origins, starts = origin[:, None].chunk(6, 2), start[:, None].chunk(6, 2)

        def shift(now: Tensor, part: int) -> Tensor:
            return torch.where(afresh[..., None], starts[part], torch.cat([origins[part], now[:, :-1]], 1))

        def attend(keys: Tensor, values: Tensor) -> Tensor:
            sums, means = (origins[2], origins[3], origins[4]), []
            if not eager_on_cpu(keys) and keys.shape[1] <= MOST_SCANNED:
                sums = sums_before(keys, values, afresh, sums, (starts[2], starts[3], starts[4]), weights["decay"])
                return wkv(keys, values, sums, weights["decay"], weights["bonus"])[0]
            for turn, (key, value) in enumerate(zip(keys.split(1, 1), values.split(1, 1), strict=True)):
                if turn % 2 == 0:
                    a, b, c = (
                        torch.where(afresh[:, turn, None, None], *pair) for pair in zip(starts[2:5], sums, strict=True)
                    )
                    sums = a, b, c
                mean, sums = wkv(key, value, sums, weights["decay"], weights["bonus"])
                means.append(mean)
            return torch.cat(means, 1)

        return _block(weights, inputs, 1.0, shift, attend)[:, ::2]
