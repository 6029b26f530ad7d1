"""Online inference of contexts by a particle filter (Fearnhead 2004)."""

from collections.abc import Iterator
from typing import Any, Self

import torch
from jaxtyping import Bool, Float, Int, Shaped
from pydantic import Field
from torch import Tensor

from torchsr.core.allocation import check_allocation
from torchsr.core.errors import UserError
from torchsr.core.indexing import assign, one_hot, take
from torchsr.core.kinds import Accepts, Discrete, Heading, Position, Vector
from torchsr.core.memory import Imagined, Memory
from torchsr.core.population import Population
from torchsr.core.sequences import Sequences
from torchsr.core.settings import Reward, Scale, Settings
from torchsr.core.spaces import Spaces
from torchsr.remapping.evidence import ALPHA, alpha_for
from torchsr.remapping.gaussian import NormalWishart
from torchsr.remapping.likelihood import Likelihood, PerAnimal, Rows
from torchsr.remapping.seating import log_seats


class FilterSettings(Settings):
    particles: int = Field(default=100, strict=True, ge=1, le=2**22)
    """Each is a partition of the rows so far."""
    contexts: int = Field(default=16, strict=True, ge=1, le=1024)
    """The most that a particle can open. If that default is too few for its data, a memory stops and asks for more."""
    alpha: Scale = ALPHA
    """The Chinese restaurant's weight on a new context."""
    mean: Reward = 0.0
    """μ₀."""
    kappa: Scale = 0.001
    """κ₀."""
    extra_nu: Scale = 0.02
    """ν₀ − (D − 1)."""
    scale: Scale = 0.02
    """T₀, times the identity."""


