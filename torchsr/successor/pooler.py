"""The spatial pooler (equations 10 to 12), with its newborn stage."""

from typing import Annotated, TypeAlias

import torch
from jaxtyping import Bool, Float, Int
from pydantic import Field
from torch import Tensor

from torchsr.core.indexing import one_hot
from torchsr.core.population import Population
from torchsr.core.products import product, surely_none
from torchsr.core.random import Stream
from torchsr.core.roles import Periodic
from torchsr.core.settings import Count, PerAgent, Settings, Share, Weight
from torchsr.core.spaces import Spaces
from torchsr.core.sweep import Sweep
from torchsr.core.threads import spread

DAMPING = 0.1  # added to the denominator of eq. 12
TIE_BREAK = 1e-5  # each unit's handicap against the one before it; rounding would break a tie either way
HEAVIEST, LIGHTEST = 1e6, 1e-20
LARGEST_FIELD = 0.1  # of the pixels, once grown up
ADULT_RATE = 0.2  # of a newborn's

FirstField: TypeAlias = Annotated[float | Sweep[float], PerAgent(Annotated[float, Field(strict=True, ge=0.01, le=1)])]


class PoolerSettings(Settings):
    variables: int = Field(default=5, strict=True, ge=1, le=64)
    """Images: the variables that the pooler makes of a frame's events."""
    symbols: int = Field(default=50, strict=True, ge=2, le=1024)
    """Images: the states of each."""
    pooler_rate: Share = 0.03
    """Images: the pooler's learning rate at birth. It falls to a fifth."""
    boost: Weight = 0.25
    """Images: how much units that seldom win are favoured at birth. It falls to 0."""
    stages: Count = 16
    """Images: the stages in which the pooler grows up."""
    stage_steps: int = Field(default=175, strict=True, ge=1, le=1_000_000)
    """Images: the length of each."""
    first_field: FirstField = 0.5
    """Images: the share of the pixels that a unit is born with."""
    last_field: Weight = 0.25
    """Images: the pixels that it keeps, as a share of a frame's mean number of events."""

    def without_effect(self, spaces: Spaces) -> dict[str, str]:
        unused = () if spaces.image else PoolerSettings.model_fields
        return super().without_effect(spaces) | dict.fromkeys(unused, "this world shows no images")


class SpatialPooler(Periodic):
    """A group of units for each variable. The unit that overlaps the events most wins its group, and learns them.

    A unit's weights are ``weights / total``, so that learning touches only the pixels with events. Outside its field
    they are 0. A group that overlaps nothing gives symbol 0.
    """

    batch_kernel = "torchsr.successor.kernels.pruning"

    weights: Float[Tensor, "agent pixel unit"]
    total: Float[Tensor, "agent unit"]
    wins: Int[Tensor, "agent unit"]
    frames: Int[Tensor, " agent"]  # that it has learned from
    events: Int[Tensor, " agent"]  # in them
    stage: Int[Tensor, " agent"]
    stage_began: Int[Tensor, " agent"]  # the frames by then
    rate: Float[Tensor, " agent"]
    boost: Float[Tensor, " agent"]
    youth: Float[Tensor, " agent"]  # from 1 at birth to 0
    stages: Int[Tensor, " agent"]
    first_field: Float[Tensor, " agent"]
    last_field: Float[Tensor, " agent"]

    def __init__(self, settings: PoolerSettings, pixels: int, population: Population) -> None:
        super().__init__()
        self.variables, self.symbols, self.period = settings.variables, settings.symbols, settings.stage_steps
        self.stream = population.stream("pruning")
        for name, setting in (("rate", settings.pooler_rate), ("boost", settings.boost), ("youth", 1.0)):
            self.register_buffer(name, population.each(setting))
        for name in ("first_field", "last_field"):
            self.register_buffer(name, population.each(getattr(settings, name)))
        self.register_buffer("stages", population.each(settings.stages, torch.int64))
        draws = population.stream("fields").table(pixels, self.variables * self.symbols)
        self.register_buffer("weights", draws.lt_(self.first_field[:, None, None]))
        self.register_buffer("total", self.weights.sum(1).clamp(min=1))
        self.register_buffer("wins", torch.zeros_like(self.total, dtype=torch.int64))
        for name in ("frames", "events", "stage", "stage_began"):
            self.register_buffer(name, torch.zeros(population.size, dtype=torch.int64))

    def forward(self, events: Bool[Tensor, "agent pixel"]) -> Int[Tensor, "agent variable"]:
        """Return each group's winner (eqs. 10 and 11)."""
        overlaps = product(events[:, None].float(), self.weights)[:, 0] / self.total
        often = (self.wins + 1) * self.symbols / (self.frames[:, None] + self.symbols)  # 1 for a fair share of wins
        boosts = (1 + self.boost * self.youth)[:, None] ** (often.log() / -3).tanh()
        handicap = 1 - TIE_BREAK * torch.arange(self.symbols, device=events.device)
        return ((overlaps * boosts).unflatten(1, (self.variables, -1)) * handicap).argmax(2)

    def learn(
        self, events: Bool[Tensor, "agent pixel"], winners: Int[Tensor, "agent variable"], where: Bool[Tensor, " agent"]
    ) -> None:
        """Eq. 12."""
        units = winners + torch.arange(self.variables, device=where.device) * self.symbols
        rate = (self.rate * (ADULT_RATE + (1 - ADULT_RATE) * self.youth))[:, None]
        total, events = self.total.gather(1, units), events & where[:, None]
        pixels = torch.arange(events.shape[1], device=where.device).expand_as(events)
        if surely_none(total * (1 + rate) > HEAVIEST):  # without rescaling, only the pixels with events change
            pixels = events.byte().topk(int(events.sum(1).max()), sorted=False).indices
        entries = (pixels[..., None] * self.total.shape[1] + units[:, None]).flatten(1)
        weights = self.weights.flatten(1).gather(1, entries).view(*pixels.shape, self.variables)
        matched = (weights > 0) & events.gather(1, pixels)[..., None]
        count = matched.sum(1)
        gain = total * rate / (count + DAMPING)
        weights, total = weights + gain[:, None] * matched, total + gain * count
        scale = torch.where(total > HEAVIEST, total, 1)
        weights = torch.where(weights > 0, (weights / scale[:, None]).clamp(min=LIGHTEST), 0)
        self.weights.flatten(1).scatter_(1, entries, weights.flatten(1))
        self.total.scatter_(1, units, total / scale)
        self.wins.add_((one_hot(winners, self.symbols) * (count > 0)[..., None]).flatten(1).long())
        self.frames.add_(where)
        self.events.add_(events.sum(1))

    def consolidate(self, alive: Bool[Tensor, " agent"]) -> None:
        """End a newborn stage: the fields shrink, and the rate and the boost fall."""
        due = alive & (self.stage < self.stages) & (self.frames > self.stage_began)
        self.stage.add_(due)
        self.stage_began.copy_(torch.where(due, self.frames, self.stage_began))
        self.youth.copy_(1 - self.stage / self.stages)
        agents = due.nonzero()[:, 0].tolist()
        spread(lambda number: self._prune(agents[number]), len(agents))

    def host_work(self, device: torch.device, threads: int) -> list[str]:
        return ["the loop over agents in the pooler's pruning, once in each stage of growing up"]

    def field_size(self, k: int) -> int:
        """Return the pixels that agent k's units may have at its stage."""
        pixels, youth = self.weights.shape[1], 1 - int(self.stage[k]) / int(self.stages[k])
        last = min(
            float(self.last_field[k]) * int(self.events[k]) / max(int(self.frames[k]), 1), LARGEST_FIELD * pixels
        )
        return round((float(self.first_field[k]) * pixels) ** youth * max(last, 1) ** (1 - youth))

    def _prune(self, k: int) -> None:
        """Draw each unit's surviving pixels without replacement, strong ones first (Efraimidis and Spirakis 2006)."""
        weights, size = self.weights[k], self.field_size(k)
        unit, pixel = (weights.T > 0).contiguous().nonzero().unbind(1)
        sizes = torch.bincount(unit, minlength=weights.shape[1])
        if size >= sizes.max():
            return
        entry = pixel * weights.shape[1] + unit
        own = weights.view(-1)[entry] / self.total[k, unit]
        draws = Stream(self.stream.key[k, None]).pair(entry[None] + int(self.stage[k]) * weights.numel())[0][0]
        place = torch.arange(len(unit), device=unit.device) - (sizes.cumsum(0) - sizes)[unit]
        waits = own.new_full((len(sizes), int(sizes.max())), torch.inf)
        waits[unit, place] = -(-draws).log1p() / (2 * own * sizes[unit] + 0.1) ** 2
        own = torch.where(waits[unit, place] <= waits.kthvalue(size).values[unit], own.clamp(min=LIGHTEST), 0)
        weights.view(-1)[entry] = own
        self.total[k] = waits.zero_().index_put_((unit, place), own).sum(1).clamp(min=LIGHTEST)