class ContextFilter(Memory):
    """An observation is a row of ``spaces.variables`` numbers, and a belief is over the context that it came from.

    Each particle numbers its contexts as they first occur. ``observe`` weighs every context of every particle, and
    ``learn`` draws the next particles from those pairs; without it, a probe leaves no trace. Rows are exchangeable,
    so actions and the starts of episodes make no difference.
    """

    Settings = FilterSettings
    accepts = Accepts((Vector, Position), (Discrete, Heading))
    learning_is_inference = True
    grows = False

    alpha: Float[Tensor, " agent"]
    sums: Float[Tensor, "agent particle context statistic"]
    row: Float[Tensor, "agent statistic"]  # the last one
    weights: Float[Tensor, "agent particle context"]  # the posterior of where it sits
    choices: Int[Tensor, "agent particle"]  # parent × contexts + context, at the last ``learn``
    log_evidence: Float[Tensor, " agent"]  # of the rows learned
    log_predictive: Float[Tensor, " agent"]  # of the last row
    learned: Int[Tensor, " agent"]

    def __init__(
        self, settings: FilterSettings, spaces: Spaces, population: Population, likelihood: Likelihood | None = None
    ) -> None:
        super().__init__(settings, spaces, population)
        columns, agents = 2 if spaces.arena else spaces.variables, population.size
        mean, kappa, nu, scale = (
            population.each(getattr(settings, name), torch.float64) for name in ("mean", "kappa", "extra_nu", "scale")
        )
        self.likelihood = likelihood or NormalWishart(columns, mean, kappa, nu + (columns - 1), scale)
        self.features, self.groups, self.stream = settings.contexts, 1, population.stream("resample")
        self.is_limited = "contexts" in settings.model_fields_set
        seats = (agents, settings.particles, settings.contexts)
        self.register_buffer("alpha", population.each(settings.alpha, torch.float64))
        self.register_buffer("sums", torch.zeros(*seats, self.likelihood.width, dtype=torch.float64))
        self.register_buffer("row", torch.zeros(agents, self.likelihood.width, dtype=torch.float64))
        self.register_buffer("weights", self._prior() / settings.particles)
        self.register_buffer("choices", torch.zeros(seats[:2], dtype=torch.int64))
        self.register_buffer("learned", torch.zeros(agents, dtype=torch.int64))
        for name in ("log_evidence", "log_predictive"):
            self.register_buffer(name, torch.zeros(agents, dtype=torch.float64))

    @classmethod
    def over(
        cls,
        likelihood: Likelihood,
        animals: int = 1,
        alpha: PerAnimal = ALPHA,
        *,
        particles: int = 100,
        contexts: int | None = None,
        seed: int = 0,
    ) -> Self:
        """Return a filter under any likelihood. Unless ``contexts`` limits their number, it makes room for any."""
        grows = contexts is None
        contexts = FilterSettings().contexts if contexts is None else contexts
        if min(animals, particles, contexts) < 1:
            raise UserError(f"{animals = }, {particles = } and {contexts = } must each be at least 1.")
        size = 32 * animals * particles * contexts * likelihood.width
        check_allocation(size, animals=animals, particles=particles, contexts=contexts)
        settings = FilterSettings.model_construct(particles=particles, contexts=contexts)
        found = cls(settings, Spaces(1, 0, variables=likelihood.features), Population(animals, seed), likelihood)
        found.alpha.copy_(alpha_for(alpha, found.alpha))
        found.grows = grows
        return found

    def _make_room(self) -> None:
        """Double the contexts once a particle has opened the last one."""
        if self.grows and self.sums[:, :, -1, 0].any():
            self.sums = torch.cat([self.sums, torch.zeros_like(self.sums)], 2)
            self.weights = torch.cat([self.weights, torch.zeros_like(self.weights)], 2)
            self.features *= 2

    def _prior(self) -> Float[Tensor, "agent particle context"]:
        return log_seats(self.sums[..., 0], self.alpha).softmax(2)

    def observe(
        self,
        symbols: Shaped[Tensor, "agent variable"],
        action: Any,
        first: Bool[Tensor, " agent"],
        where: Bool[Tensor, " agent"],
    ) -> Float[Tensor, "agent 1 context"]:
        self._make_room()
        row, prior = self.likelihood.statistics(symbols.double()[:, None]), self._prior()
        fit = self.likelihood.log_marginal(self.sums + row[:, None, None]) - self.likelihood.log_marginal(self.sums)
        joint = (fit + (prior / prior.shape[1]).log()).flatten(1)
        assign(self.row, row, where)
        assign(self.weights, joint.softmax(1).view_as(prior), where)
        assign(self.log_predictive, joint.logsumexp(1), where)
        return prior.mean(1, keepdim=True).float()

    def learn(self, where: Bool[Tensor, " agent"]) -> None:
        """Resample in strata. Equal particles lie side by side, so the pairs are taken in order of context."""
        _, particles, contexts = self.weights.shape
        strata = torch.arange(particles, device=where.device)
        running = self.weights.mT.flatten(1).cumsum(1)
        comb = (strata + self.stream.pair(self.learned[:, None] * particles + strata)[0].double()) / particles
        chosen = torch.searchsorted(running, comb * running[:, -1:], right=True)
        parent, context = chosen % particles, chosen // particles
        seated = take(self.sums, parent) + one_hot(context, contexts)[..., None] * self.row[:, None, None]
        assign(self.sums, seated, where)
        assign(self.choices, parent * contexts + context, where)
        self.log_evidence.add_(self.log_predictive * where)
        self.learned.add_(where)

    def present(self) -> Float[Tensor, "agent context"]:
        return self.weights.sum(1).float()

    def imagine(self, state: Float[Tensor, "agent branch context"], action: Tensor) -> Imagined:
        prior = self._prior().mean(1, keepdim=True).float().expand_as(state)
        return Imagined(prior, prior[:, :, None])

    def _follow(
        self, data: Sequences, counted: Bool[Tensor, "agent step"] | None = None
    ) -> Iterator[Float[Tensor, "agent 1 context"]]:
        yield from super()._follow(data, counted)
        full = (self.sums[:, :, -1, 0] > 0).float().mean(1) > 0.5  # most of an agent's particles
        if full.any() and not self.is_limited:
            raise UserError(
                f"these rows fill all {self.features} contexts. Make the memory again with more, such as "
                f"contexts={4 * self.features}, or with contexts={self.features} to make do with these."
            )

    def _surprise(self, expected: Tensor, seen: Tensor) -> Float[Tensor, " agent"]:
        return -self.log_predictive

    def fit(
        self, observations: Any, actions: Any = None, epochs: int = 1, *, lengths: Any = None, starts: Any = None
    ) -> Float[Tensor, "agent epoch"]:
        """As ``Memory.fit``. One epoch is the default, since each further one counts every row again as evidence."""
        return super().fit(observations, actions, epochs, lengths=lengths, starts=starts)

    def run(self, rows: Rows) -> Int[Tensor, "animal particle row"]:
        """Observe and learn each row in turn. Return the contexts that each final particle gave them."""
        rows, history = self.likelihood.checked(rows).to(self.sums.device), []
        if len(rows) != len(self.sums):
            raise UserError(f"there are rows for {len(rows)} animals, and the filter has {len(self.sums)}.")
        everyone = torch.ones_like(self.learned, dtype=torch.bool)
        for row in rows.unbind(1):
            self.observe(row, None, everyone, everyone)
            self.learn(everyone)
            history.append((self.choices // self.features, self.choices % self.features))
        labels, particle = [], torch.arange(self.choices.shape[1], device=rows.device).expand_as(self.choices)
        for parents, contexts in reversed(history):
            labels.append(contexts.gather(1, particle))
            particle = parents.gather(1, particle)
        return torch.stack(labels[::-1], 2)
